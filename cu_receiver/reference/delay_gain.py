"""Algorithm 3: each path's delay and gain, from the CCCMs at twice its Doppler shift."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from cu_receiver.reference.cccm import LAGS, cccm
from cu_receiver.reference.detection import augmented, pre_detect
from cu_receiver.reference.signal_model import (
    Term,
    channel_matrix,
    delay_matrix,
    doppler_matrix,
    idft,
    modulator,
)
from cu_receiver.support.arrays import Array
from cu_receiver.waveform import Pulse, Waveform

_STEPS_PER_SAMPLE = 1000  # of the search for a delay, and of the pulse's Fourier integral
_SIGN_BLOCKS = 16  # spread over the window; a wrong sign spoils nearly every block


def phi_matrix(blocks: Array, nu: float) -> Array:
    """Steps 1 and 2, eqs. (43) to (45) and (47)."""
    undo = doppler_matrix(nu, blocks.shape[1]).conj()
    terms = [np.exp(2j * np.pi * nu * r) * undo @ cccm(blocks, 2 * nu, r) @ undo for r in LAGS]
    return np.asarray(sum(terms))


def delay_of(phi: Array, max_delay: float, pulse: Pulse, waveform: Waveform) -> float:
    """Step 3: the maximum of eq. (46)."""
    period, omega = waveform.block_samples, modulator(waveform)
    w, p = idft(period), np.arange(period // 2)
    upsilon = w.conj().T @ omega @ omega.T @ w.conj()  # eq. (48)
    t = np.arange(-pulse.reach_samples, pulse.reach_samples, 1 / _STEPS_PER_SAMPLE)
    psi = np.exp(-2j * np.pi * np.outer(p, t) / period) @ pulse.shape(t)  # Appendix C
    terms = np.diag(w.conj().T @ phi @ w.conj())[p] * (psi**2).conj() * np.diag(upsilon)[p].conj()
    beta = np.linspace(0, max_delay, round(max_delay * _STEPS_PER_SAMPLE) + 1)
    return float(beta[np.argmax(np.abs(np.exp(4j * np.pi * np.outer(beta, p) / period) @ terms))])


def squared_gain(phi: Array, delay: float, pulse: Pulse, waveform: Waveform) -> complex:
    """Steps 4 and 5, eq. (50), with the circulant C = T_0 + T_1 of Appendix B."""
    omega = modulator(waveform)
    c = sum(delay_matrix(delay, b, pulse, waveform.block_samples) for b in (0, 1))
    shape = c @ omega @ omega.T @ np.transpose(c)
    return complex(np.trace(phi @ shape.conj()) / np.trace(shape @ shape.conj()))


def ray_of(blocks: Array, nu: float, max_delay: float, pulse: Pulse, waveform: Waveform) -> Term:
    """Algorithm 3 for one path. Its gain is right up to a sign."""
    phi = phi_matrix(blocks, nu)
    delay = delay_of(phi, max_delay, pulse, waveform)
    return Term(squared_gain(phi, delay, pulse, waveform) ** 0.5, nu, delay)


def with_signs(
    emitters: Sequence[Sequence[Term]], blocks: Array, noise_power: float, pulse: Pulse,
    waveform: Waveform,
) -> list[list[Term]]:  # fmt: skip
    """The signs with "the best pre-detection performance": the outputs nearest to symbols.

    An emitter's first path keeps its sign, as negating a whole emitter changes no output's size.
    """

    def error(choice: list[list[Term]]) -> float:
        total = 0.0
        for n in np.linspace(0, len(blocks) - 1, _SIGN_BLOCKS).astype(int):
            channel = np.hstack([channel_matrix(rays, n, pulse, waveform) for rays in choice])
            received = blocks[n, waveform.prefix :]
            soft, _ = pre_detect(augmented(received), augmented(channel), noise_power)
            total += np.sum((np.abs(soft) - 1) ** 2)
        return total

    def signed(rays: Sequence[Term]) -> list[list[Term]]:
        either = [(ray, ray._replace(gain=-ray.gain)) for ray in rays[1:]]
        return [[rays[0], *others] for others in product(*either)]

    choices = [list(choice) for choice in product(*map(signed, emitters))]
    return min(choices, key=error)
