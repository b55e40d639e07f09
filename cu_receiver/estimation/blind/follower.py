"""Deciding an emitter's blocks one after another, with a channel tracked from block to block.

A fit to a whole window can settle with the symbols inverted in patches of time and frequency: the
channel is then inverted there too, and explains the samples almost as well. A tracking loop cannot
invert in mid-course, since it assumes only that the channel is continuous. So it also serves where
there is no sharp path to start from.
"""

import math

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.soft_cancellation import mean_level
from cu_receiver.estimation.blind.bins import subcarrier_bins
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel
from cu_receiver.lanes import LANES, aligned_empty, aligned_zeros, conj, dot, get, pair, put, splat
from cu_receiver.model.constellation import Constellation
from cu_receiver.model.grid import MARGIN
from cu_receiver.model.response import Taps

# Each lane runs a second-order loop with its own gain, and the one that predicts best is kept.
_LOOP_GAINS = np.geomspace(0.04, 0.9, LANES).astype(np.float32)


def follow(
    window: Window, samples: Floats, usual: Taps, known: Paths, constellation: Constellation,
    weights: Floats,
) -> Floats:  # fmt: skip
    """The symbols of the emitter in `samples`, tracked both ways from the moment of `known`.

    `usual` says which lags hold its power. The result is shaped (rails, M, width), and is zero in
    the columns that have no weight.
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
    symbols = aligned_zeros(window.width, len(steering), 2, LANES)
    errors = aligned_zeros(1, LANES)
    _track(
        np.ascontiguousarray(bins.T * unit), weights, steering.astype(np.complex64),
        (first * unit).astype(np.complex64), start, constellation.rails, constellation.levels,
        constellation.half_step, _LOOP_GAINS[None], aligned_empty(3, len(lags), 2, LANES), symbols,
        errors,
    )  # fmt: skip
    result = aligned_zeros(constellation.rails, size, window.width)
    result[:, waveform.used] = symbols[:, :, : constellation.rails, errors.argmin()].T
    return result


def flattest_column(window: Window, taps: Taps, weights: Floats) -> int:
    """Where the response's weakest subcarrier is strongest. No patch can end there."""
    size, columns = window.waveform.subcarriers, np.flatnonzero(weights)[::4]
    radians = math.tau / size * window.waveform.used + taps.carrier
    steering = np.exp(-1j * np.outer(radians, taps.lags)).astype(np.complex64)
    weakest = np.abs(steering @ taps.gains[:, columns * window.segments]).min(axis=0)
    return int(columns[weakest.argmax()])


@lean_kernel
def _track(
    bins: Array, weights: Floats, steering: Array, first: Array, start: int, rails: int,
    levels: int, half_step: float, loop_gains: Floats, room: Floats, symbols: Floats,
    errors: Floats,
) -> None:  # fmt: skip
    (carriers, lags), (taps, slopes, pulls) = steering.shape, (room[0], room[1], room[2])
    gain = get(loop_gains, 0)
    slope_gain = gain * gain / (2 - gain)  # the best pairing for a steady ramp
    for direction in range(-1, 2, 2):
        for lag in range(lags):
            put(taps, lag, pair(0, 0) + first[lag])
            put(slopes, lag, pair(0, 0))
        variance = splat(0.1)
        for column in range(start, len(bins) - MARGIN if direction > 0 else MARGIN - 1, direction):
            if not weights[column]:
                continue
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
