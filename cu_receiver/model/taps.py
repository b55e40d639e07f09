"""One emitter's channel as free taps, each with a gain at every knot of a window."""

from dataclasses import dataclass

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, dot, load, splat, total
from cu_receiver.model.knots import Knots
from cu_receiver.support.arrays import Array, Floats


@dataclass(frozen=True, eq=False)
class Taps:
    """One emitter's channel over a window: y(t + lag) = gain(t) exp(j carrier t) x(t).

    Time t is in samples from the window's centre.
    """

    carrier: float
    """In radians a sample."""
    lags: Array
    """Rising, and not always consecutive."""
    gains: Array
    """Shaped (lags, knots)."""
    knots: Knots

    def in_columns(self, columns: Array) -> Array:
        """The gains at the knots nearest to these columns."""
        return np.asarray(self.gains.take(self.knots.nearest(columns), axis=1))

    def distance(self, other: "Taps", weights: Floats) -> float:
        """The weighted sum of the squared difference from taps on the same carrier and knots."""
        return _distance(self.lags, self.gains, other.lags, other.gains, weights)


def lag_power(gains: Array, weights: Floats | None = None) -> Array:
    """The mean over the knots, for each row of `Taps.gains`."""
    power = np.empty(len(gains))
    _lag_power(gains, _NO_WEIGHTS if weights is None else weights, power)
    return power


_NO_WEIGHTS = np.zeros(0, np.float32)


@lean_kernel
def _lag_power(gains: Array, weights: Floats, power: Array) -> None:
    """Where no knot has any weight, all count alike."""
    weight = 0.0
    for knot in range(len(weights)):
        weight += weights[knot]
    for lag in range(len(gains)):
        energy = splat(0)
        for knot in range(0, gains.shape[1], LANES):
            gain = load(gains, (lag, knot))
            energy += dot(gain, gain) * (load(weights, (knot,)) if weight else splat(1))
        power[lag] = total(energy) / (weight or gains.shape[1])


@lean_kernel
def _distance(
    lags: Array, gains: Array, other_lags: Array, others: Array, weights: Floats
) -> float:
    energy, ours, theirs = splat(0), 0, 0
    while ours < len(lags) or theirs < len(other_lags):
        # A lag that only one of them has is zero in the other.
        one = theirs == len(other_lags) or (ours < len(lags) and lags[ours] <= other_lags[theirs])
        two = ours == len(lags) or (theirs < len(other_lags) and other_lags[theirs] <= lags[ours])
        for knot in range(0, len(weights), LANES):
            apart = load(gains, (ours * one, knot)) * int(one) - load(
                others, (theirs * two, knot)
            ) * int(two)
            energy += dot(apart, apart) * load(weights, (knot,))
        ours, theirs = ours + one, theirs + two
    return float(total(energy))
