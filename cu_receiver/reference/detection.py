"""Algorithm 1: WL-MMSE pre-detection, post-sorting and cancellation, for one block of BPSK."""

from typing import NamedTuple

import numpy as np

from cu_receiver.support.arrays import Array


class Detection(NamedTuple):
    """For each symbol, in the order of the channel's columns."""

    symbols: Array
    soft: Array
    """Its entry of eq. (15) when it was decided."""
    sdnr: Array
    """Likewise its eq. (17)."""


def augmented(array: Array) -> Array:
    """Eq. (11): y or (H_U, H_J) on top of its conjugate."""
    return np.concatenate([array, array.conj()])


def pre_detect(received: Array, channel: Array, noise_power: float) -> tuple[Array, Array]:
    """The WL-MMSE estimates, eq. (15), and their SDNRs, eq. (17), from the augmented model."""
    count = channel.shape[1]
    q, r = np.linalg.qr(np.vstack([channel, np.sqrt(noise_power) * np.eye(count)]))  # eq. (14)
    inverse = np.linalg.inv(r)
    soft = inverse @ q.conj().T @ np.concatenate([received, np.zeros(count)])
    return soft.real, 1 / (noise_power * np.sum(np.abs(inverse) ** 2, axis=1)) - 1


def detect(received: Array, channel: Array, noise_power: float) -> Detection:
    """Algorithm 1, from y and (H_U, H_J) of eq. (10)."""
    received, channel = augmented(received), augmented(channel)
    left = list(range(channel.shape[1]))
    result = Detection(*np.zeros((3, len(left))))
    while left:
        soft, sdnr = pre_detect(received, channel, noise_power)  # steps 2 and 3
        best = int(np.argmax(sdnr))  # step 4, eq. (18)
        symbol = 1.0 if soft[best] >= 0 else -1.0  # step 5
        received = received - symbol * channel[:, best]  # step 6, eq. (19)
        channel = np.delete(channel, best, axis=1)  # step 7
        index = left.pop(best)
        result.symbols[index], result.soft[index] = symbol, soft[best]
        result.sdnr[index] = sdnr[best]
    return result
