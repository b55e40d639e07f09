"""Symmetric matrices for Algorithm 1: one in each lane, so that a tile's blocks go in step.

Only the lower triangle is kept, which halves the arithmetic and fits the first cache. Every change
to it is a sum of RANK outer products, which spares three passes over it in four.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    get,
    larger,
    pick,
    put,
    splat,
    unsigned,
)
from cu_receiver.jit.stack import indices
from cu_receiver.support.arrays import Array, Floats

RANK = 4


class Symmetric(NamedTuple):
    entries: Floats
    """Rows of lanes. The matrix's rows lie in pairs, which are interleaved."""
    places: Array
    """Where each entry of the whole square lies among them."""
    left: Floats
    right: Floats
    """The factors of the outer products that are still to be added, shaped (RANK, size, LANES)."""

    @staticmethod
    def zeros(size: int) -> "Symmetric":
        left, right = aligned_zeros(2, RANK, size, LANES)
        return Symmetric(aligned_zeros(size * (size + 2) // 2, LANES), _places(size), left, right)


@lru_cache(maxsize=4)
def _places(size: int) -> Array:
    row, column = np.indices((size, size), np.uint32, sparse=True)
    lower = row // 2 * (row // 2 + 1) * 2 + row % 2 + 2 * column
    return np.where(row >= column, lower, lower.T)


@subroutine
def set_identity(matrix: Symmetric) -> None:
    for at in range(len(matrix.entries)):
        put(matrix.entries, at, splat(0))
    for i in range(len(matrix.places)):
        put(matrix.entries, matrix.places[i, i], splat(1))


@subroutine
def _factors(panel: Floats, i: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return get(panel[0], i), get(panel[1], i), get(panel[2], i), get(panel[3], i)


@subroutine
def add_products(entries: Floats, left: Floats, right: Floats) -> None:
    """Add left^T right. Two rows at once share their loads."""
    at = 0
    for i in range(0, left.shape[1], 2):
        upper, lower = _factors(left, i), _factors(left, i + 1)
        for j in range(i + 2):
            a, b, c, d = _factors(right, j)
            first = get(entries, at) + upper[0] * a + upper[1] * b + upper[2] * c + upper[3] * d
            second = get(entries, at + 1) + lower[0] * a + lower[1] * b + lower[2] * c
            put(entries, at, first)
            put(entries, at + 1, second + lower[3] * d)
            at += 2


@subroutine
def write_rows(matrix: Symmetric, rows: Array, out: Floats) -> None:
    """For each lane, the row of its matrix that `rows` names, but for the waiting products."""
    places = indices(LANES)
    for i in range(len(out)):
        for lane in range(LANES):
            places[lane] = matrix.places[rows[lane], unsigned(i)]
        put(out, i, pick(matrix.entries, places))


@subroutine
def still_to_add(matrix: Symmetric, factors: tuple[Lanes, Lanes, Lanes], i: int) -> Lanes:
    """What the waiting products add to entry i of the row that has these `left` factors."""
    right = matrix.right
    a, b, c = factors
    return a * get(right[0], i) + b * get(right[1], i) + c * get(right[2], i)


@subroutine
def solve_and_invert(matrix: Symmetric, vector: Floats) -> None:
    """By the sweep operator: `vector` becomes the solution, and the matrix minus its inverse.

    The matrix must be the identity plus a Gram matrix.
    """
    entries, left, right = matrix.entries, matrix.left, matrix.right
    for pivot in range(len(vector)):
        waiting, places = pivot & (RANK - 1), matrix.places[pivot]
        a, b, c, _ = _factors(left, pivot)
        factors = (a * (waiting > 0), b * (waiting > 1), c * (waiting > 2))
        diagonal = get(entries, places[pivot]) + still_to_add(matrix, factors, pivot)
        inverse = 1 / larger(0.5, diagonal)  # it is 1 at least, but for rounding
        solution = inverse * get(vector, pivot)
        for i in range(len(vector)):
            entry = get(entries, places[i]) + still_to_add(matrix, factors, i)
            put(entries, places[i], splat(0))
            put(left[unsigned(waiting)], i, entry)
            put(right[unsigned(waiting)], i, entry * (0 - inverse))
            put(vector, i, get(vector, i) - entry * solution)
        # The pivot's row is cleared, and this one product then writes it anew.
        for k in range(waiting + 1):
            put(left[k], pivot, splat(-1.0 * (k == waiting)))
            put(right[k], pivot, inverse * (k == waiting))
        put(vector, pivot, solution)
        if waiting == RANK - 1:
            add_products(entries, left, right)
