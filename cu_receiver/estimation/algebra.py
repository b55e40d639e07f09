"""Linear algebra for matrices of a few rows, where a call into LAPACK costs more than the work."""

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.jit import allocating_subroutine


@allocating_subroutine
def product(left: Array, right: Array) -> Array:
    out = np.zeros((left.shape[0], right.shape[1]), np.complex128)
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            if left[i, k]:
                for j in range(right.shape[1]):
                    out[i, j] += left[i, k] * right[k, j]
    return out


@allocating_subroutine
def less(left: Array, right: Array) -> Array:
    """left - right, written into `right`."""
    for i in range(left.shape[0]):
        for j in range(left.shape[1]):
            right[i, j] = left[i, j] - right[i, j]
    return right


@allocating_subroutine
def block(matrix: Array, top: int, bottom: int, left: int, right: int) -> Array:
    """A contiguous copy of matrix[top:bottom, left:right]."""
    out = np.zeros((bottom - top, right - left), np.complex128)
    for i in range(bottom - top):
        for j in range(right - left):
            out[i, j] = matrix[top + i, left + j]
    return out


@allocating_subroutine
def inverse(matrix: Array, ridge: float) -> Array:
    """(matrix + ridge I)^-1 by Gauss-Jordan steps. A positive matrix needs no pivoting."""
    size = len(matrix)
    out = block(matrix, 0, size, 0, size)
    for k in range(size):
        out[k, k] += ridge
    for k in range(size):
        pivot = out[k, k]
        scale, out[k, k] = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2)), 1
        for j in range(size):
            out[k, j] *= scale
        for i in range(size):
            if i != k:
                factor, out[i, k] = out[i, k], 0
                for j in range(size):
                    out[i, j] -= factor * out[k, j]
    return out


@allocating_subroutine
def inner(left: Array, right: Array) -> float:
    """The real part of the sum of conj(left) right."""
    total = 0.0
    for i in range(left.shape[0]):
        for j in range(left.shape[1]):
            total += left[i, j].real * right[i, j].real + left[i, j].imag * right[i, j].imag
    return total
