"""Mending a fit that has the symbols of some subcarriers inverted.

Where an emitter's response passes near zero, decisions can settle with every subcarrier beyond the
null inverted, and a long FIR then explains the FFT windows perfectly. But between two subcarriers
their spectra overlap, and there both must have met the same channel.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.detection.grid import as_complex
from cu_receiver.detection.response import places
from cu_receiver.estimation.fit import Fit
from cu_receiver.estimation.rendering import Sweep
from cu_receiver.waveform import Waveform

# Of the pair's own strength. A link this weak is noise, and no reason to flip.
_LEAST_LINK = 1e-3
# The fault leaves its residual at the blocks' edges. Noise alone spreads the rows' powers by this
# many standard deviations, and only a clear excess is worth the trials of guessing.
_NOISE_SIGMAS, _CLEAR_EXCESS = 5.0, 0.4
_HARMFUL = 0.01  # of the weaker emitter's power
_DOUBTFUL_LINKS = 2  # of each kind


def has_ragged_edges(fit: Fit) -> bool:
    """Whether the residual is so much louder at one place in the block that it costs bits."""
    excess, weakest = _row_excess(fit), min((t.power for t in fit.heard()), default=math.inf)
    harmful = excess * fit.left.quiet_power > _HARMFUL * weakest
    return harmful and excess > max(_CLEAR_EXCESS, _chance_excess(fit))


def likely_signs(fit: Fit, slot: int) -> Iterator[Array]:
    """Patterns worth trying, each a factor of 1 or -1 for every subcarrier; none if all is well."""
    if _row_excess(fit) < _chance_excess(fit):
        return
    seen, waveform = _response_by_subcarrier(fit, slot), fit.window.waveform
    links = (seen * np.roll(seen, -1, axis=0).conj()).real.sum(axis=1)
    strength, size = np.square(np.abs(seen)).sum(axis=1), np.abs(links)
    agreement = links / np.maximum(np.sqrt(strength * np.roll(strength, -1)), np.finfo(float).tiny)
    steps = np.where(agreement < -_LEAST_LINK, -1, 1)
    steps[size.argmin()] *= steps.prod()  # round the circle, the weakest link gives way
    if steps.min() < 0:
        yield _pattern(steps, waveform)
    if has_ragged_edges(fit):
        # A subcarrier that is half wrong agrees little with either neighbour. One right in a null
        # holds only their leakage, and agrees with both.
        dips = (size <= np.roll(size, 1)) & (size < np.roll(size, -1)) & (size < size.mean() / 2)
        nulls = [link for link in size.argsort().tolist() if dips[link]][:_DOUBTFUL_LINKS]
        doubtful = {*agreement.argsort()[:_DOUBTFUL_LINKS].tolist(), *nulls}
        for ends in itertools.combinations(sorted(doubtful), 2):
            yield _pattern(np.where(np.isin(np.arange(len(size)), ends), -1, 1), waveform)


def _row_excess(fit: Fit) -> float:
    rows = np.square(fit.decisions.residual).sum(axis=0) @ fit.left.weights
    return float(rows.max() / rows.min() - 1) if rows.min() else 0.0


def _chance_excess(fit: Fit) -> float:
    return _NOISE_SIGMAS / math.sqrt(max(1.0, fit.left.weights.sum()))


def _pattern(steps: Array, waveform: Waveform) -> Array:
    """Most subcarriers keep their sign, and so the emitter keeps its polarity."""
    chain = np.roll(steps.cumprod(), 1)
    signs = np.ones(waveform.subcarriers, np.float32)
    signs[waveform.used] = chain if chain.sum() >= 0 else -chain
    return signs


def _response_by_subcarrier(fit: Fit, slot: int) -> Array:
    """For each used subcarrier, every path's frequency response times its own spectrum."""
    track, window, waveform = fit.tracks[slot], fit.window, fit.window.waveform
    span = track.lags + window.period - 1
    place = places(track.first_lag, span, window.period)
    residual = as_complex(fit.decisions.residual)
    rows = np.array([np.roll(residual[row], -later) for row, later in place.tolist()])
    symbols = fit.decisions.symbols[slot, waveform.used]
    pilots = symbols * fit.left.weights
    pilots /= np.maximum((pilots * symbols).sum(axis=1, keepdims=True), 1)
    sweep = Sweep.of(track, window)
    unexplained = np.array([(pilots * turn.conj()) @ rows.T for turn in as_complex(sweep.phasors)])
    unexplained *= sweep.turn(track.first_lag, span).conj()[:, None]

    time = np.arange(-waveform.prefix, waveform.subcarriers)
    carriers = np.exp(2j * np.pi * np.outer(waveform.used, time) / waveform.subcarriers)
    sent = np.fft.fft(carriers / np.sqrt(waveform.subcarriers), 2 * span)
    explained = np.fft.fft(track.taps[0], 2 * span)[:, None] * sent
    seen = (explained + np.fft.fft(unexplained, 2 * span)) * sent.conj()
    return np.asarray(seen.transpose(1, 0, 2).reshape(len(sent), -1))
