"""The layout that every kernel works in: one column for each block period of a window.

A *grid* is planar, shaped (2, P, width): sample n P + p of the window is at row p of column
MARGIN + n. Neighbouring columns make a *tile*, one column to a vector lane. The margins take the
tails of the first and last blocks, so that no kernel needs a case for the edges.
"""

from functools import cache

import numpy as np

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    aligned_empty,
    dot,
    get,
    load,
    pair,
    prefetch,
    put,
    splat,
    store,
    unsigned,
    whole_lanes,
)
from cu_receiver.jit.stack import complex_rows
from cu_receiver.jit.transposing import from_lanes, to_lanes
from cu_receiver.support.arrays import Array, Floats, Samples

MARGIN = 16
ALL_COLUMNS = slice(MARGIN, -MARGIN)


def empty_grid(block_samples: int, width: int) -> Floats:
    """Only its margins are cleared."""
    grid = aligned_empty(2, block_samples, width)
    grid[..., :MARGIN] = grid[..., -MARGIN:] = 0
    return grid


def tiles_around(columns: slice, width: int) -> slice:
    """The whole tiles that hold every block which may start in these columns, whatever its lag."""
    start, stop = columns.start // LANES * LANES - MARGIN, whole_lanes(columns.stop) + MARGIN
    return slice(max(start, MARGIN), min(stop, width - MARGIN))


def to_grid(samples: Samples, block_samples: int) -> Floats:
    """Samples as a grid, with zeros to fill the last tile."""
    if spare := -len(samples) % (LANES * block_samples):
        samples = np.pad(samples, (0, spare))
    grid = empty_grid(block_samples, len(samples) // block_samples + 2 * MARGIN)
    _to_columns(samples.view(np.float32), grid)
    return grid


def in_time_order(grid: Floats) -> Samples:
    """A grid as samples, margins included."""
    samples = np.empty(grid[0].size, np.complex64)
    _from_columns(grid, samples.view(np.float32))
    return samples


def copy_of(array: Floats) -> Floats:
    """A copy that is aligned as the original was."""
    copy = aligned_empty(*array.shape)
    copy[...] = array
    return copy


def as_complex(planar: Floats) -> Array:
    joined = np.empty(planar.shape[1:], np.complex64)
    joined.real, joined.imag = planar
    return joined


def column_power(grid: Floats) -> Floats:
    """The mean power in each column."""
    power = np.empty(grid.shape[2], np.float32)
    _column_power(grid, power)
    return power


@cache
def places(origin: int, span: int, block_samples: int) -> Array:
    """For `span` samples from `origin` on: each one's row, and how many columns later it lies."""
    later, row = np.divmod(origin + np.arange(span), block_samples)
    if np.abs(later).max() > MARGIN:
        raise IndexError(f"lag {origin} lies beyond the grid's margins")  # kernels check no bounds
    return np.stack([row, later], axis=1)


@subroutine
def clear(rows: Floats) -> None:
    for row in range(len(rows)):
        put(rows, row, pair(-0.0, 0))  # plain zeros would become a memset, which starts slowly


@subroutine
def _stretch(grid: Floats, place: Array, start: int) -> tuple[int, int, int]:
    """For the rows from `start` that share a column: their stop, and their offsets in the grid."""
    down = place[unsigned(start), 0] - start
    return min(len(place), grid.shape[1] - down), down, place[unsigned(start), 1]


@subroutine
def fetch(grid: Floats, place: Array, column: int, rows: Floats) -> Lanes:
    """Copy a tile's rows out of the grid, and return their mean power."""
    real = imag = splat(0)  # two sums, so that neither waits for the other
    start = 0
    while start < len(place):
        stop, down, later = _stretch(grid, place, start)
        for row in range(start, stop):
            sample = load(grid, (row + down, column + later))
            put(rows, row, sample)
            real, imag = real + sample.real * sample.real, imag + sample.imag * sample.imag
        start = stop
    return (real + imag) * (1 / len(place))


@subroutine
def prefetch_tile(grid: Floats, column: int) -> None:
    """For any array shaped (planes, rows, width). Two tiles share a cache line, and the work."""
    for plane in range(len(grid)):
        for row in range(column // LANES & 1, grid.shape[1], 2):
            prefetch(grid, (plane, row, column))


@subroutine
def subtract(grid: Floats, place: Array, column: int, rows: Floats) -> None:
    start = 0
    while start < len(place):
        stop, down, later = _stretch(grid, place, start)
        for row in range(start, stop):
            at = (row + down, column + later)
            store(grid, at, load(grid, at) - get(rows, row))
        start = stop


@lean_kernel
def _to_columns(samples: Floats, grid: Floats) -> None:
    rows, parts = complex_rows(grid.shape[1]), 2 * grid.shape[1]
    for column in range(MARGIN, grid.shape[2] - MARGIN, LANES):
        prefetch_tile(grid, column)
        to_lanes(samples, (column - MARGIN) * parts, parts, parts, rows)
        for row in range(len(rows)):
            store(grid, (row, column), get(rows, row))


@lean_kernel
def _from_columns(grid: Floats, samples: Floats) -> None:
    rows, parts = complex_rows(grid.shape[1]), 2 * grid.shape[1]
    for column in range(0, grid.shape[2], LANES):
        prefetch_tile(grid, column)
        for row in range(len(rows)):
            put(rows, row, load(grid, (row, column)))
        from_lanes(rows, parts, samples, column * parts, parts)


@subroutine
def put_in_time_order(grid: Floats, column: int, rows: Floats, series: Floats) -> None:
    """One tile of a grid, into planar samples shaped (2, P width). `rows` is room for a plane."""
    period = grid.shape[1]
    for plane in range(2):
        for row in range(period):
            put(rows, row, load(grid, (plane, row, column)))
        from_lanes(rows, period, series[plane], column * period, period)


@lean_kernel
def _column_power(grid: Floats, power: Floats) -> None:
    rows = grid.shape[1]
    for column in range(0, len(power), LANES):
        energy = splat(0)
        prefetch_tile(grid, column)
        for row in range(rows):
            sample = load(grid, (row, column))
            energy += dot(sample, sample)
        store(power, (column,), energy / rows)
