"""What an ordinary OFDM receiver sees: one FFT of each block."""

import math

import numpy as np

from cu_receiver.estimation import spectra
from cu_receiver.estimation.window import Window
from cu_receiver.model.grid import as_complex, places
from cu_receiver.model.phasors import column_phasors
from cu_receiver.support.arrays import Array, Floats


def subcarrier_bins(window: Window, samples: Floats, carrier: float, first_row: int) -> Array:
    """Shaped (M, width), with the carrier taken off and the FFT starting at `first_row`."""
    size, grid = window.waveform.subcarriers, as_complex(samples)
    place = places(first_row, size, window.period).tolist()
    rows = np.array([np.roll(grid[row], -later) for row, later in place])
    rows *= np.exp(-1j * carrier * (first_row + np.arange(size)))[:, None].astype(np.complex64)
    rows *= column_phasors(-carrier, window.period, window.width) / np.float32(math.sqrt(size))
    return spectra.transform(rows.T, size).T
