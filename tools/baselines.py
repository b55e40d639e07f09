"""The paper's detectors as printed, which the kernels are tested and timed against."""

import numpy as np


def algorithm_1(received, channel, noise_power):
    """One block: a QR factorisation for each decision. Returns the symbols and their SDNRs."""
    left = list(range(channel.shape[1]))
    symbols, sdnr = np.zeros(len(left)), np.zeros(len(left))
    y, h = np.concatenate([received, received.conj()]), np.vstack([channel, channel.conj()])
    while left:
        q, r = np.linalg.qr(np.vstack([h[:, left], np.sqrt(noise_power) * np.eye(len(left))]))
        inverse = np.linalg.inv(r)
        soft = inverse @ q[: len(y)].conj().T @ y
        ratios = 1 / (noise_power * (np.abs(inverse) ** 2).sum(axis=1)) - 1
        best = int(ratios.argmax())
        index = left.pop(best)
        symbols[index], sdnr[index] = (1 if soft[best].real >= 0 else -1), ratios[best]
        y = y - symbols[index] * h[:, index]
    return symbols, sdnr


def wl_mmse(received, channel, noise_power):
    """The WL-MMSE estimates of any number of blocks at once."""
    adjoint = np.swapaxes(channel.conj(), -1, -2)
    gram = (adjoint @ channel).real + noise_power / 2 * np.eye(channel.shape[-1])
    return np.linalg.solve(gram, (adjoint @ received[..., None]).real)[..., 0]
