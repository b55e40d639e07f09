"""A loud emitter's response at one moment, from no more than its timing and its carrier.

Raising a subcarrier to the second or the fourth power removes its symbols. The root of that mean
is its response, up to a turn. Short echoes tie the subcarriers together, which settles the turns.
"""

import math

import numpy as np

from cu_receiver.estimation.blind.bins import subcarrier_bins
from cu_receiver.estimation.tracking.band_edge import LEAST_NOISE, band_estimator, fft_timing
from cu_receiver.estimation.tracking.least_squares import rows_of
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.window import Window
from cu_receiver.model.taps import Taps
from cu_receiver.support.arrays import Array, Floats

# Each length of stretch is tried in so many places. The short suits a fast channel, and the long
# a noisy one.
_LENGTHS_BLOCKS, _PLACES = (8, 64), 6
_BEAM = 16  # a null hides the turns of a few subcarriers


def snapshot(window: Window, samples: Floats, taps: Taps, ways: int, weights: Floats) -> Paths:
    """One steady path, at the moment that shows it best, and turned as `taps` mostly are there.

    The constellation looks the same turned in so many `ways`. `weights` are by column.
    """
    row, middle_lag = fft_timing(taps, window.waveform.prefix)
    band, lags, phasors = band_estimator(window.waveform, taps.carrier, row, taps.lags, middle_lag)
    bins, heard = subcarrier_bins(window, samples, taps.carrier, row), np.flatnonzero(weights)
    middles = np.linspace(0, len(heard), _PLACES + 2)[1:-1].astype(int)
    covariance = band.shapes * band.powers @ band.shapes.conj().T
    candidates: list[tuple[float, int, Array]] = []
    for blocks in _LENGTHS_BLOCKS:
        columns = heard.take(np.add.outer(middles, np.arange(blocks) - blocks // 2), mode="clip")
        roots, noise, scales = _roots(bins[band.inner[:, None, None], columns], ways)
        responses, costs = _likeliest_turns(roots, covariance, noise / blocks + LEAST_NOISE, ways)
        costs += len(band.inner) * np.log(noise + LEAST_NOISE).mean(axis=1)
        candidates += zip(costs.tolist(), heard[middles].tolist(), responses * scales, strict=True)
    _, column, inner = min(candidates, key=lambda each: each[0])
    t = (column - window.width // 2) * window.period
    gains = phasors.conj() * (band.to_taps @ np.concatenate([inner, band.to_edges @ inner]))
    apart = np.angle(np.vdot(gains[rows_of(lags, taps.lags)], taps.in_columns(np.array(column))))
    turn = apart - math.remainder(apart, math.tau / ways)
    gains *= np.exp(1j * (taps.carrier * (t - lags) + turn))
    return Paths.steady(window.centre_sample + t, 1, np.array([taps.carrier]), lags, gains[None])


def _roots(bins: Array, ways: int) -> tuple[Array, Array, Array]:
    """From bins shaped (subcarriers, places, blocks): each place's responses, of unit power.

    Also returns the power that their decisions leave, and the scale that was taken off.
    """
    bins = bins.transpose(1, 0, 2).astype(complex)
    scales = np.sqrt(np.square(np.abs(bins)).mean(axis=(1, 2)))[:, None]
    bins /= scales[..., None] * np.exp(1j * math.pi / 4 * (ways == 4))  # puts a symbol at +1
    moments = (np.square(np.abs(bins)) * np.exp(1j * ways * np.angle(bins))).mean(axis=2)
    phases = np.angle(bins) - np.angle(moments)[..., None] / ways
    wiped = bins * np.exp(-1j * math.tau / ways * np.rint(phases * ways / math.tau))
    noise = wiped.var(axis=2)
    return wiped.mean(axis=2), (noise + noise.mean(axis=1, keepdims=True)) / 2, scales


def _likeliest_turns(
    roots: Array, covariance: Array, noise: Array, ways: int
) -> tuple[Array, Array]:
    """The turned `roots` of each place, and their squared distance under this prior.

    It is a beam search up the band, in which each response is predicted from those below it.
    """
    places, size = roots.shape
    whiten = np.linalg.inv(np.linalg.cholesky(covariance + noise[..., None] * np.eye(size)))
    turned = roots[..., None] * np.exp(1j * math.tau / ways * np.arange(ways))
    beams, costs = np.zeros((places, _BEAM, size), complex), np.full((places, _BEAM), np.inf)
    beams[..., 0], costs[:, 0], rows = roots[:, :1], 0, np.arange(places)[:, None]
    for at in range(1, size):
        weights = whiten[:, at, :, None]
        errors = beams @ weights + weights[:, at, None] * turned[:, at, None]
        costs = (costs[..., None] + np.square(np.abs(errors))).reshape(places, -1)
        kept = costs.argsort(axis=1)[:, :_BEAM]
        beams, costs = beams[rows, kept // ways], costs[rows, kept]
        beams[..., at] = turned[rows, at, kept % ways]
    return beams[:, 0], costs[:, 0]
