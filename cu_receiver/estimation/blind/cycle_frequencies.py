"""Step 1 of Algorithm 2: the cycle frequencies at which the window's CCCMs have a line.

J(alpha) adds the power of every entry, though a line lies on a few antidiagonals and keeps one
phase along each. Adding along them first needs 2 P FFTs in place of 3 P^2, and finds weaker lines.
The lines are fitted together and taken out one by one, as one line's side lobes outrank the next.
"""

import math
from dataclasses import dataclass

import numpy as np

from cu_receiver.estimation.blind.cccm import SlidingCccm, leakage
from cu_receiver.jit import lean_kernel
from cu_receiver.support import fourier
from cu_receiver.support.arrays import Array, Floats, Samples

_MAX_LINES = 20  # two emitters of four paths, by eq. (30)
_MAX_PEAK_BINS = 96  # with their neighbours, they bound the work when drift smears the lines
_NEIGHBOURS = np.arange(-3, 4)  # these bins hold 94% of a line's energy or more
_FALSE_ALARMS = 0.01  # in a window; a false line is too weak to cost bits
_BETWEEN_BINS = 0.55  # of a line's power shows in its nearest bin, nine times in ten
_MIN_SPACING_BINS = 0.25  # nearer than this, two lines' fits grow large and cancel
_TRIAL_BINS = np.linspace(-1, 2, 13)  # about a pair of bins; the best is within a step's reach
_MAX_STEP_BINS = 0.3  # about as far as a line's shape is linear in its frequency
_NOISE_BINS = 1024  # their median gives a row's noise to 5%
_MIN_CONTRAST = 2.5  # a block's line stands at one timing, and a tone's or an image's at them all


@dataclass(frozen=True)
class Line:
    alpha: float
    """In cycles a block."""
    delay_sum: int
    """Of its two paths, in samples, modulo 2 P."""
    height: float
    """About |g|^2 for a path's own line, and 2 |g1 g2| for the cross line of two."""
    snr: float
    """As a multiple of the least that is detected."""


def find_lines(window: SlidingCccm) -> list[Line]:
    """Every line that stands out of the noise, the highest first."""
    length = fourier.fast_length(window.blocks)
    spectrum = fourier.transform(window.antidiagonals(length), length)
    noise = np.median(np.abs(spectrum[:, :: 1 + length // _NOISE_BINS]), axis=1)
    if not noise.all():
        return []
    # One emitter alone leaves its own row almost free of noise, and the model is not that exact.
    noise = np.maximum(noise, np.median(noise)) / np.float32(math.sqrt(math.log(2)))
    threshold = math.log(spectrum.size / _FALSE_ALARMS)
    ridge = np.zeros(length, np.float32)
    _ridge(spectrum, 1 / noise, ridge)
    peaks = np.flatnonzero(ridge > _BETWEEN_BINS * threshold)
    peaks = peaks[np.argsort(-ridge[peaks], kind="stable")[:_MAX_PEAK_BINS]]
    if not len(peaks):
        return []
    bins = np.unique((peaks[:, None] + _NEIGHBOURS) % length)
    fit = _LineFit(bins / length, (spectrum[:, bins] / noise[:, None]).T, window.blocks)
    while len(fit.alphas) < _MAX_LINES and fit.add_line(threshold):
        fit.refine()
    fit.refine()
    lines = [
        _describe(alpha, np.abs(rows), noise / window.heard_blocks, threshold, window)
        for alpha, rows in zip(fit.alphas.tolist(), fit.amplitudes, strict=True)
    ]
    return sorted((line for line in lines if line), key=lambda line: -line.height)


def _describe(
    alpha: float, sigmas: Array, noise: Array, threshold: float, window: SlidingCccm
) -> Line | None:
    size, prefix = window.waveform.subcarriers, window.waveform.prefix
    heights = sigmas * noise
    row = int(np.argmax((size - 1) * heights + (2 * prefix + 1) * np.roll(heights, size)))
    if heights[row] < _MIN_CONTRAST * np.median(heights):
        return None
    height = float(np.linalg.norm(heights.take([row - 1, row, row + 1], mode="wrap")))
    return Line(math.remainder(alpha, 1), row, height, float(sigmas[row]) ** 2 / threshold)


class _LineFit:
    """Least squares of lines on some bins of the spectrum, which has noise of unit power."""

    def __init__(self, bin_alphas: Array, spectrum: Array, blocks: int) -> None:
        self._bin_alphas, self._spectrum, self._blocks = bin_alphas, spectrum, blocks
        self.alphas = np.zeros(0)
        self.amplitudes = np.zeros((0, spectrum.shape[1]), complex)
        """Shaped (lines, rows)."""
        self._residual = spectrum

    def add_line(self, threshold: float) -> bool:
        """Where the residual is highest, if that passes the threshold."""
        power = np.square(np.abs(self._residual)).max(axis=1)
        peak = self._bin_alphas[np.argmax(power + np.roll(power, -1))]
        trials = peak + _TRIAL_BINS / self._blocks
        trials = trials[self._bins_apart(trials).min(axis=1, initial=1) > 2 * _MIN_SPACING_BINS]
        power = np.square(np.abs(self._shapes(trials).conj().T @ self._residual)).max(axis=1)
        if not power.max(initial=0) > threshold:
            return False
        self.alphas = np.append(self.alphas, trials[power.argmax()])
        self._solve()
        return True

    def refine(self) -> None:
        """Gauss-Newton steps on all the frequencies, with the amplitudes projected out."""
        nudge = 1e-3 / self._blocks
        for _ in range(2 if len(self.alphas) else 0):
            slopes = (self._shapes(self.alphas + nudge) - self._basis) / nudge
            slopes -= self._basis @ (self._solver @ slopes)
            # Rows that hold only noise would add to the error of a weak line's frequency.
            clear = self.amplitudes * (np.abs(self.amplitudes) > 2)
            gradient = (clear.conj() * (slopes.conj().T @ self._residual)).sum(axis=1).real
            curvature = ((slopes.conj().T @ slopes) * (clear.conj() @ clear.T)).real
            step = np.linalg.solve(curvature + self._blocks**2 * np.eye(len(gradient)), gradient)
            before, limit = self.alphas, _MAX_STEP_BINS / self._blocks
            self.alphas = before + np.clip(step, -limit, limit)
            crowded = (self._bins_apart(self.alphas) < _MIN_SPACING_BINS).sum(axis=1) > 1
            self.alphas[crowded] = before[crowded]
            self._solve()

    def _solve(self) -> None:
        self._basis = self._shapes(self.alphas)
        adjoint = self._basis.conj().T
        gram = adjoint @ self._basis + 1e-6 * np.eye(len(adjoint))
        self._solver = np.linalg.inv(gram) @ adjoint
        self.amplitudes = self._solver @ self._spectrum
        self._residual = self._spectrum - self._basis @ self.amplitudes

    def _shapes(self, alphas: Array) -> Array:
        return leakage(self._bin_alphas, alphas, self._blocks)

    def _bins_apart(self, alphas: Array) -> Array:
        return np.asarray(np.abs((alphas[:, None] - self.alphas + 0.5) % 1 - 0.5) * self._blocks)


@lean_kernel
def _ridge(spectrum: Samples, scales: Floats, ridge: Floats) -> None:
    """The highest power in each bin, of the rows times their scales."""
    for row in range(len(spectrum)):
        for index in range(len(ridge)):
            real = spectrum[row, index].real * scales[row]
            imag = spectrum[row, index].imag * scales[row]
            ridge[index] = max(ridge[index], real * real + imag * imag)
