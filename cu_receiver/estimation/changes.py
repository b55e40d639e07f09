"""Where within a window the air changed, so that the hop can end there."""

import math
from itertools import permutations

import numpy as np

from cu_receiver.detection.noise import SMOOTHING_COLUMNS
from cu_receiver.estimation.tracking.fit import Fit

LEAP = 3.0
"""A residual that has risen this many times holds something that is louder than the noise."""

_LONE_MISFIT = 0.002  # of its scatter, which is what a window's ends leave


def first_change(fit: Fit) -> int | None:
    """The sample at which a lasting disturbance starts, or one emitter gives way to another."""
    found = [index for index in (_leap(fit), _handover(fit)) if index is not None]
    if not found:
        return None
    return (min(found) - fit.window.index_of(0)) * fit.window.period


def _leap(fit: Fit) -> int | None:
    """The best single step in the residual's logarithm, which a short burst hardly moves."""
    columns = np.flatnonzero(fit.window.trusted)
    if len(columns) < 4 * SMOOTHING_COLUMNS or fit.left.mean < 1.01 * fit.left.floor:
        return None
    # Under this, the residual is the fit's own error, or a newcomer that costs few bits.
    least = 10 * fit.harmless_power or _LONE_MISFIT * sum(
        t.channel.scattered_power for t in fit.heard
    )
    level = np.log(np.maximum(fit.left.by_column[columns], least), dtype=float)
    before = np.arange(1, len(level))
    after, shortfall = len(level) - before, -np.cumsum(level - level.mean())[:-1]
    best = int(np.argmax(shortfall / np.sqrt(before * after)))
    if np.partition(level[best + 1 :], after[best] // 4)[after[best] // 4] < level[
        : best + 1
    ].mean() + math.log(LEAP):
        return None
    # Smoothing spreads a large step back by half its length.
    return int(columns[best + 1]) + SMOOTHING_COLUMNS // 2


def _handover(fit: Fit) -> int | None:
    """A transmitter whose timing has jumped is fitted as two, of which one stops as one starts."""
    if len(fit.heard_slots) < 2 or fit.heard_samples.min() > 0.99 * fit.window.trusted_samples:
        return None
    spans = [np.flatnonzero(fit.decisions.active[slot])[[0, -1]] for slot in fit.heard_slots]
    starts = [
        int(late[0]) for early, late in permutations(spans, 2)
        if late[0] > early[1] - SMOOTHING_COLUMNS
    ]  # fmt: skip
    return min(starts, default=None)
