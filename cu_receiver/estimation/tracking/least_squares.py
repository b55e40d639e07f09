"""The least-squares channel estimate at each knot, with the decided symbols as pilots."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cu_receiver.estimation.window import Window
from cu_receiver.model.grid import copy_of
from cu_receiver.model.knots import Knots
from cu_receiver.model.ofdm import modulated
from cu_receiver.model.propagation import correlate
from cu_receiver.model.response import Taps
from cu_receiver.support.arrays import Array, Floats
from cu_receiver.waveform import Waveform

# Unused subcarriers leave some shapes of response almost unmeasured; this bounds their gain.
_WHITENING_FLOOR = 0.02
_NULL_SHARE = 0.125  # two subcarriers in sixteen


@dataclass(frozen=True, eq=False)
class RawTaps:
    """The true taps plus noise, in the form of `Taps`."""

    window: Window
    knots: Knots
    carrier: float
    lags: Array
    gains: Array
    weights: Floats
    """How far each knot may be believed, from 0 to 1."""
    noise: Array
    """The covariance between lags of the noise in a weighted sum over the knots."""
    bias_power: float
    """Doubtful decisions lean towards the noise, and can fake an echo of this power."""
    centre_sample: int
    half_samples: int
    """These two span the columns that have any weight."""


def least_squares(
    window: Window, taps: Taps, lags: Array, pilots: Floats, pilot_power: float, residual: Floats,
    residual_power: Floats, weights: Floats, white: bool = False, erased: tuple[int, ...] = (),
) -> RawTaps:  # fmt: skip
    """One step from `taps`, on these lags, which include its own. The last arrays are by column.

    The step is taken on the residual, so its error from the pilots' own chance correlations dies
    away as the taps converge. `white` says that no two lags of the pilots are correlated, and
    `erased` names the subcarriers that they leave out.
    """
    knots = taps.knots
    gains = correlate(window.ofdm, pilots, taps.carrier, lags, residual, knots, weights)
    # The prefix correlates lags a body apart, and each step would leak a fifth of itself there.
    empty = (*window.waveform.unused, *erased)
    if white or (not empty and lags[-1] - lags[0] < window.waveform.subcarriers):
        covariance = np.eye(len(lags))
    else:
        # The carrier only turns each lag's phase, so the rest is worked out once.
        whitener, covariance = _whitening(window.waveform, empty, tuple((lags - lags[0]).tolist()))
        turns = np.exp(1j * taps.carrier * lags)
        turns = turns[:, None] * turns.conj()
        gains, covariance = (whitener * turns).astype(np.complex64) @ gains, covariance * turns
    # Doubtful decisions lean towards the noise, and would inflate the taps. The EM algorithm takes
    # their variance off; but a little of it is only subcarriers in a null, which carry nothing.
    # Nor can it be more than a linear estimate would leave, however shy the decisions are.
    sparse = taps.gains[:, knots.lead :: 1 + 60 // knots.stride]
    power = float(np.vdot(sparse, sparse).real) / sparse.shape[1]
    left = float(weights @ residual_power / weights.sum())
    variance = min(max(0.0, 1 - pilot_power - _NULL_SHARE), left / (left + power or 1))
    kept = np.float32(1 - variance) * taps.gains if variance else taps.gains
    gains[rows_of(lags, taps.lags)] += kept
    noise = float(np.square(weights) @ residual_power) * window.period / knots.spacing_samples**2
    first, last = np.flatnonzero(weights)[[0, -1]].tolist()
    return RawTaps(
        window, knots, taps.carrier, lags, gains, knots.means(weights),
        covariance * noise * pilot_power,
        max(0.0, 1 - pilot_power) ** 2 * power,
        window.centre_sample + (first + last + 1 - window.width) * window.period // 2,
        (last + 1 - first) * window.period // 2,
    )  # fmt: skip


def rows_of(lags: Array, some: Array) -> Array | slice:
    """Where some of these lags lie among them: a slice if it can be, since that makes no copy."""
    rows = lags.searchsorted(some)
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows


def pilots_of(window: Window, symbols: Floats, erased: tuple[int, ...]) -> Floats:
    if erased:
        symbols = copy_of(symbols)
        symbols[:, erased] = 0
    return modulated(window.ofdm, symbols)


@lru_cache(maxsize=256)
def _whitening(
    waveform: Waveform, empty: tuple[int, ...], lags: tuple[int, ...]
) -> tuple[Array, Array]:
    """The inverse of the pilots' Gram matrix, and the covariance that it gives white noise."""
    period = waveform.block_samples
    gram = _autocorrelation(waveform, empty)[np.subtract.outer(lags, lags).clip(-period, period)]
    whitener = np.linalg.inv(gram + _WHITENING_FLOOR * np.eye(len(lags)))
    return whitener, whitener @ gram @ whitener


def _autocorrelation(waveform: Waveform, empty: tuple[int, ...]) -> Array:
    """Of the sent samples, from the prefix and empty bins. Negative lags index from the end."""
    period, spectrum = waveform.block_samples, np.ones(waveform.subcarriers)
    spectrum[list(empty)] = 0
    lags = np.r_[0 : period + 1, -period:0]
    return np.asarray(np.fft.ifft(spectrum)[lags % len(spectrum)] * (1 - np.abs(lags) / period))
