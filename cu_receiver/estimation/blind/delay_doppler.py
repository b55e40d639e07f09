"""The delay-Doppler plane of any values that are known for each subcarrier and block."""

import math

import numpy as np

from cu_receiver.estimation import spectra
from cu_receiver.estimation.window import Window
from cu_receiver.model.grid import MARGIN
from cu_receiver.support import fourier
from cu_receiver.support.arrays import Array


class DelayDoppler:
    """The rows of `values` lie at so many `cycles` a sample. The `delays` are evenly spaced."""

    def __init__(self, window: Window, values: Array, cycles: Array, delays: Array) -> None:
        self._window, self._cycles, self._delays = window, cycles, delays
        self._tapered = values * (window.taper / (window.taper.sum() * len(cycles)))
        series = np.exp(1j * math.tau * np.outer(delays, cycles)).astype("c8") @ self._tapered
        self.heights = np.abs(fourier.transform(series[:, MARGIN:-MARGIN], 2 * window.columns))
        """A row for each delay."""
        self.threshold = spectra.threshold(self.heights.size) * spectra.noise_floor(self.heights)
        """Noise alone stays under this."""

    def peak_at(self, row: int, index: int) -> tuple[float, float, complex]:
        """Between the cells: its radians a sample, its delay, and its gain in the middle column."""
        window, delays = self._window, self._delays
        radians = math.tau * spectra.peak_cycles(self.heights[row], index)
        steps = spectra.peak_cycles(self.heights[:, index], row) % 1 * len(delays)
        delay = float(delays[0] + steps * (delays[1] - delays[0]))
        across = np.exp(1j * math.tau * delay * self._cycles)
        along = np.exp(-1j * radians * (np.arange(window.width) - window.width // 2))
        return radians / window.period, delay, complex(across @ self._tapered @ along)
