"""Soft values from the detectors' layout, a column a block, to the user's, a row a block."""

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, load, put, whole_lanes
from cu_receiver.jit.stack import real_rows
from cu_receiver.jit.transposing import from_lanes
from cu_receiver.support.arrays import Array, Floats


def soft_rows(soft: Floats, first_column: int, received: Array) -> Floats:
    """A row for each of `received`, from this column on. A block that was not received is zeros.

    `soft` is shaped (subcarriers, bits per symbol, width).
    """
    by_bit = np.ascontiguousarray(soft, np.float32).reshape(-1, soft.shape[2])
    lead = first_column % LANES
    rows = np.empty((whole_lanes(lead + len(received)), max(LANES, len(by_bit))), np.float32)
    _transpose(by_bit, first_column - lead, rows)
    rows = np.ascontiguousarray(rows[lead : lead + len(received), : len(by_bit)])
    rows[~received] = 0
    return rows


@lean_kernel
def _transpose(by_bit: Floats, first_column: int, rows: Floats) -> None:
    blocks, bits = rows.shape
    tile = real_rows(bits)
    for block in range(0, blocks, LANES):
        for bit in range(len(by_bit)):
            put(tile, bit, load(by_bit, (bit, first_column + block)))
        from_lanes(tile, bits, rows, block * bits, bits)
