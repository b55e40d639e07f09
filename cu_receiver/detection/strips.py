"""The dense algebra of Algorithm 1, for one block at a time.

A matrix is stored in *strips* of columns, shaped (strips, rows, STRIP), so that every address is a
constant step from the last. A strip's row is two real vectors, held as the parts of one complex.
"""

import numpy as np

from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    absolute,
    counting,
    find,
    larger,
    least,
    load,
    pair,
    root,
    smaller,
    splat,
    store,
    unsigned,
)
from cu_receiver.jit.stack import floats
from cu_receiver.support.arrays import Floats

STRIP = 2 * LANES
_PANEL = 4  # pivots that are swept at once, which spares three passes over the matrix in four


@subroutine
def row_of(strip: Floats, row: int) -> Lanes:
    return pair(load(strip, (row, 0)), load(strip, (row, LANES)))


@subroutine
def set_row(strip: Floats, row: int, both: Lanes) -> None:
    store(strip, (row, 0), both.real)
    store(strip, (row, LANES), both.imag)


@subroutine
def times(a: Lanes, b: Lanes) -> Lanes:
    return pair(a.real * b.real, a.imag * b.imag)


@subroutine
def unit_row(strip: int, column: int) -> Lanes:
    """One strip of the row that is 1 in this column, and else 0."""
    apart = counting(strip * STRIP - column)
    return pair(larger(0, 1 - absolute(apart)), larger(0, 1 - absolute(apart + LANES)))


@subroutine
def least_column(vector: Floats) -> int:
    """Of one row in strips. It takes no branch, as none could be foreseen."""
    lowest = splat(np.inf)
    for strip in range(len(vector)):
        lowest = smaller(lowest, smaller(row_of(vector, strip).real, row_of(vector, strip).imag))
    wanted, best = least(lowest), 0
    for strip in range(len(vector) - 1, -1, -1):
        low = find(row_of(vector, strip).real, wanted)
        lane = low + low // LANES * find(row_of(vector, strip).imag, wanted)
        best += (1 - lane // STRIP) * (strip * STRIP + lane - best)
    return best


@subroutine
def write_scaled_gram(channel: Floats, scale: Floats, matrix: Floats) -> None:
    """H^T H + I with a unit diagonal, which keeps a 30 dB jammer within float32.

    The columns of `channel` are left multiplied by the `scale` that this takes.
    """
    strips, rows, _ = channel.shape
    for strip in range(strips):
        own, energy = channel[strip], pair(1, 1)
        for row in range(rows):
            energy += times(row_of(own, row), row_of(own, row))
        set_row(scale, strip, pair(1 / root(energy.real), 1 / root(energy.imag)))
        for row in range(rows):
            set_row(own, row, times(row_of(scale, strip), row_of(own, row)))
        for i in range(0, (strip + 1) * STRIP, 4):
            other, at = channel[i // STRIP], unsigned(i % STRIP)
            a = b = c = d = pair(0, 0)  # eight sums at once keep the multipliers busy
            for row in range(rows):
                both, four = row_of(own, row), other[unsigned(row), at:]
                a, b = a + four[0] * both, b + four[1] * both
                c, d = c + four[2] * both, d + four[3] * both
            set_row(matrix[strip], i, a)
            set_row(matrix[strip], i + 1, b)
            set_row(matrix[strip], i + 2, c)
            set_row(matrix[strip], i + 3, d)
        for lane in range(STRIP):
            i = unsigned(strip * STRIP + lane)
            matrix[strip, i, lane] = 1
            for earlier in range(strip):
                for j in range(STRIP):
                    matrix[earlier, i, j] = matrix[strip, unsigned(earlier * STRIP + j), lane]


@subroutine
def invert_negated(matrix: Floats, scale: Floats) -> None:
    """That matrix becomes minus its inverse, by symmetric Gauss-Jordan sweeps.

    With 1 taken off its pivot, a sweep is one outer product, but for 2 on the diagonal.
    """
    strips, count, _ = matrix.shape
    panel, shares = floats((strips, _PANEL, STRIP)), floats((strips, _PANEL, STRIP))
    for first in range(0, count, _PANEL):
        own = unsigned(first // STRIP)
        for k in range(_PANEL):
            lane = unsigned((first + k) % STRIP)
            for strip in range(strips):
                row = row_of(matrix[strip], first + k)
                for j in range(k):
                    row -= panel[own, j, lane] * row_of(shares[strip], j)
                set_row(panel[strip], k, row)
            pivot = max(panel[own, k, lane], np.float32(0.5) * scale[own, lane] * scale[own, lane])
            for strip in range(strips):
                row = row_of(panel[strip], k) - unit_row(strip, first + k)
                set_row(panel[strip], k, row)
                set_row(shares[strip], k, row * (np.float32(1) / pivot))
        for strip in range(strips):
            rows, ours = matrix[strip], shares[strip]
            a, b, c, d = row_of(ours, 0), row_of(ours, 1), row_of(ours, 2), row_of(ours, 3)
            for other in range(strips):
                v = panel[other]
                for at in range(STRIP):
                    row = row_of(rows, other * STRIP + at) - v[0, at] * a - v[1, at] * b
                    set_row(rows, other * STRIP + at, row - v[2, at] * c - v[3, at] * d)
    for strip in range(strips):
        for at in range(STRIP):
            matrix[strip, unsigned(strip * STRIP + at), at] -= np.float32(2)
