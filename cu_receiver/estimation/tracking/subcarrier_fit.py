"""A first estimate of an emitter's scatter, from one FFT of each block and its decided symbols.

A step in the time domain takes the scatter itself for noise, and so leaves 1% of it. Subcarriers
are orthogonal, so here only the other emitters and the blocks' tails are noise.
"""

import math
from dataclasses import replace

import numpy as np

from cu_receiver.estimation.blind.follower import Followed
from cu_receiver.estimation.tracking.doppler_filter import DopplerSpectrum, wiener_filter
from cu_receiver.estimation.tracking.least_squares import WHITENING_FLOOR, RawTaps
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.window import Window
from cu_receiver.support.arrays import Array, Floats

_TAIL_SAMPLES = 6  # on each side of the prefix; a pulse has 30 dB less beyond them


def with_scatter(
    window: Window, paths_alone: Multipath, followed: Followed, weights: Floats, noise_power: float
) -> Multipath:
    """The channel with the scatter that the followed symbols show. `weights` are by column."""
    waveform, taps = window.waveform, paths_alone.taps
    knots = taps.knots._replace(stride=max(taps.knots.stride, taps.knots.segments))
    symbols = followed.symbols[:, waveform.used]
    pilots = symbols[0] if len(symbols) == 1 else symbols[0] - 1j * symbols[1]
    energy = knots.means(np.square(np.abs(pilots)) * weights)
    predicted = taps.gains if knots == taps.knots else taps.in_columns(knots.columns)
    errors = knots.means(followed.bins * (pilots * weights))
    errors -= energy * (_steering(window, taps.carrier, taps.lags, followed.row) @ predicted)
    tails = min(_TAIL_SAMPLES, (waveform.subcarriers - waveform.prefix - 1) // 2)
    lags = np.arange(followed.row - waveform.prefix - tails, followed.row + tails + 1)
    steering = _steering(window, taps.carrier, lags, followed.row)
    gram = steering.conj().T @ steering + WHITENING_FLOOR * len(steering) * np.eye(len(lags))
    solver = np.linalg.solve(gram, steering.conj().T).astype(np.complex64)
    by_knot = knots.means(weights)
    gains = solver @ (errors * (by_knot / np.maximum(energy, by_knot / 2 + 1e-6)))
    noise = noise_power * float(by_knot.sum()) * window.period / knots.spacing_samples
    raw = RawTaps(
        window, knots, taps.carrier, lags, gains, by_knot, noise * solver @ solver.conj().T, 0.0,
        window.centre_sample, window.half_samples,
    )  # fmt: skip
    scatter = wiener_filter(DopplerSpectrum.of(raw, gains))
    if scatter is None:
        return paths_alone
    if knots != taps.knots:
        scatter = replace(scatter, gains=knots.on_finest(scatter.gains))
    return paths_alone.plus(scatter, lags)


def _steering(window: Window, carrier: float, lags: Array, row: int) -> Array:
    """What each tap gives on each used subcarrier of an FFT that starts at this row."""
    size, prefix = window.waveform.subcarriers, window.waveform.prefix
    early = row - prefix - lags
    inside = np.maximum(0, 1 - np.maximum(0, np.maximum(early, -prefix - early)) / size)
    radians = np.outer(window.waveform.used * (math.tau / size), early) - carrier * lags
    return np.asarray(inside * np.exp(1j * radians), np.complex64)
