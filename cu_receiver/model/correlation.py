"""The correlation of a grid with what an emitter sent, at each lag and knot. It fits the taps."""

import numpy as np

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    conj,
    get,
    load,
    pair,
    pair_sums,
    put,
    store,
    unsigned,
)
from cu_receiver.jit.stack import complex_rows, floats
from cu_receiver.model.grid import MARGIN, fetch, places, prefetch_tile
from cu_receiver.model.knots import Knots
from cu_receiver.model.phasors import column_phasors, phasors
from cu_receiver.model.segments import segments_of
from cu_receiver.support.arrays import Array, Floats


def correlate(
    sent: Floats, carrier: float, lags: Array, grid: Floats, knots: Knots,
    weights: Floats | None = None,
) -> Array:  # fmt: skip
    """Each knot's mean of conj(sent exp(j carrier t)) grid(t + lag), shaped as `Taps.gains`.

    Where a knot has several columns, the mean is taken with these weights for them.
    """
    _, period, width = grid.shape
    place = places(int(lags[0]), int(lags[-1] - lags[0]) + period, period)
    columns = knots.stride // knots.segments or 1
    if weights is None or columns == 1:
        weights = np.ones(width, np.float32)
    edges = segments_of(period, knots.segments if knots.stride == 1 else 1).edges
    means = np.zeros((len(lags), len(edges) - 1, knots.size // (len(edges) - 1)), np.complex64)
    _correlate(
        sent, carrier, phasors(0, carrier, period), lags - lags[0], place, grid, weights, edges,
        columns, knots.lead + MARGIN // columns, means,
    )  # fmt: skip
    return means.transpose(0, 2, 1).reshape(len(lags), -1)


@subroutine
def _products(
    blocks: Floats, air: Floats, row: int, start: int, stop: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Four consecutive lags at once, so that no multiplication waits for another."""
    a = b = c = d = pair(0, 0)
    for sample in range(start, stop):
        pilot, at = get(blocks, sample), row + sample
        a, b = a + pilot * get(air, at), b + pilot * get(air, at + 1)
        c, d = c + pilot * get(air, at + 2), d + pilot * get(air, at + 3)
    return a, b, c, d


@subroutine
def in_groups(values: Lanes, columns: int) -> Lanes:
    """The sums of each so many lanes, and then zeros."""
    while columns > 1:
        values, columns = pair(pair_sums(values.real), pair_sums(values.imag)), columns // 2
    return values


@lean_kernel
def _correlate(
    sent: Floats, carrier: float, turn: Array, rows: Array, place: Array, grid: Floats,
    weights: Floats, edges: Array, columns: int, first: int, means: Array,
) -> None:  # fmt: skip
    """Each knot has this many `columns`, and the first tile's are from knot `first` on."""
    _, period, width = grid.shape
    blocks, air, sums = complex_rows(period), complex_rows(len(place) + 3), complex_rows(4)
    totals = floats(LANES)
    for column in range(MARGIN, width - MARGIN, LANES):
        prefetch_tile(sent, column)
        prefetch_tile(grid, column)
        for sample in range(period):
            put(blocks, sample, conj(turn[sample] * load(sent, (sample, column))))
        fetch(grid, place, column, air)
        for group in range(0, LANES, columns):  # each knot's total weight, in all of its lanes
            weight = np.float32(1e-30)
            for lane in range(group, group + columns):
                weight += weights[unsigned(column + lane)]
            for lane in range(group, group + columns):
                totals[unsigned(lane)] = weight
        share = load(weights, (column,)) / load(totals, (0,))
        phasor = column_phasors(-carrier, period, column, width)
        knot = first + (column - MARGIN) // columns
        for segment in range(len(edges) - 1):
            start, stop, row = edges[segment], edges[segment + 1], -4
            scale = phasor * (share * (1 / (stop - start)))
            for tap in range(len(rows)):
                if rows[tap] >= row + 4:
                    row = rows[tap]
                    a, b, c, d = _products(blocks, air, row, start, stop)
                    put(sums, 0, a)
                    put(sums, 1, b)
                    put(sums, 2, c)
                    put(sums, 3, d)
                # Lanes past the tile's own knots hold zeros, which the next tile overwrites.
                mean = in_groups(scale * get(sums, rows[tap] - row), columns)
                store(means, (tap, segment, knot), mean)
