"""Soft values from the detectors' layout, a column a block, to the user's, a row a block."""

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, gather, splat, store
from cu_receiver.support.arrays import Array, Floats


def soft_rows(soft: Floats, first_column: int, received: Array) -> Floats:
    """A row for each of `received`, from this column on. A block that was not received is zeros.

    `soft` is shaped (subcarriers, bits per symbol, width).
    """
    by_bit = np.ascontiguousarray(soft, np.float32).reshape(-1, soft.shape[2])
    rows = np.empty((len(received), len(by_bit)), np.float32)
    _transpose(by_bit, first_column, received, rows)
    return rows


@lean_kernel
def _transpose(by_bit: Floats, first_column: int, received: Array, rows: Floats) -> None:
    """It stores whole vectors, and so takes half of numpy's time."""
    bits, width = by_bit.shape
    whole = bits - bits % LANES
    for block in range(len(rows)):
        column = first_column + block
        for bit in range(0, whole, LANES):
            values = gather(by_bit, bit * width + column, width) if received[block] else splat(0)
            store(rows, (block, bit), values)
        for bit in range(whole, bits):
            rows[block, bit] = by_bit[bit, column] if received[block] else 0
