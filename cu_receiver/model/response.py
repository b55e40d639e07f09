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
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import LANES, Lanes, aligned_empty, dot, load, pair, put, splat, total
from cu_receiver.model.grid import MARGIN, places
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.model.phasors import column_phasors
from cu_receiver.support.arrays import Array, Floats

ORDERS = 3
_NEGLIGIBLE_CHANGE = 0.002  # of the noise, for each tap; together they cost under 0.05 dB
_STENCIL = 7  # segments that each quadratic is read from


@dataclass(frozen=True, eq=False)
class Taps:
    """One emitter's channel over a window: y(t + lag) = gain(t) exp(j carrier t) x(t).

    Time t is in samples from the window's centre, and `gains` is sampled at the segments' centres.
    """

    carrier: float
    """In radians a sample."""
    lags: Array
    """Rising, and not always consecutive."""
    gains: Array
    """Shaped (lags, segments in the grid)."""

    def distance(self, other: "Taps", segments: Array) -> Array:
        """The power of the difference from taps on the same carrier, in each of these segments."""
        first = min(self.lags[0], other.lags[0])
        apart = np.zeros((max(self.lags[-1], other.lags[-1]) + 1 - first, len(segments)), "c8")
        apart[self.lags - first] = self.gains.take(segments, axis=1)
        apart[other.lags - first] -= other.gains.take(segments, axis=1)
        return np.asarray(np.square(np.abs(apart)).sum(axis=0))


class Response(NamedTuple):
    gains: Floats
    """For each tile, complex lanes in the order tap, segment, power of u."""
    rows: Array
    orders: Array
    """How many powers of u each tap needs. The gains of the others are zero."""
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
    gains = aligned_empty(width // LANES, len(lags) * segments * ORDERS, 2, LANES)
    orders = np.empty(len(lags), np.int64)
    for taps, first in zip(emitters, first_tap, strict=False):
        knots = taps.gains.reshape(len(taps.lags), width, segments).transpose(0, 2, 1)
        starts = column_phasors(taps.carrier, period, width)
        negligible = _NEGLIGIBLE_CHANGE * noise_power
        _interpolate(
            np.ascontiguousarray(knots), starts, _stencil(), negligible, first, orders, gains
        )
    return Response(
        gains,
        lags - origin,
        orders,
        first_tap,
        np.exp(1j * np.outer(carriers, np.arange(period))).astype(np.complex64),
        origin,
        places(origin, last - origin + period, period),
        np.rint((carriers - carriers[:1]) * ofdm.size / math.tau).astype(np.int64),
    )


@cache
def _stencil() -> Floats:
    """Weights that turn neighbouring segments' gains into the best quadratic for the middle one.

    They are a least-squares fit over Dopplers, in radians a segment: close for those of paths, and
    loose for the faster ones of phase noise.
    """
    dopplers, u = np.linspace(-2.8, 2.8, 141), np.linspace(-0.475, 0.475, 20)
    weights = np.where(np.abs(dopplers) <= 0.8, 1, 0.01)
    wanted = np.linalg.pinv(np.vander(u, ORDERS, True)) @ np.exp(1j * np.outer(u, dopplers))
    knots = np.exp(1j * np.outer(np.arange(_STENCIL) - _STENCIL // 2, dopplers))
    stencil = (wanted * weights) @ np.linalg.pinv(knots * weights)
    return np.ascontiguousarray(stencil.real, np.float32)


@subroutine
def _quadratic(
    knots: Array, stencil: Floats, tap: int, first_later: int, first_row: int, column: int
) -> tuple[Lanes, Lanes, Lanes]:
    mean = slope = curve = pair(0, 0)
    later, row = first_later, first_row
    for point in range(_STENCIL):
        knot = load(knots, (tap, row, column + later))
        mean += stencil[0, point] * knot
        slope += stencil[1, point] * knot
        curve += stencil[2, point] * knot
        later, row = (later + 1, 0) if row + 1 == knots.shape[1] else (later, row + 1)
    return mean, slope, curve


@subroutine
def _orders_needed(knots: Array, stencil: Floats, tap: int, negligible: float) -> int:
    """From a few tiles. Over a segment, u has a variance of 1/12 and its square one of 1/180."""
    later, row = divmod(-(_STENCIL // 2), knots.shape[1])
    slopes = curves = splat(0)
    columns = range(MARGIN, knots.shape[2] - MARGIN, LANES * (1 + knots.shape[2] // 256))
    for column in columns:
        _, slope, curve = _quadratic(knots, stencil, tap, later, row, column)
        slopes, curves = slopes + dot(slope, slope), curves + dot(curve, curve)
    if total(curves) >= 180 * negligible * LANES * len(columns):
        return 3
    return 2 if total(slopes) >= 12 * negligible * LANES * len(columns) else 1


@lean_kernel
def _interpolate(
    knots: Array, starts: Array, stencil: Floats, negligible: float, first: int, orders: Array,
    gains: Floats,
) -> None:  # fmt: skip
    taps, segments, width = knots.shape
    for tap in range(taps):
        order = orders[first + tap] = _orders_needed(knots, stencil, tap, negligible)
        for segment in range(segments):
            at = ((first + tap) * segments + segment) * ORDERS
            later, row = divmod(segment - _STENCIL // 2, segments)
            for column in range(MARGIN, width - MARGIN, LANES):
                mean, slope, curve = load(knots, (tap, segment, column)), pair(0, 0), pair(0, 0)
                if order > 1:
                    mean, slope, curve = _quadratic(knots, stencil, tap, later, row, column)
                if order == 2:
                    mean, curve = mean + curve * (1 / 12), pair(0, 0)
                start, tile = load(starts, (column,)), gains[column // LANES]
                put(tile, at, start * mean)
                put(tile, at + 1, start * slope)
                put(tile, at + 2, start * curve)
