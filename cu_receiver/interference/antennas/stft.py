"""The short-time Fourier transform of two antennas at the source's rate, and its inverse.

A segment is about twelve blocks long, and overlaps the next only in its sine-shaped ends, since the
FFTs are most of the combiner's work. Statistics and weights are kept for cells: a few segments by a
subband of four bins. Only the bins near the link are kept, as the front end drops the rest.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, conj, dot, load, pair, splat, store
from cu_receiver.support.arrays import Array, Floats, Samples
from cu_receiver.waveform import Waveform

SUBBAND_BINS = LANES // 2

_RAMP_BLOCKS = 1.5  # an echo as late as a prefix of a quarter then limits a null at about -40 dB
_SEGMENT_RAMPS = 8
_CELL_SAMPLES = 420  # at the waveform's rate: 0.7 ms at 625 kS/s
_VIEW = 1.4  # of the waveform's rate, each way: past where the front end looks for the link's edges
# Linear interpolation, to two subbands' bins from those two and a neighbour on each side.
_PLACES = (np.arange(LANES) + 0.5) / SUBBAND_BINS + 0.5
_SPREAD = np.maximum(0, 1 - np.abs(_PLACES - np.arange(4)[:, None])).astype(np.float32)


class Stft:
    """Its arrays are used again: what `analyse` and `combine` return holds until the next call."""

    def __init__(self, waveform: Waveform, ratio: float, centre: float) -> None:
        """`ratio` is the source's rate and `centre` the link's place, over the waveform's rate."""
        import scipy.fft  # slow to import, and several times faster than numpy's on complex64

        self._fft, self.ratio = scipy.fft, ratio
        self.ramp = self._fft.next_fast_len(round(_RAMP_BLOCKS * waveform.block_samples * ratio))
        self.size: int = _SEGMENT_RAMPS * self.ramp
        self.step: int = self.size - self.ramp
        self.cell_segments = max(1, round(_CELL_SAMPLES * ratio / self.step))
        self.cell_samples = self.cell_segments * self.step
        width = self.size / ratio
        self._bins = min(self.size, LANES * math.ceil(2 * _VIEW * width / LANES))
        middle = self._bins // LANES
        half = min(middle, round(width / LANES))
        self.band = slice(middle - half, middle + half)
        """The subbands of the link itself."""
        first_bin = round(centre * width) - self._bins // 2
        bins = first_bin + np.arange(self._bins)
        self.frequencies = bins.reshape(-1, SUBBAND_BINS).mean(axis=1) / width
        """Of each subband, over the waveform's rate."""
        time = np.arange(self.size)
        from_end = np.minimum(time, time[::-1]) + 0.5
        self.taper = np.sin(np.pi / 2 * np.minimum(from_end / self.ramp, 1))
        # The window shifts too, so that the kept bins come first and lie side by side.
        shifted = self.taper * np.exp(-2j * np.pi * first_bin * time / self.size)
        scale = math.sqrt(self.size * self.step)
        self._analysis = (shifted / scale).astype(np.complex64)
        self._synthesis = (shifted.conj() * scale).astype(np.complex64)
        self._spectra: Samples = np.empty(0, np.complex64)
        self._combined = self._spectra

    def analyse(self, samples: Samples) -> Samples:
        """Shaped (antenna, segment, bin), from (antenna, sample): whole cells and one more ramp.

        A segment's squares add up to its power, in the input's units.
        """
        segments = sliding_window_view(samples, self.size, axis=1)[:, :: self.step]
        if self._spectra.shape != segments.shape:
            self._spectra = np.empty(segments.shape, np.complex64)
            self._combined = np.empty_like(self._spectra[:1])
        np.multiply(segments, self._analysis, out=self._spectra)
        return np.asarray(self._fft.fft(self._spectra, overwrite_x=True))

    def covariance(self, spectra: Samples) -> Floats:
        """|y0|^2, |y1|^2 and the two parts of y0 y1*, each shaped (cell, subband)."""
        cells = spectra.shape[1] // self.cell_segments
        sums = np.empty((4, cells, self._bins // SUBBAND_BINS), np.float32)
        _average_products(spectra, np.empty((4, LANES), np.float32), sums)
        return sums

    def combine(self, spectra: Samples, weights: Samples) -> Samples:
        """w^H y, shaped (1, segment, bin). `weights` are for the middle of each cell."""
        padded = np.concatenate([weights[..., :1], weights, weights[..., -1:]], axis=2)
        _weigh(spectra, padded, _SPREAD, self._combined[0])
        self._combined[..., self._bins :] = 0
        return self._combined

    def synthesise(self, combined: Samples) -> Samples:
        """Overlap and add, using up `combined`. The first ramp lacks its other half."""
        segments = self._fft.ifft(combined[0], overwrite_x=True)
        segments *= self._synthesis
        segments[1:, : self.ramp] += segments[:-1, self.step :]
        return np.asarray(segments[:, : self.step].flatten())


def as_matrix(parts: Array) -> Array:
    """The 2 x 2 covariance matrix from the four numbers that `Stft.covariance` gives."""
    cross = complex(parts[2], parts[3])
    return np.array([[parts[0], cross], [cross.conjugate(), parts[1]]])


@lean_kernel
def _average_products(spectra: Samples, by_bin: Floats, means: Floats) -> None:
    _, cells, subbands = means.shape
    count = spectra.shape[1] // cells
    scale, turn = np.float32(1 / count), pair(splat(0), splat(1))
    for cell in range(cells):
        for subband in range(0, subbands, 2):
            first = second = real = imag = splat(0)
            for segment in range(cell * count, (cell + 1) * count):
                a = load(spectra, (0, segment, subband * SUBBAND_BINS))
                b = load(spectra, (1, segment, subband * SUBBAND_BINS))
                first, second = first + dot(a, a), second + dot(b, b)
                real, imag = real + dot(b, a), imag + dot(turn * b, a)
            for part, lanes in enumerate((first, second, real, imag)):
                store(by_bin, (part, 0), scale * lanes)
                for half in range(2):
                    total = np.float32(0)
                    for k in range(SUBBAND_BINS):
                        total += by_bin[part, half * SUBBAND_BINS + k]
                    means[part, cell, subband + half] = total


@lean_kernel
def _weigh(spectra: Samples, padded: Samples, spread: Floats, combined: Samples) -> None:
    """The weights are interpolated in time and in frequency."""
    _, cells, subbands = padded.shape
    count = len(combined) // cells
    for segment in range(len(combined)):
        place = min(max((segment + 0.5) / count - 0.5, 0.0), cells - 1.0)
        early, late = int(place), min(int(place) + 1, cells - 1)
        share = np.float32(place - early)
        for subband in range(0, subbands - 2, 2):
            output = pair(splat(0), splat(0))
            for antenna in range(2):
                before = after = pair(splat(0), splat(0))
                for near in range(4):
                    before += padded[antenna, early, subband + near] * load(spread, (near, 0))
                    after += padded[antenna, late, subband + near] * load(spread, (near, 0))
                heard = load(spectra, (antenna, segment, subband * SUBBAND_BINS))
                output += conj(before + share * (after - before)) * heard
            store(combined, (segment, subband * SUBBAND_BINS), output)
