"""Deciding an emitter's blocks one after another, with a channel tracked from block to block.

A fit to a whole window can settle with the symbols inverted in patches of time and frequency: the
channel is then inverted there too, and explains the samples almost as well. A tracking loop cannot
invert in mid-course, since it assumes only that the channel is continuous. So it also serves where
there is no sharp path to start from.
"""

import math
from typing import NamedTuple

import numpy as np

from cu_receiver.detection.soft_cancellation import mean_level
from cu_receiver.estimation.blind.bins import subcarrier_bins
from cu_receiver.estimation.blind.slips import signs_without_slips
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    aligned_empty,
    aligned_zeros,
    conj,
    dot,
    find,
    get,
    least,
    pair,
    put,
    splat,
)
from cu_receiver.model.constellation import Constellation
from cu_receiver.model.grid import MARGIN
from cu_receiver.model.response import Taps
from cu_receiver.support.arrays import Array, Floats

# Each lane runs a second-order loop with its own gain. A loop that has slipped in a fade predicts
# worse than the others, and starts again from the best one's state.
_LOOP_GAINS = np.geomspace(0.04, 0.9, LANES).astype(np.float32)
_ROUND_COLUMNS = 32  # between two comparisons, which gives each loop's error to 6%
_MAX_LAG_ROUNDS = 0.5  # a loop may fall behind the best by this much of one round's error


class _Loops(NamedTuple):
    gains: Floats
    taps: Floats
    slopes: Floats
    pulls: Floats
    errors: Floats
    """Each loop's squared error so far, and at the last comparison."""
    parents: Array
    """For each column, the lane whose state each lane took over before it."""


def follow(
    window: Window, samples: Floats, usual: Taps, known: Paths, constellation: Constellation,
    weights: Floats, anchor: Taps | None = None,
) -> Floats:  # fmt: skip
    """The symbols of the emitter in `samples`, tracked both ways from the moment of `known`.

    `usual` says which lags hold its power. `anchor`, on the same carrier, is a prediction of paths
    that outweigh the scatter. The result is shaped (rails, M, width), and is zero in the columns
    that have no weight.
    """
    waveform, size, carrier = window.waveform, window.waveform.subcarriers, usual.carrier
    by_lag = np.zeros(usual.lags[-1] + 1 - usual.lags[0])
    by_lag[usual.lags - usual.lags[0]] = np.square(np.abs(usual.gains[:, ::16])).mean(axis=1)
    by_lag /= by_lag.sum()
    # The FFT window starts at the last lag that the prefix covers. The hump breaks ties.
    cover = 1 + 0.01 * np.hanning(waveform.prefix + 3)[1:-1]
    last = int(usual.lags[0] + np.convolve(by_lag, cover).argmax())
    lags = np.arange(last - waveform.prefix - 1, last + 2)
    lags = lags[np.isin(lags, usual.lags[0] + np.flatnonzero(by_lag > 1e-3))]
    steering = np.exp(2j * np.pi / size * np.outer(waveform.used, last - waveform.prefix - lags))
    bins = subcarrier_bins(window, samples, carrier, last)[waveform.used]
    lead = known.centre_sample - window.centre_sample
    start = min(max(window.width // 2 + lead // window.period, MARGIN), window.width - MARGIN - 1)
    first = known.on_lags(lags).taps[0, 0] * np.exp(-1j * carrier * lead)
    unit = np.float32(1 / math.sqrt(np.square(np.abs(bins)).mean(axis=0) @ weights / weights.sum()))
    symbols = aligned_empty(window.width, len(steering), 2, LANES)
    taps, slopes, pulls = aligned_empty(3, len(lags), 2, LANES)
    loops = _Loops(
        _LOOP_GAINS[None], taps, slopes, pulls, aligned_empty(2, LANES),
        np.empty((window.width, LANES), np.int8),
    )  # fmt: skip
    result = np.zeros((window.width, len(steering), 2), np.float32)
    _track(
        np.ascontiguousarray(bins.T * unit), weights, steering.astype(np.complex64),
        (first * unit).astype(np.complex64), start, constellation.rails, constellation.levels,
        constellation.half_step, loops, symbols, result,
    )  # fmt: skip
    rails = aligned_zeros(constellation.rails, size, window.width)
    rails[:, waveform.used] = result.T[: constellation.rails]
    if anchor and constellation.rails == 1:
        gains = anchor.gains[:, window.segments // 2 :: window.segments]
        radians = np.outer(waveform.used * (math.tau / size), last - waveform.prefix - anchor.lags)
        response = np.exp(1j * (radians - carrier * anchor.lags)).astype(np.complex64) @ gains
        along = response.conj() * bins * (rails[0, waveform.used] * unit**2)
        rails[0, waveform.used] *= signs_without_slips(along)
    return rails


def flattest_column(window: Window, taps: Taps, weights: Floats) -> int:
    """Where the response's weakest subcarrier is strongest. No patch can end there."""
    size, columns = window.waveform.subcarriers, np.flatnonzero(weights)[::4]
    radians = math.tau / size * window.waveform.used + taps.carrier
    steering = np.exp(-1j * np.outer(radians, taps.lags)).astype(np.complex64)
    weakest = np.abs(steering @ taps.gains[:, columns * window.segments]).min(axis=0)
    return int(columns[weakest.argmax()])


@subroutine
def _best(loops: _Loops) -> int:
    errors = get(loops.errors, 0)
    return int(min(find(errors, least(errors)), LANES - 1))


@subroutine
def _restart_stragglers(loops: _Loops, column: int) -> None:
    best, errors = _best(loops), loops.errors
    limit = errors[0, best] + _MAX_LAG_ROUNDS * (errors[0, best] - errors[1, best])
    for lane in range(LANES):
        if errors[0, lane] > limit:
            loops.parents[column, lane], errors[0, lane] = best, errors[0, best]
            for lag in range(len(loops.taps)):
                for part in range(2):
                    loops.taps[lag, part, lane] = loops.taps[lag, part, best]
                    loops.slopes[lag, part, lane] = loops.slopes[lag, part, best]
    put(errors, 1, get(errors, 0))


@lean_kernel
def _track(
    bins: Array, weights: Floats, steering: Array, first: Array, start: int, rails: int,
    levels: int, half_step: float, loops: _Loops, symbols: Floats, result: Floats,
) -> None:  # fmt: skip
    (carriers, lags), gain = steering.shape, get(loops.gains, 0)
    taps, slopes, pulls, errors = loops.taps, loops.slopes, loops.pulls, loops.errors
    slope_gain = gain * gain / (2 - gain)  # the best pairing for a steady ramp
    for direction in range(-1, 2, 2):
        for lag in range(lags):
            put(taps, lag, pair(0, 0) + first[lag])
            put(slopes, lag, pair(0, 0))
        variance, stop = splat(0.1), len(bins) - MARGIN if direction > 0 else MARGIN - 1
        put(errors, 0, splat(0))
        put(errors, 1, splat(0))
        for column in range(start, stop, direction):
            for lane in range(LANES):
                loops.parents[column, lane] = lane
            if not weights[column]:
                continue
            if column % _ROUND_COLUMNS == 0:
                _restart_stragglers(loops, column)
            for lag in range(lags):
                put(taps, lag, get(taps, lag) + get(slopes, lag))
                put(pulls, lag, pair(0, 0))
            left = splat(0)
            for carrier in range(carriers):
                response = pair(0, 0)
                for lag in range(lags):
                    response += steering[carrier, lag] * get(taps, lag)
                matched = conj(response) * bins[column, carrier] * half_step
                energy, weight = dot(response, response) * half_step**2, 4 / variance
                real = mean_level(matched.real, energy, weight, levels)
                imag = mean_level(matched.imag, energy, weight, levels) * (rails - 1)
                symbol = pair(real, imag) * half_step
                put(symbols[column], carrier, symbol)
                error = bins[column, carrier] - response * symbol
                left += dot(error, error)
                for lag in range(lags):
                    pull = conj(steering[carrier, lag] * symbol) * error
                    put(pulls, lag, get(pulls, lag) + pull)
            for lag in range(lags):
                pull = get(pulls, lag) * (weights[column] / max(carriers, lags + carriers / 2))
                put(taps, lag, get(taps, lag) + gain * pull)
                put(slopes, lag, 0.999 * get(slopes, lag) + slope_gain * pull)
            variance += 0.1 * (left * (1 / carriers) + 1e-6 - variance)
            put(errors, 0, get(errors, 0) + left * weights[column])
        lane = _best(loops)
        for column in range(stop - direction, start - direction, -direction):
            for carrier in range(carriers if weights[column] else 0):
                for part in range(2):
                    result[column, carrier, part] = symbols[column, carrier, part, lane]
            lane = loops.parents[column, lane]
