"""Deciding an emitter's blocks one after another, with a channel tracked from block to block.

A fit to a whole window can settle with the symbols inverted in patches of time and frequency: the
channel is then inverted there too, and explains the samples almost as well. A tracking loop cannot
invert in mid-course, since it assumes only that the channel is continuous. So it also serves where
there is no sharp path to start from.
"""

import math
from typing import NamedTuple

import numpy as np

from cu_receiver.detection.soft_decisions import mean_level
from cu_receiver.estimation.blind.bins import subcarrier_bins
from cu_receiver.estimation.tracking.band_edge import BandEstimator, band_estimator, fft_timing
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    aligned_empty,
    aligned_zeros,
    conj,
    dot,
    find,
    get,
    least,
    pair,
    prefetch_row,
    put,
    splat,
    unsigned,
)
from cu_receiver.jit.linear import squared
from cu_receiver.jit.stack import complex_rows, real_rows
from cu_receiver.model.constellation import Constellation
from cu_receiver.model.grid import MARGIN, clear
from cu_receiver.model.phasors import phasors
from cu_receiver.model.taps import Taps
from cu_receiver.support.arrays import Array, Floats

# Each lane runs a second-order loop with its own gain. A loop that has slipped in a fade predicts
# worse than the others, and starts again from the best one's state.
_LOOP_GAINS = np.geomspace(0.04, 0.9, LANES).astype(np.float32)
_ROUND_COLUMNS = 32  # between two comparisons, which gives each loop's error to 6%
_MAX_LAG_ROUNDS = 0.5  # a loop may fall behind the best by this much of one round's error
_MIN_SHAPE_SHARE = 1e-3  # of the power; a weaker shape would take up more noise than response
_MAX_SHAPES_EACH = 0.4  # for each subcarrier; with more, a slipped part of the band fits too
_PREFETCH_COLUMNS = 8  # no more than the grid's margin
_MAX_HELD_RAD = 0.06  # a response that turns by this while it is held is off by -35 dB


class Followed(NamedTuple):
    """An emitter's symbols, decided with no prediction of its channel."""

    symbols: Floats
    """Shaped (rails, M, width), and zero in the columns that have no weight."""
    bins: Array
    """The FFTs that they were decided from. Those at the band's edge are not to be believed."""
    row: int
    """Where those FFTs start."""
    middle_lag: float
    """Of the emitter's echoes."""
    first_column: int
    """Where a loop started, and so where its signs are right."""
    steady_columns: int
    """Over so many the response hardly changes."""


class _Loops(NamedTuple):
    gains: Floats
    amounts: Floats
    """Of each shape, in the response."""
    slopes: Floats
    responses: Floats
    gradients: Floats
    """For each subcarrier: the errors since the last update, with the symbols taken off."""
    errors: Floats
    """Each loop's squared error so far, and at the last comparison."""
    parents: Array
    """For each column, the lane whose state each lane took over before it."""


def follow(
    window: Window, samples: Floats, usual: Taps, known: Paths, constellation: Constellation,
    weights: Floats,
) -> Followed:  # fmt: skip
    """The symbols of the emitter in `samples`, tracked both ways from the moment of `known`.

    `usual` says which lags hold its power, and how fast they change.
    """
    waveform, size, carrier = window.waveform, window.waveform.subcarriers, usual.carrier
    (row, middle_lag), held = fft_timing(usual, waveform.prefix), _steady_columns(usual)
    band, lags, turns = band_estimator(waveform, carrier, row, known.lags, middle_lag)
    shapes, bins = _shapes(band), subcarrier_bins(window, samples, carrier, row)
    lead = known.centre_sample - window.centre_sample
    start = min(max(window.width // 2 + lead // window.period, MARGIN), window.width - MARGIN - 1)
    gains = known.on_lags(lags).taps[0, 0] * phasors(carrier * (lags[0] - lead), carrier, len(lags))
    first = (band.steering @ (turns * gains)).conj() @ shapes / len(shapes)
    rails = aligned_zeros(constellation.rails, size, window.width)
    _track(
        bins, weights, shapes, first.conj(), start, held, constellation.levels,
        constellation.half_step, band.inner, np.empty((window.width, LANES), np.int8),
        aligned_empty(window.width, constellation.rails, len(shapes), LANES), rails,
    )  # fmt: skip
    return Followed(rails, bins, row, middle_lag, start, held)


def _steady_columns(taps: Taps) -> int:
    knots = taps.knots
    first, step = knots.nearest(MARGIN), max(1, 32 * knots.segments // knots.stride)
    gains = taps.gains[:, first:-first:step]
    change = taps.gains[:, first + 1 : 1 - first : step] - gains
    turn = (
        math.sqrt(np.vdot(change, change).real / np.vdot(gains, gains).real)
        * knots.segments
        / knots.stride
    )
    return next((columns for columns in (4, 2) if columns * turn < _MAX_HELD_RAD), 1)


def _shapes(band: BandEstimator) -> Array:
    """The few across the band that a response is made of, each with a mean square of 1."""
    powers = band.powers.tolist()
    least, most = _MIN_SHAPE_SHARE * sum(powers), max(3, round(_MAX_SHAPES_EACH * len(powers)))
    count = min(sum(power > least for power in powers), most)
    return np.asarray(band.shapes[:, -count:] * np.float32(len(powers) ** 0.5), order="C")


def flattest_column(window: Window, taps: Taps, weights: Floats) -> int:
    """Where the response's weakest subcarrier is strongest. No patch can end there."""
    size, columns = window.waveform.subcarriers, np.flatnonzero(weights)[::4]
    radians = math.tau / size * window.waveform.used + taps.carrier
    steering = np.exp(-1j * np.outer(radians, taps.lags)).astype(np.complex64)
    weakest = np.abs(steering @ taps.in_columns(columns)).min(axis=0)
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
            for shape in range(len(loops.amounts)):
                for part in range(2):
                    loops.amounts[shape, part, lane] = loops.amounts[shape, part, best]
                    loops.slopes[shape, part, lane] = loops.slopes[shape, part, best]
    put(errors, 1, get(errors, 0))


@subroutine
def _update(loops: _Loops, shapes: Array, columns: int) -> None:
    """Correct the response by the errors of so many columns, and step on."""
    (carriers, count), gain = shapes.shape, get(loops.gains, 0)
    slope_gain = gain * gain / (2 - gain)  # the best pairing for a steady ramp
    for shape in range(count):
        gradient = pair(0, 0)
        for carrier in range(carriers):
            gradient += conj(shapes[carrier, shape]) * get(loops.gradients, carrier)
        gradient *= 1 / (columns * max(carriers, count + carriers / 2))
        slope = 0.999 * get(loops.slopes, shape) + slope_gain * gradient
        put(loops.slopes, shape, slope)
        put(loops.amounts, shape, get(loops.amounts, shape) + gain * gradient + slope)


@subroutine
def _respond(loops: _Loops, shapes: Array) -> None:
    for carrier in range(len(shapes)):
        response = pair(0, 0)
        for shape in range(shapes.shape[1]):
            response += shapes[carrier, shape] * get(loops.amounts, shape)
        put(loops.responses, carrier, response)


@subroutine
def _decide(
    loops: _Loops, bins: Array, used: Array, column: int, weight: Lanes, levels: int,
    half_step: float, symbols: Floats,
) -> Lanes:  # fmt: skip
    """One block in every loop. Returns the squared error that it leaves."""
    left = splat(0)
    for carrier in range(len(used)):
        response = get(loops.responses, carrier)
        heard = bins[unsigned(used[carrier]), unsigned(column)]
        matched = conj(response) * heard * half_step
        energy = dot(response, response) * half_step**2
        real = mean_level(matched.real, energy, weight, levels) * half_step
        put(symbols[0], carrier, real)
        if len(symbols) == 1:
            error = heard - response * real
            gradient = error * real
        else:
            symbol = pair(real, mean_level(matched.imag, energy, weight, levels) * half_step)
            put(symbols[1], carrier, symbol.imag)
            error = heard - response * symbol
            gradient = error * conj(symbol)
        left += dot(error, error)
        put(loops.gradients, carrier, get(loops.gradients, carrier) + gradient)
    return left


@subroutine
def _prefetch_column(symbols: Floats) -> None:
    """The symbols that all the loops decide in one window do not fit the L2 cache."""
    for rail in range(len(symbols)):
        for carrier in range(0, symbols.shape[1], 2):
            prefetch_row(symbols[rail], carrier)


@lean_kernel
def _track(
    bins: Array, weights: Floats, shapes: Array, first: Array, start: int, held: int, levels: int,
    half_step: float, used: Array, parents: Array, symbols: Floats, rails: Floats,
) -> None:  # fmt: skip
    """The responses are `held` for so many columns, as updating them costs most of the work."""
    loops = _Loops(
        real_rows(1), complex_rows(len(first)), complex_rows(len(first)), complex_rows(len(used)),
        complex_rows(len(used)), real_rows(2), parents,
    )  # fmt: skip
    for lane in range(LANES):
        loops.gains[0, lane] = _LOOP_GAINS[lane]
    power, counted = 0.0, 1e-9
    for column in range(0, len(weights), 8):
        for carrier in range(len(used) if weights[column] else 0):
            power, counted = power + squared(bins[used[carrier], column]), counted + 1
    power /= counted
    for direction in range(-1, 2, 2):
        for shape in range(len(first)):
            put(loops.amounts, shape, pair(0, 0) + first[shape])
            put(loops.slopes, shape, pair(0, 0))
        put(loops.errors, 0, splat(0))
        put(loops.errors, 1, splat(0))
        variance, done = splat(0.1 * power), 0
        stop = len(weights) - MARGIN if direction > 0 else MARGIN - 1
        for column in range(start, stop, direction):
            for lane in range(LANES):
                loops.parents[column, lane] = lane
            if not weights[column]:
                continue
            if done & (held - 1) == 0:
                if done:
                    _update(loops, shapes, held)
                if done % _ROUND_COLUMNS == 0:
                    _restart_stragglers(loops, column)
                _respond(loops, shapes)
                clear(loops.gradients)
            left = _decide(
                loops, bins, used, column, 4 / variance, levels, half_step, symbols[column]
            )
            variance += 0.1 * (left * (1 / len(used)) + 1e-6 * power - variance)
            put(loops.errors, 0, get(loops.errors, 0) + left)
            done += 1
        lane = _best(loops)
        for column in range(stop - direction, start - direction, -direction):
            _prefetch_column(symbols[column - _PREFETCH_COLUMNS * direction])
            for rail in range(len(rails) if weights[column] else 0):
                for carrier in range(len(used)):
                    at = (rail, unsigned(used[carrier]), unsigned(column))
                    rails[at] = symbols[column, rail, carrier, unsigned(lane)]
            lane = loops.parents[column, lane]
