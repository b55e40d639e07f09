"""The peaks of the conjugate cyclic correlation: one for each path and each pair of paths.

Real symbols make a block conjugate-symmetric about the middle of its body, and again about the
start of it, as far as the prefix reaches. So the products of samples mirrored about those points
have a mean, which turns at the sum of two paths' Dopplers. Summed over a block they are one
anti-diagonal of the paper's CCCM, eq. (38), and their FFT across blocks is a delay-Doppler plane.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cu_receiver.estimation import spectra
from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, load, store
from cu_receiver.model.grid import MARGIN, as_complex
from cu_receiver.model.phasors import phasors
from cu_receiver.support import fourier
from cu_receiver.support.arrays import Array, Floats

_MAX_PEAKS = 42  # two emitters of six paths
# A block's peak stands at one timing. A tone's or a single carrier's stands at them all.
_MIN_CONTRAST = 3.0


@dataclass(frozen=True)
class Peak:
    alpha: float
    """The paper's cycle frequency, in cycles a block."""
    lag_sum: int
    """The sum of the two paths' lags: twice the block timing."""
    height: float
    """About |g|^2 for a path's own peak, and 2 |g1 g2| for a cross peak."""
    snr: float


class ConjugateCorrelation:
    """Of one grid of samples over one window."""

    def __init__(self, window: Window, samples: Floats) -> None:
        self.window, self.samples, self.taper = window, samples, window.taper
        self.bin_cycles = 1 / int(window.trusted.sum())

    def body(self, lag_sums: Array, alpha: float) -> Array:
        """The mean product about the middle of the body, with the phase of column 0's start."""
        waveform = self.window.waveform
        sums = lag_sums + 2 * waveform.prefix + waveform.subcarriers
        return self._at(sums, waveform.subcarriers - 1, alpha)

    def prefix(self, lag_sums: Array, alpha: float) -> Array:
        """Likewise about the start of the body, M / 2 samples earlier."""
        prefix = self.window.waveform.prefix
        return self._at(lag_sums + 2 * prefix, 2 * prefix + 1, alpha)

    @cached_property
    def _plane(self) -> Array:
        """Magnitudes, shaped (lag sums, cycle frequencies)."""
        window, size = self.window, self.window.waveform.subcarriers
        sums = np.arange(2 * window.period) + 2 * window.waveform.prefix + size
        products = self._products(sums, size - 1)[:, MARGIN:-MARGIN]
        return np.abs(fourier.transform(products, window.columns))

    def peaks(self, min_height: float = 0.0) -> list[Peak]:
        """Every peak that stands out of the plane, the highest first."""
        window, plane = self.window, self._plane
        # The prefix repeats samples, so some timings see more noise than others. A peak's own row
        # is no noisier, and the mean, unlike the median, costs no sorting.
        floors = plane.mean(axis=1, keepdims=True) * np.float32(2 / math.sqrt(math.pi))
        floor = float(np.median(floors))
        sigmas = spectra.threshold(plane.size)
        ridge = plane.max(axis=0)
        eligible = (plane > np.maximum(sigmas * np.maximum(floors, floor), min_height)).any(axis=0)
        eligible[eligible] = ridge[eligible] > _MIN_CONTRAST * np.median(plane[:, eligible], 0)
        share = 1 / (self.bin_cycles * window.columns)
        return [
            self._describe(plane[:, index].argmax(), plane, index, floor)
            for index in spectra.strongest(ridge, eligible, share, _MAX_PEAKS)
        ]

    def _describe(self, row: np.intp, plane: Array, index: int, floor: float) -> Peak:
        alpha = spectra.peak_cycles(plane[row], index)
        # The peak may be the prefix's peak, which belongs to a block M / 2 samples later.
        waveform = self.window.waveform
        lag_sums = np.array([row, row + waveform.subcarriers])
        body, prefix = np.abs(self.body(lag_sums, alpha)), np.abs(self.prefix(lag_sums, alpha))
        best = np.argmax(body * (waveform.subcarriers - 1) + prefix * (2 * waveform.prefix + 1))
        snr = float(plane[row, index] / max(floor, 1e-4 * plane[row, index])) ** 2
        return Peak(alpha, int(lag_sums[best]), float(body[best]), snr)

    def _at(self, sums: Array, pairs: int, alpha: float) -> Array:
        turns = phasors(math.tau * alpha * MARGIN, -math.tau * alpha, self.window.width)
        return np.asarray(self._products(sums, pairs) @ turns)

    def _products(self, sums: Array, pairs: int) -> Array:
        products = np.zeros((2, len(sums), self.window.width), np.float32)
        _mirrored_products(
            self.samples, sums, pairs, self.taper / (self.taper.sum() * pairs), products
        )
        return as_complex(products)


@lean_kernel
def _mirrored_products(
    samples: Floats, sums: Array, pairs: int, taper: Floats, products: Floats
) -> None:
    """For each of `sums`, the sum of y[a] y[b] over a + b = sum and |a - b| < pairs."""
    period = samples.shape[1]
    for index in range(len(sums)):
        for apart in range(sums[index] & 1, pairs, 2):
            early, early_row = divmod((sums[index] - apart) // 2, period)
            late, late_row = divmod((sums[index] + apart) // 2, period)
            for column in range(MARGIN, len(taper) - MARGIN, LANES):
                weight = load(taper, (column,)) * (2 if apart else 1)
                first = load(samples, (early_row, column + early))
                product = weight * first * load(samples, (late_row, column + late))
                store(products, (index, column), load(products, (index, column)) + product)
