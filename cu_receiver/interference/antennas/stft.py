"""The short-time Fourier transform of two antennas at the source's rate, and its inverse.

A segment is eight OFDM symbols long, under a sine window, and overlaps the next by half. A cell is
a few segments of one bin. Only the bins near the link are kept: the front end drops the rest.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from cu_receiver.arrays import Array, Floats, Samples
from cu_receiver.jit import lean_kernel
from cu_receiver.waveform import Waveform

_SEGMENT_SYMBOLS = 8  # an echo as late as a prefix of a quarter then costs a null -46 dB
_CELL_SAMPLES = 512  # at the waveform's rate: 0.8 ms at 625 kS/s
_VIEW = 1.4  # of the waveform's rate, each way: past where the front end looks for the link's edges


class Stft:
    def __init__(self, waveform: Waveform, ratio: float, centre: float) -> None:
        """`ratio` is the source's rate and `centre` the link's place, over the waveform's rate."""
        self.ratio = ratio
        self.step = fft.next_fast_len(round(_SEGMENT_SYMBOLS / 2 * waveform.subcarriers * ratio))
        self.size = 2 * self.step
        self.cell_segments = max(1, round(_CELL_SAMPLES * ratio / self.step))
        self.cell_samples = self.cell_segments * self.step
        width = self.size / ratio
        self.bins = min(self.size, 2 * math.ceil(_VIEW * width))
        half = min(self.bins // 2, round(width / 2))
        self.band = slice(self.bins // 2 - half, self.bins // 2 + half)
        """The bins of the link itself."""
        first_bin = round(centre * width) - self.bins // 2
        self.frequencies = (first_bin + np.arange(self.bins)) / width
        """Of each bin, over the waveform's rate."""
        time = np.arange(self.size)
        self.taper = np.sin(np.pi * (time + 0.5) / self.size)
        # The window shifts too, so that the kept bins come first and lie side by side.
        shift = np.exp(-2j * np.pi * first_bin * time / self.size)
        self._analysis = (self.taper * shift / self.step).astype(np.complex64)
        self._synthesis = (self.taper * shift.conj() * self.step).astype(np.complex64)

    def analyse(self, samples: Samples) -> Samples:
        """Shaped (antenna, segment, bin), from (antenna, sample): whole cells and one more step."""
        segments = sliding_window_view(samples, self.size, axis=1)[:, :: self.step]
        return np.asarray(fft.fft(segments * self._analysis, overwrite_x=True))

    def covariance(self, spectra: Samples) -> Floats:
        """|y0|^2, |y1|^2 and the two parts of y0 y1*, each shaped (cell, bin).

        A cell's sum over bins is the power in those bins, in the input's units.
        """
        sums = np.zeros((4, spectra.shape[1] // self.cell_segments, self.bins), np.float32)
        _add_products(spectra, sums)
        sums *= np.float32(0.5 / self.cell_segments)
        return sums

    def combine(self, spectra: Samples, weights: Samples) -> Samples:
        """w^H y, shaped (1, segment, bin). `weights`, (antenna, cell, bin), hold at mid-cell."""
        combined = np.zeros((1, *spectra.shape[1:]), np.complex64)
        _weigh(spectra, weights, combined[0])
        return combined

    def synthesise(self, combined: Samples) -> Samples:
        """Overlap and add, using up `combined`. The first step and the last are left out."""
        segments = fft.ifft(combined[0], overwrite_x=True)
        segments *= self._synthesis
        return np.asarray(segments[:-1, self.step :] + segments[1:, : self.step]).ravel()


def as_matrix(parts: Array) -> Array:
    """The 2 x 2 covariance matrix from the four numbers that `Stft.covariance` gives."""
    cross = complex(parts[2], parts[3])
    return np.array([[parts[0], cross], [cross.conjugate(), parts[1]]])


@lean_kernel
def _add_products(spectra: Samples, sums: Floats) -> None:
    cells, bins = sums.shape[1:]
    per_cell = spectra.shape[1] // cells
    for segment in range(cells * per_cell):
        first, second, cell = spectra[0, segment], spectra[1, segment], segment // per_cell
        for k in range(bins):
            a, b = first[k], second[k]
            sums[0, cell, k] += a.real * a.real + a.imag * a.imag
            sums[1, cell, k] += b.real * b.real + b.imag * b.imag
        for k in range(bins):
            a, b = first[k], second[k]
            sums[2, cell, k] += a.real * b.real + a.imag * b.imag
            sums[3, cell, k] += a.imag * b.real - a.real * b.imag


@lean_kernel
def _weigh(spectra: Samples, weights: Samples, combined: Samples) -> None:
    _, cells, bins = weights.shape
    per_cell = len(combined) // cells
    for segment in range(len(combined)):
        place = min(max((segment + 0.5) / per_cell - 0.5, 0.0), cells - 1.0)
        cell = int(place)
        share, out = np.float32(place - cell), combined[segment]
        for antenna in range(2):
            early, late = weights[antenna, cell], weights[antenna, min(cell + 1, cells - 1)]
            heard = spectra[antenna, segment]
            for k in range(bins):
                real = early[k].real + share * (late[k].real - early[k].real)
                imag = early[k].imag + share * (late[k].imag - early[k].imag)
                out[k] += complex(real, -imag) * heard[k]
