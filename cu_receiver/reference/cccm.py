"""The conjugate cyclic correlation matrices, and the objective J that is made of them.

`blocks` has a row for each received block with its prefix, eq. (7). Block 0 is the first row, and
the blocks before and after the rows are zero.
"""

import numpy as np

from cu_receiver.support.arrays import Array

LAGS = (-1, 0, 1)


def cccm(blocks: Array, alpha: float, r: int) -> Array:
    """Eq. (38)."""
    turns = np.exp(-2j * np.pi * alpha * np.arange(len(blocks)))
    return np.asarray((blocks.T * turns) @ _delayed(blocks, r) / len(blocks))


def objective(blocks: Array, alpha: float) -> float:
    """J(alpha), eq. (39)."""
    return float(sum(np.linalg.norm(cccm(blocks, alpha, r)) ** 2 for r in LAGS))


def objective_on_grid(blocks: Array, points: int) -> Array:
    """J(i / points) for every i, where `points` is over twice the number of blocks.

    On a grid, eq. (38) is an FFT across the blocks. J is a trigonometric polynomial of a degree
    under their number, so a grid of twice that number fixes it, and a finer one is interpolated.
    """
    count = len(blocks)
    coarse = np.zeros(2 ** int(np.ceil(np.log2(2 * count))))
    padded = np.pad(blocks, ((0, len(coarse) - count), (0, 0)))
    for r, copies in ((0, 1), (1, 2)):  # R[-1] is R[1] transposed and turned, of the same norm
        delayed = np.ascontiguousarray(_delayed(padded, r).T)
        for row in np.ascontiguousarray(padded.T):
            entries = np.fft.fft(row * delayed, norm="forward")
            coarse += copies * (np.abs(entries) ** 2).sum(axis=0)
    coefficients = np.fft.rfft(coarse * (len(coarse) / count) ** 2, norm="forward")
    return np.fft.irfft(coefficients[:count], points, norm="forward")


def _delayed(blocks: Array, r: int) -> Array:
    """Row n holds block n - r."""
    return np.pad(blocks, ((1, 1), (0, 0)))[1 - r :][: len(blocks)]
