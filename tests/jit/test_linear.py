"""The small algebra and the working arrays that kernels are built from."""

import numpy as np
import pytest
from numba import njit

from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import LANES, counting, get, put, total
from cu_receiver.jit.linear import eliminate, multiply, order_statistic
from cu_receiver.jit.stack import real_rows, reals
from tests.model.equations import gaussian


@pytest.mark.parametrize("pivots", [2, 5])
def test_elimination_gives_the_solution_and_the_schur_complement(pivots):
    rng = np.random.default_rng(0)
    half, right = gaussian(rng, 5, 9), gaussian(rng, 5, 3)
    matrix, top, rest = half @ half.conj().T, slice(pivots), slice(pivots, None)
    done, solved = np.pad(matrix, (0, 2)), right.copy()
    eliminate.py_func(done, 5, solved, pivots)
    inverse = np.linalg.inv(matrix[top, top])
    assert np.allclose(done[top, top], inverse)
    assert np.allclose(solved[top], inverse @ right[top])
    assert np.allclose(
        done[:5, :5][rest, rest],
        matrix[rest, rest] - matrix[rest, top] @ inverse @ matrix[top, rest],
    )
    assert np.allclose(solved[rest], right[rest] - matrix[rest, top] @ solved[top])


def test_a_product_takes_only_the_part_that_it_needs():
    rng = np.random.default_rng(0)
    left, right, product = gaussian(rng, 6, 6), gaussian(rng, 4, 3), np.empty((2, 3), complex)
    multiply.py_func(left, right, product)
    assert np.allclose(product, left[:2, :4] @ right)


@pytest.mark.parametrize("seed", range(20))
def test_a_rank_is_that_of_the_sorted_values(seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(0, 12, rng.integers(1, 40)).astype(float)
    for rank in range(len(values)):
        assert order_statistic.py_func(values.copy(), rank) == np.sort(values)[rank]


@subroutine
def fill_and_sum(count):
    rows, sums = real_rows((2, count)), reals(count)
    for row in range(count):
        put(rows[1], row, get(rows[1], row) + counting(row))
        sums[row] += total(get(rows[0], row) + get(rows[1], row))
    return sums[count - 1] + rows.ctypes.data % 64


@njit(_nrt=False)
def call_often(count, times):
    last = 0.0
    for _ in range(times):
        last = fill_and_sum(count)
    return last


def test_a_stack_array_starts_as_aligned_zeros_and_is_given_back():
    # Kept, they would take 3 GB of stack.
    assert call_often(400, 100_000) == sum(range(399, 399 + LANES))
