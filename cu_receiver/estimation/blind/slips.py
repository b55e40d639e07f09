"""Undoing a tracking loop's slips, where steady paths outweigh the scatter.

In a fade, a loop can come out with part of the band inverted, and stay so. The paths say which sign
is right on the whole, though not in every patch, since scatter does outweigh them here and there.
"""

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.support.arrays import Array, Floats

# In blocks of full agreement. A patch that scatter truly inverts disagrees by under half of it.
_SLIP_BLOCKS = 25.0
_DRIFT_BLOCKS = 1024  # the scatter's phase averages out over these, and the prediction's error not


def signs_without_slips(along: Array) -> Floats:
    """+1 or -1 for each symbol, given the response that it implies times the conjugate prediction.

    Both are shaped (subcarriers, blocks), and are scaled so that a right symbol gives about 1.
    """
    # The square shows how the paths' phase drifts from the prediction, whatever the signs are.
    squares = np.concatenate([[0], np.cumsum(np.einsum("mn,mn->n", along, along), dtype=complex)])
    blocks, reach = np.arange(along.shape[1]), _DRIFT_BLOCKS // 2
    near = squares.take(blocks + reach, mode="clip") - squares.take(blocks - reach, mode="clip")
    drift = np.exp(-0.5j * np.unwrap(np.angle(near))).astype(np.complex64)
    signs = np.ascontiguousarray((along * drift).real.T, np.float32)
    _best_signs(signs)
    return signs.T


@lean_kernel
def _best_signs(agreement: Floats) -> None:
    """A two-state Viterbi search along each subcarrier, in place. A row is a block."""
    blocks, carriers = agreement.shape
    limit = np.float32(_SLIP_BLOCKS)
    for block in range(1, blocks):  # the lead of the best run that ends in +1
        for carrier in range(carriers):
            agreement[block, carrier] += min(limit, max(-limit, agreement[block - 1, carrier]))
    for block in range(blocks - 1, -1, -1):
        for carrier in range(carriers):
            later = agreement[block + 1, carrier] if block + 1 < blocks else 0
            agreement[block, carrier] = 1 if agreement[block, carrier] + limit * later >= 0 else -1
