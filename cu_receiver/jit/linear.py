"""Small dense algebra for kernels, whose matrices are too small to repay a call to LAPACK."""

from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import Lanes, total
from cu_receiver.support.arrays import Array


@subroutine
def squared(value: complex) -> float:
    """The square of its magnitude."""
    return value.real * value.real + value.imag * value.imag


@subroutine
def complex_total(lanes: Lanes) -> complex:
    return complex(total(lanes.real), total(lanes.imag))


@subroutine
def order_statistic(values: Array, rank: int) -> float:
    """The value that would be at this index if they were sorted. It reorders them."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j], i, j = values[j], values[i], i + 1, j - 1
        low, high = i if j < rank else low, j if rank < i else high
    return float(values[rank])


@subroutine
def eliminate(matrix: Array, size: int, right: Array, pivots: int) -> None:
    """Gauss-Jordan steps on the first so many unknowns of matrix @ x = right, in place.

    With all `size` of them, `matrix` becomes its inverse and `right` becomes x. With fewer, the
    other rows hold the Schur complement and its own right side. The matrix is Hermitian and
    positive, and so needs no pivoting.
    """
    for k in range(pivots):
        scale, matrix[k, k] = 1 / matrix[k, k].real, 1
        for j in range(size):
            matrix[k, j] *= scale
        for j in range(right.shape[1]):
            right[k, j] *= scale
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
                for j in range(right.shape[1]):
                    right[i, j] -= factor * right[k, j]


@subroutine
def multiply(left: Array, right: Array, product: Array) -> None:
    """product = left @ right, where `left` may be larger than that needs."""
    for i in range(len(product)):
        for j in range(product.shape[1]):
            term = 0j
            for k in range(len(right)):
                term += left[i, k] * right[k, j]
            product[i, j] = term
