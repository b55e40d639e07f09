"""A first estimate of an emitter's scatter, from one FFT of each block and its decided symbols.

A step in the time domain takes the scatter itself for noise, and so leaves 1% of it. Subcarriers
are orthogonal, so here only the other emitters and the blocks' tails are noise.
"""

import math
from dataclasses import replace

import numpy as np

from cu_receiver.estimation.blind.follower import Followed
from cu_receiver.estimation.tracking.band_edge import tap_covariance
from cu_receiver.estimation.tracking.doppler_filter import DopplerSpectrum, wiener_filter
from cu_receiver.estimation.tracking.least_squares import RawTaps, rows_of
from cu_receiver.estimation.tracking.state import Track
from cu_receiver.estimation.window import Window
from cu_receiver.model.constellation import CONSTELLATIONS, Constellation
from cu_receiver.support.arrays import Array, Floats

_TAIL_SAMPLES = 7  # on each side of the prefix; a pulse has 35 dB less beyond them
_LEAST_NOISE = 1e-3  # of the power; the blocks' tails and the amplifier leave this much in a bin


def fit_to_subcarriers(
    window: Window, track: Track, followed: Followed, weights: Floats, noise_power: float
) -> Track:
    """The track's paths, with the scatter that the followed symbols show. `weights` are by column.

    The symbols at the band's edge are decided on the way, and written into `followed`.
    """
    waveform, taps, symbols = window.waveform, track.channel.taps, followed.symbols
    knots = taps.knots._replace(stride=max(taps.knots.stride, taps.knots.segments))
    first = min(followed.row - waveform.prefix - _TAIL_SAMPLES, taps.lags[0])
    lags = np.arange(first, max(followed.row + _TAIL_SAMPLES, taps.lags[-1]) + 1)
    steering = _steering(window, taps.carrier, lags, followed.row)
    prior = tap_covariance(waveform, taps.carrier, lags, track.paths.mean_lag)
    by_knot, inner = knots.means(weights), followed.subcarriers

    def measured(subcarriers: Array) -> tuple[Array, Array]:
        """Each knot's weighted mean of the bins over their symbols, and of the symbols' energy."""
        rails = symbols[:, subcarriers]
        pilots = rails[0] if len(rails) == 1 else rails[0] - 1j * rails[1]
        energy = knots.means(np.square(np.abs(pilots)) * weights)
        return knots.means(followed.bins[subcarriers] * (pilots * weights)), energy

    products, energy = measured(inner)
    responses = np.zeros((waveform.subcarriers, knots.size), np.complex64)
    responses[inner] = products * (by_knot / np.maximum(energy, by_knot / 2 + 1e-6))
    if len(edges := np.setdiff1d(waveform.used, inner, assume_unique=True)):
        continued = steering[edges] @ _solver(steering[inner], prior) @ responses[inner]
        in_columns = continued.take(knots.nearest(np.arange(window.width)), axis=1)
        constellation = CONSTELLATIONS[track.modulation]
        symbols[:, edges] = _decided(followed.bins[edges], in_columns, constellation, noise_power)
        products, energy = measured(edges)
        responses[edges] = products + continued * (1 - energy / (by_knot + 1e-6))
    solver = _solver(steering[waveform.used], prior)
    gains = solver @ responses[waveform.used]
    paths = taps.gains if knots == taps.knots else taps.in_columns(knots.columns)
    gains[rows_of(lags, taps.lags)] -= paths * by_knot
    noise = noise_power * float(by_knot.sum()) * window.period / knots.spacing_samples
    raw = RawTaps(
        window, knots, taps.carrier, lags, gains, by_knot, noise * solver @ solver.conj().T, 0.0,
        window.centre_sample, window.half_samples,
    )  # fmt: skip
    scatter = wiener_filter(DopplerSpectrum.of(raw, gains))
    if scatter is None:
        return track
    if knots != taps.knots:
        scatter = replace(scatter, gains=knots.on_finest(scatter.gains))
    return replace(track, channel=track.channel.plus(scatter, lags))


def _solver(steering: Array, prior: Array) -> Array:
    """The linear MMSE estimator of the taps from these subcarriers' responses."""
    towards = prior @ steering.conj().T
    gram = steering @ towards + _LEAST_NOISE * np.eye(len(steering))
    return np.asarray(towards @ np.linalg.inv(gram), np.complex64)


def _decided(
    bins: Array, responses: Array, constellation: Constellation, noise_power: float
) -> Floats:
    """The nearest symbols as rails, drawn towards zero where the response is weak."""
    power = np.square(np.abs(responses))
    equalised = bins * responses.conj() / (power + np.float32(1e-3 * noise_power))
    rails = np.array([equalised.real, equalised.imag][: constellation.rails])
    step, outermost = constellation.half_step, constellation.levels - 1
    levels = np.clip(2 * np.floor(rails / (2 * step)) + 1, -outermost, outermost)
    return np.asarray(levels * step * np.minimum(1, power * (step**2 / noise_power) / 2))


def _steering(window: Window, carrier: float, lags: Array, row: int) -> Array:
    """What each tap gives on each subcarrier of an FFT that starts at this row."""
    size, prefix = window.waveform.subcarriers, window.waveform.prefix
    early = row - prefix - lags
    inside = np.maximum(0, 1 - np.maximum(0, np.maximum(early, -prefix - early)) / size)
    radians = np.outer(np.arange(size) * (math.tau / size), early) - carrier * lags
    return np.asarray(inside * np.exp(1j * radians), np.complex64)
