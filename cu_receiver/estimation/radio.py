"""What the radio itself does to every signal alike: its mirror image and its phase noise."""

from dataclasses import dataclass

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.grid import MARGIN
from cu_receiver.jit import lean_kernel
from cu_receiver.lanes import LANES, aligned_empty, conj, dot, load, pair, splat, store

# Power over its own variance: by chance about once in ten million windows.
_IMAGE_THRESHOLD = 16.0
_SMOOTHING_BINS = 15
# With more residual than this, wrong decisions would pass for distortion.
_CLEAR = 0.2


@dataclass(frozen=True, eq=False)
class Distortion:
    """The correction (y - image conj(y)) exp(-j phase), with one phase for each column."""

    image: complex = 0j
    phase_rad: Floats | None = None

    def undo(self, samples: Floats) -> Floats:
        if not self.image and self.phase_rad is None:
            return samples
        phase = np.zeros(samples.shape[2], np.float32) if self.phase_rad is None else self.phase_rad
        corrected = aligned_empty(*samples.shape)
        _undo(samples, self.image, phase, corrected)
        return corrected

    def refitted(self, corrected: Floats, residual: Floats, weights: Floats) -> "Distortion":
        """Both are read off the residual, against the signal that the decisions rebuild."""
        moments = np.empty((6, len(weights)), np.float32)
        _moments(corrected, residual, moments)
        along, across, mirror_real, mirror_imag, signal, noise = moments * weights.astype(float)
        energy = float(signal.sum())
        if float(noise.sum()) >= _CLEAR * energy:
            return self
        image = complex(mirror_real.sum(), mirror_imag.sum()) / energy
        variance = float(noise.sum()) / (float(weights.sum()) * corrected.shape[1] * energy)
        if abs(image) ** 2 < _IMAGE_THRESHOLD * variance:
            image = 0j
        # Noise moves the residual along the signal as much as across it; phase noise only across.
        if float(across @ across) <= (1 + 10 / np.sqrt(weights.sum())) * float(along @ along):
            return Distortion(self.image + image, self.phase_rad) if image else self
        firm = np.maximum(signal, energy / (3 * weights.sum()))
        phase = _wiener(across / firm, along / firm)
        return Distortion(
            self.image + image, phase + (0 if self.phase_rad is None else self.phase_rad)
        )


def _wiener(noisy: Array, noise_alone: Array) -> Floats:
    noisy, noise_alone = noisy[MARGIN:-MARGIN], noise_alone[MARGIN:-MARGIN]
    spectra = np.fft.rfft([noisy, noise_alone])
    box = np.ones(min(_SMOOTHING_BINS, spectra.shape[1]))
    both, noise = (np.convolve(np.abs(spectrum) ** 2, box, "same") for spectrum in spectra)
    gain = np.maximum(0, 1 - noise / np.maximum(both, np.finfo(float).tiny))
    phase = np.zeros(len(noisy) + 2 * MARGIN, np.float32)
    phase[MARGIN:-MARGIN] = np.fft.irfft(spectra[0] * gain)
    return phase


@lean_kernel
def _undo(samples: Floats, image: complex, phase: Floats, out: Floats) -> None:
    rows = samples.shape[1]
    for column in range(0, samples.shape[2], LANES):
        near = min(max(column, 1), len(phase) - LANES - 1)  # the margins hold no samples
        slope = 0.5 * (load(phase, (near + 1,)) - load(phase, (near - 1,)))
        for row in range(rows):
            angle = load(phase, (column,)) + slope * ((row + 0.5) / rows - 0.5)
            # (1 - j t) / (1 + j t) has unit size and turns by -2 atan(t), with no sine to compute.
            t = 0.5 * angle
            turn = pair(1 - t * t, -2 * t) / (1 + t * t)
            sample = load(samples, (row, column))
            store(out, (row, column), turn * (sample - image * conj(sample)))


@lean_kernel
def _moments(samples: Floats, residual: Floats, moments: Floats) -> None:
    for column in range(0, samples.shape[2], LANES):
        direct = mirror = pair(0, 0)
        signal = noise = splat(0)
        for row in range(samples.shape[1]):
            left = load(residual, (row, column))
            rebuilt = load(samples, (row, column)) - left
            direct, mirror = direct + conj(rebuilt) * left, mirror + rebuilt * left
            signal, noise = signal + dot(rebuilt, rebuilt), noise + dot(left, left)
        sums = (direct.real, direct.imag, mirror.real, mirror.imag, signal, noise)
        for index in range(len(sums)):
            store(moments, (index, column), sums[index])
