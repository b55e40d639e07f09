"""A first estimate of an emitter's scatter, from one FFT of each block and its decided symbols.

A step in the time domain takes the scatter itself for noise, and so leaves 1% of it. Subcarriers
are orthogonal, so here only the other emitters and the blocks' tails are noise.
"""

from dataclasses import replace

import numpy as np

from cu_receiver.estimation.blind.follower import LoopOutput
from cu_receiver.estimation.blind.slips import joined_in_time, turns_across_band, turns_by_paths
from cu_receiver.estimation.tracking.band_edge import lags_about, steering_of, tap_covariance
from cu_receiver.estimation.tracking.doppler_filter import DopplerSpectrum, wiener_filter
from cu_receiver.estimation.tracking.least_squares import RawTaps, rows_of
from cu_receiver.estimation.tracking.state import Track
from cu_receiver.estimation.window import Window
from cu_receiver.model.constellation import CONSTELLATIONS, Constellation
from cu_receiver.model.knots import Knots
from cu_receiver.support.arrays import Array, Floats

_LEAST_NOISE = 2e-3  # of the power; the blocks' tails and the amplifier leave this much in a bin


def fit_to_subcarriers(
    window: Window, track: Track, followed: LoopOutput, weights: Floats, noise_power: float,
    anchored: bool,
) -> Track:  # fmt: skip
    """The track's paths, with the scatter that the followed symbols show. `weights` are by column.

    On the way the symbols are mended in place: slips are undone, and the band's edge is decided.
    `anchored` says that the paths outweigh the scatter.
    """
    waveform, taps, inner = window.waveform, track.channel.taps, followed.subcarriers
    constellation, weights = CONSTELLATIONS[track.modulation], weights * window.trusted
    knots = taps.knots._replace(stride=max(taps.knots.stride, taps.knots.segments))
    columns_each, by_knot = knots.stride // knots.segments, knots.means(weights)
    knot_of = knots.nearest(np.arange(window.width))
    lags = lags_about(waveform, followed.row, taps.lags)
    steering = steering_of(waveform, taps.carrier, lags, followed.row)
    paths = taps.gains if knots == taps.knots else taps.in_columns(knots.columns)

    responses = np.zeros((waveform.subcarriers, knots.size), np.complex64)
    products, energy = _measured(followed, inner, knots, weights)
    seen = products * (by_knot / np.maximum(energy, by_knot / 2 + 1e-6))
    power = float(np.vdot(seen, seen).real / (len(inner) * by_knot.sum() or 1)) + noise_power
    prior = power * tap_covariance(waveform, taps.carrier, lags, followed.middle_lag)
    bin_noise = _LEAST_NOISE * power
    turns, ways = np.ones_like(seen), 2 * constellation.rails
    if anchored:
        predicted = steering[inner][:, rows_of(lags, taps.lags)] @ paths
        turns *= turns_by_paths(
            predicted.conj() * seen / np.float32(track.power), ways, columns_each
        )
    # Steps across the band are sought in means over as many knots as the response holds still for.
    group = max(1, 2 * followed.steady_columns // columns_each)
    means = (seen * turns).reshape(len(inner), -1, group) @ np.full(group, 1 / group, np.complex64)
    precision = _precision(steering[inner], prior, bin_noise + noise_power / (group * columns_each))
    steps = turns_across_band(means, precision, ways)
    if not anchored:
        start = int(knot_of[followed.first_column]) // group
        steps = joined_in_time(steps, means, ways, start)
    turns *= np.repeat(steps, group, axis=1)
    responses[inner] = seen * turns
    _turn_symbols(followed, turns, knot_of)

    if len(edges := np.setdiff1d(waveform.used, inner, assume_unique=True)):
        continued = steering[edges] @ _solver(steering[inner], prior, bin_noise) @ responses[inner]
        followed.symbols[:, edges] = _decided(
            followed.bins[edges], continued.take(knot_of, axis=1), constellation, noise_power
        )
        products, energy = _measured(followed, edges, knots, weights)
        responses[edges] = products + continued * (1 - energy / (by_knot + 1e-6))

    solver = _solver(steering[waveform.used], prior, bin_noise)
    gains = solver @ responses[waveform.used]
    gains[rows_of(lags, taps.lags)] -= paths * by_knot
    _join_ends(gains, by_knot)
    noise = noise_power * float(by_knot.sum()) / columns_each * solver @ solver.conj().T
    span = (window.centre_sample, window.half_samples)
    raw = RawTaps(window, knots, taps.carrier, lags, gains, by_knot, noise, 0.0, *span)
    scatter = wiener_filter(DopplerSpectrum.of(raw, gains))
    if scatter is None:
        return track
    if knots != taps.knots:
        scatter = replace(scatter, gains=knots.on_finest(scatter.gains))
    return replace(track, channel=track.channel.plus(scatter, raw, bin_noise))


def _measured(
    followed: LoopOutput, subcarriers: Array, knots: Knots, weights: Floats
) -> tuple[Array, Array]:
    """Each knot's weighted mean of the bins times their conjugate symbols, and of their energy."""
    rails = followed.symbols[:, subcarriers]
    pilots = rails[0] if len(rails) == 1 else rails[0] - 1j * rails[1]
    weighted = pilots * weights
    products = knots.means(followed.bins[subcarriers] * weighted)
    return products, knots.means((weighted * pilots.conj()).real)


def _turn_symbols(followed: LoopOutput, turns: Array, knot_of: Array) -> None:
    """Against their responses, so that each bin stays as it is."""
    columns = np.flatnonzero((turns != 1).any(axis=0)[knot_of])
    at = (slice(None), followed.subcarriers[:, None], columns)
    rails = followed.symbols[at]
    symbols = rails[0] if len(rails) == 1 else rails[0] + 1j * rails[1]
    symbols = symbols * turns[:, knot_of[columns]].conj()
    followed.symbols[at] = [symbols.real, symbols.imag][: len(rails)]


def _join_ends(gains: Array, weights: Floats) -> None:
    """A line from the last whole knot round to the first, as the filter would smear a jump."""
    if len(whole := np.flatnonzero(weights > 0.99)):
        between = np.arange(whole[-1] + 1, whole[0] + len(weights))
        share = ((between - whole[-1]) / (len(between) + 1)).astype(np.float32)
        last, first = gains[:, whole[-1], None], gains[:, whole[0], None]
        gains[:, between % len(weights)] = last + share * (first - last)


def _precision(steering: Array, prior: Array, noise_power: float) -> Array:
    """The inverse of the covariance of these subcarriers' measured responses."""
    covariance = steering @ prior @ steering.conj().T + noise_power * np.eye(len(steering))
    return np.linalg.inv(covariance).astype(np.complex64)


def _solver(steering: Array, prior: Array, noise_power: float) -> Array:
    """The linear MMSE estimator of the taps from those responses."""
    towards = prior @ steering.conj().T
    return np.asarray(towards @ _precision(steering, prior, noise_power), np.complex64)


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
