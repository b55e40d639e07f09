"""From a tap's gains at its knots to a quadratic in each segment, laid out for the kernels."""

from functools import cache

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, get, load, pair, prefetch, put, unsigned
from cu_receiver.jit.linear import squared
from cu_receiver.model.grid import MARGIN
from cu_receiver.model.knots import REACH, Knots, lagrange_weights
from cu_receiver.model.phasors import column_phasors
from cu_receiver.support.arrays import Array, Floats

ORDERS = 3
"""The powers of u, the time from a segment's centre in segments: 1, u and u^2."""

_STENCIL = 7  # segments that each quadratic is read from, where each has a knot
_TIMES = np.linspace(-0.475, 0.475, 20)
_TO_QUADRATIC = np.linalg.pinv(np.vander(_TIMES, ORDERS, True))


def assign_slots(
    knots: Knots, gains: Array, negligible: float, first_slot: int, slots: Array, power: Array
) -> int:
    """Write `Response.slots` and a rough `power` for these taps, and return the next free slot.

    A tap gets the powers of u that it needs, if it may lose no more power than `negligible`.
    """
    inside = knots.nearest(MARGIN)
    return _assign(
        gains, inside, knots.stride, knots.segments, float(negligible), first_slot, slots, power
    )


def interpolate(knots: Knots, gains: Array, carrier: float, slots: Array, tiles: Floats) -> None:
    """Write `Response.gains` for these taps."""
    if knots.stride > 1:
        weights = _sparse_weights(knots.segments, knots.stride)
        _from_sparse(gains, carrier, knots.period, weights, slots, tiles)
        return
    by_segment = gains.reshape(len(gains), knots.width, knots.segments).transpose(0, 2, 1)
    _from_finest(np.ascontiguousarray(by_segment), carrier, knots.period, _stencil(), slots, tiles)


@cache
def _stencil() -> Floats:
    """Weights that turn neighbouring segments' gains into the best quadratic for the middle one.

    They are a least-squares fit over Dopplers, in radians a segment: close for those of paths, and
    loose for the faster ones of phase noise.
    """
    dopplers = np.linspace(-2.8, 2.8, 141)
    weights = np.where(np.abs(dopplers) <= 0.8, 1, 0.01)
    wanted = _TO_QUADRATIC @ np.exp(1j * np.outer(_TIMES, dopplers))
    knots = np.exp(1j * np.outer(np.arange(_STENCIL) - _STENCIL // 2, dopplers))
    stencil = ((wanted * weights) @ np.linalg.pinv(knots * weights)).real
    return np.ascontiguousarray(_with_mean(stencil), np.float32)


@cache
def _sparse_weights(segments: int, stride: int) -> Floats:
    """The same for sparse knots, shaped (segments, ORDERS + 1, knots, LANES)."""
    at_times = lagrange_weights(segments, stride, tuple(_TIMES.tolist()))
    weights = _with_mean(np.tensordot(_TO_QUADRATIC, at_times, 1))
    by_lane = weights.reshape(ORDERS + 1, LANES, segments, -1)
    return np.ascontiguousarray(by_lane.transpose(2, 0, 3, 1), np.float32)


def _with_mean(quadratic: Array) -> Array:
    """With a last row for the segment's mean, which is the constant of a tap that has no curve."""
    return np.concatenate([quadratic, quadratic[:1] + quadratic[2:] / 12])


@lean_kernel
def _assign(
    gains: Array, first: int, stride: int, segments: int, negligible: float, slot: int,
    slots: Array, power: Array,
) -> int:  # fmt: skip
    """From a few knots. Over a segment, u has a variance of 1/12 and its square one of 1/180."""
    knots = range(first, gains.shape[1] - first, 1 + gains.shape[1] // 37)
    for tap in range(len(gains)):
        slopes = curves = 0.0
        for knot in knots:
            before, at, after = gains[tap, knot - 1], gains[tap, knot], gains[tap, knot + 1]
            power[tap] += squared(at) / len(knots)
            slopes += squared(after - at)
            curves += squared(after + before - at - at)
        least = negligible * len(knots) * stride * stride
        orders = 3 if curves >= 4 * 180 * least * stride * stride else 1 + (slopes >= 12 * least)
        for order in range(orders):
            slots[tap, order] = slot
            slot += segments
    return slot


@lean_kernel
def _from_finest(
    gains: Array, carrier: float, period: int, stencil: Floats, slots: Array, tiles: Floats
) -> None:
    taps, segments, width = gains.shape
    for column in range(MARGIN, width - MARGIN, LANES):
        start, tile = column_phasors(carrier, period, column, width), tiles[column // LANES]
        for segment in range(segments):
            first_later, first_row = divmod(segment - _STENCIL // 2, segments)
            for tap in range(taps):
                prefetch(gains, (tap, segment, column))
                if not slots[tap, 1]:
                    put(tile, slots[tap, 0] + segment, start * load(gains, (tap, segment, column)))
                    continue
                constant = slope = curve = pair(0, 0)
                later, row, lowest = first_later, first_row, 0 if slots[tap, 2] else ORDERS
                for point in range(_STENCIL):
                    gain = load(gains, (tap, row, column + later))
                    constant += stencil[lowest, point] * gain
                    slope += stencil[1, point] * gain
                    curve += stencil[2, point] * gain
                    later, row = (later + 1, 0) if row + 1 == segments else (later, row + 1)
                put(tile, slots[tap, 0] + segment, start * constant)
                put(tile, slots[tap, 1] + segment, start * slope)
                if slots[tap, 2]:
                    put(tile, slots[tap, 2] + segment, start * curve)


@lean_kernel
def _from_sparse(
    gains: Array, carrier: float, period: int, weights: Floats, slots: Array, tiles: Floats
) -> None:
    (segments, _, near, _), width = weights.shape, len(tiles) * LANES
    for column in range(MARGIN, width - MARGIN, LANES):
        start, tile = column_phasors(carrier, period, column, width), tiles[column // LANES]
        first = column // LANES * (near - 2 * REACH)
        for tap in range(len(gains)):
            for order in range(ORDERS):
                for segment in range(segments if slots[tap, order] else 0):
                    table = weights[segment, order if order or slots[tap, 2] else ORDERS]
                    # A fixed count is unrolled, and two sums do not wait for each other.
                    even = odd = pair(0, 0)
                    for knot in range(0, 2 * REACH, 2):
                        even += get(table, knot) * gains[tap, unsigned(first + knot)]
                        odd += get(table, knot + 1) * gains[tap, unsigned(first + knot + 1)]
                    for knot in range(2 * REACH, near):
                        even += get(table, knot) * gains[tap, unsigned(first + knot)]
                    put(tile, slots[tap, order] + segment, start * (even + odd))
