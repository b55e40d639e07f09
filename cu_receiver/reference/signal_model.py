"""The matrices of the paper's signal model, eqs. (5) to (10)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cu_receiver.support.arrays import Array
from cu_receiver.waveform import Pulse, Waveform


class Term(NamedTuple):
    """One term of eq. (3)."""

    gain: complex
    """At the start of block 0."""
    nu: float
    delay: float


def idft(size: int) -> Array:
    """W, which is unitary."""
    index = np.arange(size)
    return np.asarray(np.exp(2j * np.pi * np.outer(index, index) / size) / np.sqrt(size))


def modulator(waveform: Waveform) -> Array:
    """Omega = I_cp W_M, with a column for each subcarrier in use."""
    rows = np.arange(-waveform.prefix, waveform.subcarriers)
    return np.asarray(idft(waveform.subcarriers)[rows][:, waveform.used])


def doppler_matrix(nu: float, period: int) -> Array:
    """D, eq. (9)."""
    return np.diag(np.exp(2j * np.pi * nu * np.arange(period) / period))


def delay_matrix(delay: float, b: int, pulse: Pulse, period: int) -> Array:
    """T_b: how a block reaches the samples of the block `b` later."""
    p = np.arange(period)
    return pulse.shape(b * period + p[:, None] - p - delay)


def channel_matrix(rays: Sequence[Term], n: int, pulse: Pulse, waveform: Waveform) -> Array:
    """H[n] of eq. (10): eq. (8) with b = 0, less the prefix's rows."""
    period = waveform.block_samples
    total = sum(
        gain
        * np.exp(2j * np.pi * nu * n)
        * (doppler_matrix(nu, period) @ delay_matrix(delay, 0, pulse, period))
        for gain, nu, delay in rays
    )
    return np.asarray(total @ modulator(waveform))[waveform.prefix :]
