"""The least-squares channel estimate at each knot, with the decided symbols as pilots."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel
from cu_receiver.model.correlation import correlate
from cu_receiver.model.grid import copy_of
from cu_receiver.model.knots import Knots
from cu_receiver.model.ofdm import modulated
from cu_receiver.model.taps import Taps, lag_power
from cu_receiver.support.arrays import Array, Floats
from cu_receiver.waveform import Waveform

# Unused subcarriers leave some shapes of response almost unmeasured; this bounds their gain.
_WHITENING_FLOOR = 0.02
_NULL_SHARE = 0.125  # two subcarriers in sixteen


class RawTaps(NamedTuple):
    """The true taps plus noise, in the form of `Taps`."""

    window: Window
    knots: Knots
    carrier: float
    lags: Array
    gains: Array
    weights: Floats
    """How far each knot may be believed, from 0 to 1."""
    weight: float
    """Their sum."""
    noise: Array
    """The covariance between lags of the noise in a weighted sum over the knots."""
    noise_power: float
    """Its trace."""
    bias_power: float
    """Doubtful decisions lean towards the noise, and can fake an echo of this power."""
    centre_sample: int
    half_samples: int
    """These two span the columns that have any weight."""
    own_band: tuple[float, float] | None = None
    """The frequencies between which its scatter lies, if those beyond are another signal's."""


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
    gains = correlate(pilots, taps.carrier, lags, residual, knots, weights)
    by_knot = knots.means(weights)
    left, noise, first, last = _weighted(weights, residual_power)
    noise *= pilot_power * window.period / knots.spacing_samples**2
    # The prefix correlates lags a body apart, and each step would leak a fifth of itself there.
    empty, listed = (*window.waveform.unused, *erased), lags.tolist()
    if white or (not empty and listed[-1] - listed[0] < window.waveform.subcarriers):
        covariance, trace = np.eye(len(lags), dtype=np.complex64), float(len(lags))
    else:
        # The carrier only turns each lag's phase, so the rest is worked out once.
        matrices, trace = _whitening(
            window.waveform, empty, tuple(lag - listed[0] for lag in listed)
        )
        turns = np.exp(1j * taps.carrier * lags).astype(np.complex64)
        whitener, covariance = matrices * (turns[:, None] * turns.conj())
        gains = whitener @ gains
    # Doubtful decisions lean towards the noise, and would inflate the taps. The EM algorithm takes
    # their variance off; but a little of it is only subcarriers in a null, which carry nothing.
    # Nor can it be more than a linear estimate would leave, however shy the decisions are.
    power = sum(lag_power(taps.gains).tolist())
    variance = min(max(0.0, 1 - pilot_power - _NULL_SHARE), left / (left + power or 1))
    kept = np.float32(1 - variance) * taps.gains if variance else taps.gains
    gains[rows_of(lags, taps.lags)] += kept
    return RawTaps(
        window, knots, taps.carrier, lags, gains, by_knot, float(by_knot.sum()),
        covariance * np.float32(noise), trace * noise, max(0.0, 1 - pilot_power) ** 2 * power,
        window.centre_sample + (first + last + 1 - window.width) * window.period // 2,
        (last + 1 - first) * window.period // 2,
    )  # fmt: skip


@lean_kernel
def _weighted(weights: Floats, power: Floats) -> tuple[float, float, int, int]:
    """The mean power, that of a weighted sum, and the first and last columns that have weight."""
    weight = mean = summed = np.float32(0)
    first, last = len(weights), 0
    for column in range(len(weights)):
        share = weights[column] * power[column]
        weight += weights[column]
        mean += share
        summed += share * weights[column]
        first = min(first, column if weights[column] else len(weights))
        last = max(last, column if weights[column] else 0)
    return float(mean / weight), float(summed), first, last


def rows_of(lags: Array, some: Array) -> Array | slice:
    """Where some of these lags lie among them: a slice if it can be, since that makes no copy."""
    every, wanted = lags.tolist(), some.tolist()
    first = every.index(wanted[0])
    rows = slice(first, first + len(wanted))
    return rows if every[rows] == wanted else lags.searchsorted(some)


def pilots_of(window: Window, symbols: Floats, erased: tuple[int, ...]) -> Floats:
    if erased:
        symbols = copy_of(symbols)
        symbols[:, erased] = 0
    return modulated(window.ofdm, symbols)


@lru_cache(maxsize=256)
def _whitening(
    waveform: Waveform, empty: tuple[int, ...], lags: tuple[int, ...]
) -> tuple[Array, float]:
    """The inverse of the pilots' Gram matrix, stacked on the covariance that it gives white noise.

    The second result is the trace of that covariance.
    """
    period = waveform.block_samples
    gram = _autocorrelation(waveform, empty)[np.subtract.outer(lags, lags).clip(-period, period)]
    whitener = np.linalg.inv(gram + _WHITENING_FLOOR * np.eye(len(lags)))
    covariance = whitener @ gram @ whitener
    return np.array([whitener, covariance], np.complex64), float(covariance.trace().real)


def _autocorrelation(waveform: Waveform, empty: tuple[int, ...]) -> Array:
    """Of the sent samples, from the prefix and empty bins. Negative lags index from the end."""
    period, spectrum = waveform.block_samples, np.ones(waveform.subcarriers)
    spectrum[list(empty)] = 0
    lags = np.r_[0 : period + 1, -period:0]
    return np.asarray(np.fft.ifft(spectrum)[lags % len(spectrum)] * (1 - np.abs(lags) / period))
