"""Where within a window the air changed, so that the hop can end there."""

import math
from itertools import permutations

import numpy as np

from cu_receiver.detection.noise import SMOOTHING_COLUMNS
from cu_receiver.estimation import spectra
from cu_receiver.estimation.tracking.fit import Fit
from cu_receiver.support.arrays import Array

LEAP = 3.0
"""A residual that has risen this many times holds something that is louder than the noise."""

_STEP = 30.0  # within a few blocks; a channel that fades or drifts takes far longer to do so
_FILTER_END_COLUMNS = 40  # in these the Doppler filter has nothing later to go by
_EDGE_MISFIT = 0.002  # of an emitter's scatter, which is what the ends of a window leave


def sudden_change(fit: Fit) -> int | None:
    """The first sample at which the sharp paths stop explaining the window, all at once.

    It needs no refinement, and scatter that has been bent to fit such a change does not hide it.
    """
    power, window, span = fit.left.by_column, fit.window, SMOOTHING_COLUMNS
    for track in fit.heard:
        if scatter := track.channel.scatter:
            by_knot = spectra.summed_power(scatter.gains)
            power = power + by_knot[track.channel.taps.knots.nearest(np.arange(window.width))]
    columns = np.flatnonzero(window.trusted)
    if len(columns) < 12 * span:
        return None
    seen, least = power[columns], _least_notable(fit).max()
    calm = np.cumsum(seen)[4 * span - 1 : -5 * span] / np.arange(4 * span, len(seen) - 5 * span + 1)
    if not (seen[9 * span - 1 :] > np.maximum(_STEP * calm, least)).any():
        return None
    spans = np.lib.stride_tricks.sliding_window_view(seen, 4 * span)
    before, after = spans[: -5 * span].max(axis=1), spans[5 * span :].min(axis=1)
    steps = np.flatnonzero(after > np.maximum(_STEP * np.maximum(before / 2, calm), least))
    if not len(steps):
        return None
    # Smoothing has made the step a ramp, whose middle is the place.
    near = columns[steps[0] + 4 * span :][: 2 * span]
    return _sample(fit, int(near[np.argmax(power[near] > power[near[span:]].mean() / 2)]))


def first_change(fit: Fit) -> int | None:
    """The sample at which a refined fit meets a sudden or a lasting change, or a handover."""
    if fit.left.mean < 1.01 * fit.left.floor and not any(t.channel.scatter for t in fit.heard):
        return _handover(fit)
    found = (sudden_change(fit), _lasting_rise(fit), _handover(fit))
    return min((sample for sample in found if sample is not None), default=None)


def _lasting_rise(fit: Fit) -> int | None:
    """The best single step in the residual's logarithm, which a short burst hardly moves."""
    columns = np.flatnonzero(fit.window.trusted)
    if any(track.channel.diffuse for track in fit.heard):
        columns = columns[:-_FILTER_END_COLUMNS]
    if len(columns) < 4 * SMOOTHING_COLUMNS or fit.left.mean < 1.01 * fit.left.floor:
        return None
    power, least = fit.left.by_column[columns], _least_notable(fit)[columns]
    level = np.log(np.where(power > least, power, np.minimum(power, fit.left.floor)), dtype=float)
    before = np.arange(1, len(level))
    shortfall = -np.cumsum(level - level.mean())[:-1]
    start = int(np.argmax(shortfall / np.sqrt(before * before[::-1]))) + 1
    quartile = (len(level) - start) // 4
    if np.partition(level[start:], quartile)[quartile] < level[:start].mean() + math.log(LEAP):
        return None
    # Smoothing spreads a large step back by half its length.
    return _sample(fit, int(columns[start]) + SMOOTHING_COLUMNS // 2)


def _handover(fit: Fit) -> int | None:
    """A transmitter whose timing has jumped is fitted as two, of which one stops as one starts."""
    if len(fit.heard_slots) < 2 or fit.heard_samples.min() > 0.99 * fit.window.trusted_samples:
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
    sending = fit.decisions.active[fit.heard_slots].sum(axis=0)
    return np.where(sending > 1, 6 * fit.tolerable_power, _EDGE_MISFIT * scatter)


def _sample(fit: Fit, column: int) -> int:
    return (column - fit.window.index_of(0)) * fit.window.period
