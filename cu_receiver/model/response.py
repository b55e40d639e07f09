"""The channel as the kernels see it: a time-varying FIR for each emitter.

Sample s of the block that emitter e sends in column n arrives, through each of e's taps, as

    y[n P + origin + rows[tap] + s] += (g0 + g1 u + g2 u^2) turn[e, s] x[s]

where u = ramp[s] is the time within the segment, and g belongs to that tap, segment and column.
This is eq. (7) with free taps in place of the paths, so detection costs the same for two sharp
paths as for scatter, and a long pulse or an unaligned jammer needs no extra case.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cu_receiver.jit.lanes import LANES, aligned_empty
from cu_receiver.model.grid import places
from cu_receiver.model.interpolation import ORDERS, interpolate, orders_needed
from cu_receiver.model.knots import Knots
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.model.phasors import column_phasors
from cu_receiver.support.arrays import Array, Floats

_NEGLIGIBLE_CHANGE = 0.002  # of the noise, for each tap; together they cost under 0.05 dB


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

    def distance(self, other: "Taps", columns: Array) -> Array:
        """The power of the difference from taps on the same carrier and knots, in each column."""
        first = min(self.lags[0], other.lags[0])
        apart = np.zeros((max(self.lags[-1], other.lags[-1]) + 1 - first, len(columns)), "c8")
        apart[self.lags - first] = self.in_columns(columns)
        apart[other.lags - first] -= other.in_columns(columns)
        return np.asarray(np.square(np.abs(apart)).sum(axis=0))


class Response(NamedTuple):
    gains: Floats
    """For each tile, rows of complex lanes. The first row for each segment holds zeros."""
    rows: Array
    slots: Array
    """The row of `gains` for each tap and power of u, to which the segment is added.

    It is 0 for a power that the tap does not need.
    """
    first_tap: Array
    """Emitter e has the taps from first_tap[e] up to first_tap[e + 1]."""
    turn: Array
    """Each emitter's carrier over one block, shaped (emitters, P)."""
    origin: int
    """Where row 0 lies, in samples after the start of the block's own column."""
    place: Array
    """Where the rows that a block reaches lie in the grid."""
    offsets: Array
    """Emitter e arrives this many subcarriers up: its m - offsets[e] meets the first's m."""


def response_of(
    ofdm: Ofdm, width: int, emitters: Sequence[Taps], noise_power: float = 0.0
) -> Response:
    """A tap's change within a segment is left out where it would be lost in `noise_power`."""
    period, segments = ofdm.size + ofdm.prefix, len(ofdm.edges) - 1
    lags = np.concatenate([np.zeros(0, np.int64), *(taps.lags for taps in emitters)])
    origin, last = (int(lags.min()), int(lags.max())) if len(lags) else (0, 0)
    first_tap = np.array([0, *accumulate(len(taps.lags) for taps in emitters)])
    carriers = np.array([taps.carrier for taps in emitters])
    negligible = _NEGLIGIBLE_CHANGE * noise_power
    orders = [orders_needed(taps.knots, taps.gains, negligible) for taps in emitters]
    needed = np.concatenate([lags[:0], *orders])[:, None] > np.arange(ORDERS)
    slots = needed.cumsum().reshape(-1, ORDERS) * needed * segments
    gains = aligned_empty(width // LANES, int(slots.max(initial=0)) + segments, 2, LANES)
    gains[:, :segments] = 0
    for taps, first in zip(emitters, first_tap.tolist(), strict=False):
        starts = column_phasors(taps.carrier, period, width)
        interpolate(taps.knots, taps.gains, starts, slots[first:], gains)
    return Response(
        gains,
        lags - origin,
        slots,
        first_tap,
        np.exp(1j * np.outer(carriers, np.arange(period))).astype(np.complex64),
        origin,
        places(origin, last - origin + period, period),
        np.rint((carriers - carriers[:1]) * ofdm.size / math.tau).astype(np.int64),
    )
