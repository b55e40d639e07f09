"""What an ordinary OFDM receiver sees: one FFT of each block."""

import math

import numpy as np

from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, aligned_empty, get, load, put, store
from cu_receiver.model.grid import MARGIN, places, prefetch_tile
from cu_receiver.model.ofdm import Ofdm, transform
from cu_receiver.model.phasors import column_phasors
from cu_receiver.support.arrays import Array, Floats


def subcarrier_bins(window: Window, samples: Floats, carrier: float, first_row: int) -> Array:
    """Shaped (M, width), with the carrier taken off and the FFT starting at `first_row`."""
    size = window.waveform.subcarriers
    turn = np.exp(-1j * carrier * (first_row + np.arange(size))) / math.sqrt(size)
    bins = np.empty((size, window.width), np.complex64)
    bins[:, :MARGIN] = bins[:, -MARGIN:] = 0
    _bins(
        window.ofdm, samples, places(first_row, size, window.period), turn.astype(np.complex64),
        column_phasors(-carrier, window.period, window.width), aligned_empty(size, 2, LANES), bins,
    )  # fmt: skip
    return bins


@lean_kernel
def _bins(
    ofdm: Ofdm, grid: Floats, place: Array, turn: Array, starts: Array, body: Floats, bins: Array
) -> None:
    for column in range(MARGIN, len(starts) - MARGIN, LANES):
        prefetch_tile(grid, column)
        for row in range(ofdm.size):
            sample = load(grid, (place[row, 0], column + place[row, 1]))
            put(body, ofdm.reverse[row], turn[row] * sample)
        transform(ofdm.twiddles, body)
        for carrier in range(ofdm.size):
            store(bins, (carrier, column), load(starts, (column,)) * get(body, carrier))
