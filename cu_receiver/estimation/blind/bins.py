"""What an ordinary OFDM receiver sees: one FFT of each block."""

import math

import numpy as np

from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, get, load, put, store
from cu_receiver.jit.stack import complex_rows
from cu_receiver.model.grid import MARGIN, places, prefetch_tile
from cu_receiver.model.ofdm import Ofdm, transform
from cu_receiver.model.phasors import column_phasors, phasors
from cu_receiver.support.arrays import Array, Floats


def subcarrier_bins(window: Window, samples: Floats, carrier: float, first_row: int) -> Array:
    """Shaped (M, width), with the carrier taken off and the FFT starting at `first_row`."""
    size = window.waveform.subcarriers
    turn = phasors(-carrier * first_row, -carrier, size)
    bins = np.empty((size, window.width), np.complex64)
    bins[:, :MARGIN] = bins[:, -MARGIN:] = 0
    _bins(window.ofdm, samples, places(first_row, size, window.period), carrier, turn, bins)
    return bins


@lean_kernel
def _bins(ofdm: Ofdm, grid: Floats, place: Array, carrier: float, turn: Array, bins: Array) -> None:
    (_, period, width), body = grid.shape, complex_rows(ofdm.size)
    for column in range(MARGIN, width - MARGIN, LANES):
        prefetch_tile(grid, column)
        for row in range(ofdm.size):
            sample = load(grid, (place[row, 0], column + place[row, 1]))
            put(body, ofdm.reverse[row], turn[row] * sample)
        transform(ofdm.twiddles, body)
        start = column_phasors(-carrier, period, column, width) * (1 / math.sqrt(ofdm.size))
        for subcarrier in range(ofdm.size):
            store(bins, (subcarrier, column), start * get(body, subcarrier))
