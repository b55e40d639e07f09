"""Sending blocks through a `Response`, the matched filter, and the correlation that fits taps."""

import numpy as np

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    aligned_empty,
    conj,
    get,
    load,
    pair,
    pair_sums,
    put,
    store,
)
from cu_receiver.model.grid import MARGIN, clear, fetch, places, prefetch_tile, subtract
from cu_receiver.model.knots import Knots
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.model.phasors import column_phasors
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats


def subtract_arrival(
    ofdm: Ofdm, response: Response, emitter: int, sent: Floats, grid: Floats,
    columns: slice = slice(MARGIN, -MARGIN),
) -> None:  # fmt: skip
    """Take out of `grid` what arrives when the emitter sends these whole tiles of `sent`."""
    blocks, air = (aligned_empty(rows, 2, LANES) for rows in (sent.shape[1], len(response.place)))
    start, stop, _ = columns.indices(grid.shape[2])
    _subtract_arrival(ofdm, response, emitter, sent, start, stop, blocks, air, grid)


def correlate(
    ofdm: Ofdm, sent: Floats, carrier: float, lags: Array, grid: Floats, knots: Knots,
    weights: Floats | None = None,
) -> Array:  # fmt: skip
    """Each knot's mean of conj(sent exp(j carrier t)) grid(t + lag), shaped as `Taps.gains`.

    Where a knot has several columns, the mean is taken with these weights for them.
    """
    _, period, width = grid.shape
    place = places(int(lags[0]), int(lags[-1] - lags[0]) + period, period)
    turn = np.exp(1j * carrier * np.arange(period)).astype(np.complex64)
    blocks, air = (aligned_empty(rows, 2, LANES) for rows in (period, len(place)))
    starts, columns = column_phasors(-carrier, period, width), knots.stride // knots.segments or 1
    if columns > 1:
        shares = (np.ones(width, np.float32) if weights is None else weights).reshape(-1, columns)
        starts *= (shares / (shares @ np.ones((columns, 1), np.float32) + 1e-30)).ravel()
    edges = ofdm.edges if knots.stride == 1 else np.array([0, period])
    means = np.empty((len(lags), len(edges) - 1, knots.size // (len(edges) - 1)), np.complex64)
    first = knots.lead + MARGIN // columns
    means[..., :first] = means[..., first + (width - 2 * MARGIN) // columns :] = 0
    room = (blocks, air, aligned_empty(len(lags) + 1, 2, LANES))
    _correlate(sent, turn, starts, lags - lags[0], place, grid, edges, columns, first, *room, means)
    return means.transpose(0, 2, 1).reshape(len(lags), -1)


@subroutine
def _apply(
    ofdm: Ofdm, response: Response, emitter: int, column: int, adjoint: bool, source: Floats,
    sums: Floats,
) -> None:  # fmt: skip
    """Each order has a loop of its own, since most taps need half the arithmetic or less."""
    gains, segments = response.gains[column // LANES], len(ofdm.edges) - 1
    for tap in range(response.first_tap[emitter], response.first_tap[emitter + 1]):
        read = response.rows[tap] * adjoint
        write = response.rows[tap] - read
        means, slopes, curves = (
            response.slots[tap, 0],
            response.slots[tap, 1],
            response.slots[tap, 2],
        )
        for segment in range(segments):
            start, stop = ofdm.edges[segment], ofdm.edges[segment + 1]
            mean = _turned(get(gains, means + segment), adjoint)
            if not slopes:
                for sample in range(start, stop):
                    _add(sums, write + sample, mean, get(source, read + sample))
                continue
            slope = _turned(get(gains, slopes + segment), adjoint)
            if not curves:
                for sample in range(start, stop):
                    gain = mean + ofdm.ramp[np.uint64(sample)] * slope
                    _add(sums, write + sample, gain, get(source, read + sample))
                continue
            curve = _turned(get(gains, curves + segment), adjoint)
            for sample in range(start, stop):
                u = ofdm.ramp[np.uint64(sample)]
                _add(
                    sums, write + sample, mean + u * (slope + u * curve), get(source, read + sample)
                )


@subroutine
def _turned(gain: Lanes, adjoint: bool) -> Lanes:
    return conj(gain) if adjoint else gain


@subroutine
def _add(sums: Floats, row: int, gain: Lanes, value: Lanes) -> None:
    put(sums, row, get(sums, row) + gain * value)


@subroutine
def propagate(
    ofdm: Ofdm, response: Response, emitter: int, column: int, blocks: Floats, air: Floats
) -> None:
    """Add to `air` what arrives of one tile's blocks, which are already on their carrier."""
    _apply(ofdm, response, emitter, column, False, blocks, air)


@subroutine
def match(
    ofdm: Ofdm, response: Response, emitter: int, column: int, air: Floats, blocks: Floats
) -> None:
    """The adjoint of `propagate`: from `air` back to `blocks`."""
    clear(blocks)
    _apply(ofdm, response, emitter, column, True, air, blocks)


@lean_kernel
def _subtract_arrival(
    ofdm: Ofdm, response: Response, emitter: int, sent: Floats, start: int, stop: int,
    blocks: Floats, air: Floats, grid: Floats,
) -> None:  # fmt: skip
    for column in range(start, stop, LANES):
        prefetch_tile(sent, column)
        prefetch_tile(grid, column)
        for sample in range(len(blocks)):
            put(blocks, sample, response.turn[emitter, sample] * load(sent, (sample, column)))
        clear(air)
        propagate(ofdm, response, emitter, column, blocks, air)
        subtract(grid, response.place, column, air)


@subroutine
def _products(
    blocks: Floats, air: Floats, rows: Array, start: int, stop: int, sums: Floats
) -> None:
    """Two taps at once, each as two sums, so that no multiplication waits for another."""
    for tap in range(0, len(rows), 2):
        near, far = rows[tap], rows[min(tap + 1, len(rows) - 1)]
        a = b = c = d = pair(0, 0)
        for sample in range(start, stop):
            pilot, one, two = get(blocks, sample), get(air, near + sample), get(air, far + sample)
            a, b = a + pilot.real * one, b + pilot.imag * one
            c, d = c + pilot.real * two, d + pilot.imag * two
        put(sums, tap, pair(a.real - b.imag, a.imag + b.real))
        put(sums, tap + 1, pair(c.real - d.imag, c.imag + d.real))


@lean_kernel
def _correlate(
    sent: Floats, turn: Array, starts: Array, rows: Array, place: Array, grid: Floats, edges: Array,
    columns: int, first: int, blocks: Floats, air: Floats, sums: Floats, means: Array,
) -> None:  # fmt: skip
    """Each knot has this many `columns`, and the first tile's are from knot `first` on."""
    for column in range(MARGIN, grid.shape[2] - MARGIN, LANES):
        prefetch_tile(sent, column)
        prefetch_tile(grid, column)
        for sample in range(len(blocks)):
            put(blocks, sample, conj(turn[sample] * load(sent, (sample, column))))
        fetch(grid, place, column, air)
        knot = first + (column - MARGIN) // columns
        for segment in range(len(edges) - 1):
            start, stop = edges[segment], edges[segment + 1]
            share = load(starts, (column,)) * (1 / (stop - start))
            _products(blocks, air, rows, start, stop, sums)
            for tap in range(len(rows)):
                # Lanes past the tile's own knots hold zeros, which the next tile overwrites.
                store(means, (tap, segment, knot), _in_groups(share * get(sums, tap), columns))


@subroutine
def _in_groups(values: Lanes, columns: int) -> Lanes:
    while columns > 1:
        values, columns = pair(pair_sums(values.real), pair_sums(values.imag)), columns // 2
    return values
