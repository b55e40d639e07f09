"""Where within a window the air changed, so that the hop can end there."""

import math
from functools import lru_cache
from itertools import permutations

import numpy as np

from cu_receiver.detection.noise import SMOOTHING_COLUMNS
from cu_receiver.estimation.tracking.doppler_spectrum import summed_power
from cu_receiver.estimation.tracking.fit import Fit
from cu_receiver.jit import lean_kernel
from cu_receiver.model.knots import Knots
from cu_receiver.support.arrays import Array, Floats

LEAP = 3.0
"""A residual that has risen this many times holds something that is louder than the noise."""

_STEP = 30.0  # within a few blocks; a channel that fades or drifts takes far longer to do so
_EDGE_MISFIT = 0.002  # of an emitter's scatter, which is what the ends of a window leave


def sudden_change(fit: Fit) -> int | None:
    """The first sample at which the sharp paths stop explaining the window, all at once.

    It needs no refinement, and scatter that has been bent to fit such a change does not hide it.
    """
    power, window = fit.left.by_column, fit.window
    for track in fit.heard:
        if scatter := track.channel.scatter:
            knots = _knot_of_each_column(track.channel.taps.knots)
            power = power + summed_power(scatter.gains).take(knots)
    columns, span = window.trusted_columns, SMOOTHING_COLUMNS
    if len(columns) < 12 * span:
        return None
    if (step := _first_step(power, columns, float(_least_notable(fit).max()))) < 0:
        return None
    # Smoothing has made the step a ramp, whose middle is the place.
    near = columns[step:][: 2 * span]
    return _sample(fit, int(near[np.argmax(power[near] > power[near[span:]].mean() / 2)]))


@lru_cache(maxsize=8)
def _knot_of_each_column(knots: Knots) -> Array:
    return np.asarray(knots.nearest(np.arange(knots.width)))


@lean_kernel
def _first_step(power: Floats, columns: Array, least: float) -> int:
    """The index in `columns` where the power ramps far above all before and stays, or -1."""
    span, earlier = 4 * SMOOTHING_COLUMNS, 0.0
    for at in range(1, len(columns) - span - SMOOTHING_COLUMNS + 1):
        earlier += power[columns[at - 1]]
        limit, after = max(_STEP * earlier / at, least), at + SMOOTHING_COLUMNS
        if at >= span and power[columns[after]] > limit:
            lowest = math.inf
            for step in range(span):
                limit = max(limit, _STEP / 2 * power[columns[at - 1 - step]])
                lowest = min(lowest, power[columns[after + step]])
            if lowest > limit:
                return at
    return -1


def first_change(fit: Fit) -> int | None:
    """The sample at which a refined fit meets a sudden or a lasting change, or a timing jump."""
    if _is_flat(fit) and not any(track.channel.scatter for track in fit.heard):
        return _timing_jump(fit)
    found = (sudden_change(fit), _lasting_rise(fit), _timing_jump(fit))
    return min((sample for sample in found if sample is not None), default=None)


def _is_flat(fit: Fit) -> bool:
    """Nothing stands out of the residual. The first test costs less, but noise often fails it."""
    left = fit.left
    return left.mean < 1.01 * left.floor or bool(left.by_column.max() < LEAP / 2 * left.floor)


def _lasting_rise(fit: Fit) -> int | None:
    """The best single step in the residual's logarithm, which a short burst hardly moves."""
    columns = fit.window.trusted_columns
    if len(columns) < 4 * SMOOTHING_COLUMNS or _is_flat(fit):
        return None
    level = np.empty(len(columns))
    start = _best_rise(fit.left.by_column, _least_notable(fit), fit.left.floor, columns, level)
    # Smoothing spreads a large step back by half its length.
    return _sample(fit, int(columns[start]) + SMOOTHING_COLUMNS // 2) if start else None


@lean_kernel
def _best_rise(power: Floats, least: Floats, floor: float, columns: Array, level: Array) -> int:
    """Its index in `columns`, or 0 unless three quarters of what follows it have leapt."""
    count, mean = len(columns), 0.0
    for at in range(count):
        seen = power[columns[at]]
        level[at] = math.log(seen if seen > least[columns[at]] else min(seen, np.float32(floor)))
        mean += level[at] / count
    start, best, shortfall, before = 0, 0.0, 0.0, 0.0
    for at in range(1, count):
        shortfall += mean - level[at - 1]
        if shortfall * abs(shortfall) > best * at * (count - at):
            start = at
            best = shortfall * shortfall / (at * (count - at))
            before = mean - shortfall / at
    low = 0
    for at in range(start, count):
        low += level[at] < before + math.log(LEAP)
    return start if low <= (count - start) // 4 else 0


def _timing_jump(fit: Fit) -> int | None:
    """A transmitter whose timing has jumped is fitted as two, of which one stops as one starts."""
    shortest = min(fit.heard_samples.tolist(), default=0)
    if len(fit.heard_slots) < 2 or shortest > 0.99 * fit.window.trusted_samples:
        return None
    spans = [np.flatnonzero(fit.decisions.active[slot])[[0, -1]] for slot in fit.heard_slots]
    pairs = permutations(spans, 2)
    starts = [int(late[0]) for early, late in pairs if late[0] > early[1] - SMOOTHING_COLUMNS]
    return _sample(fit, min(starts)) if starts else None


def _least_notable(fit: Fit) -> Array:
    """For each column, the residual that may be the fit's own error, or costs few bits."""
    scatter = sum(
        t.channel.scattered_power + 0.1 * t.power * (not t.paths.rigid) for t in fit.heard
    )
    alone, together = np.float32(_EDGE_MISFIT * scatter), np.float32(6 * fit.tolerable_power)
    if fit.heard_throughout or not fit.heard_slots:
        return np.full(fit.window.width, together if len(fit.heard) > 1 else alone)
    return np.where(fit.decisions.active[fit.heard_slots].sum(axis=0) > 1, together, alone)


def _sample(fit: Fit, column: int) -> int:
    return (column - fit.window.index_of(0)) * fit.window.period
