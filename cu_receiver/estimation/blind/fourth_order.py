"""First guesses at an emitter of circular symbols, which has no conjugate correlation (Remark 2).

Its prefix gives its block timing and its carrier roughly. The fourth power of each subcarrier then
has peaks in delay and Doppler: a path's own, and the cross peaks of every four paths.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from cu_receiver.estimation import spectra
from cu_receiver.estimation.blind.aliases import by_holes
from cu_receiver.estimation.blind.bins import subcarrier_bins
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.window import Window
from cu_receiver.model.grid import MARGIN, as_complex, column_power
from cu_receiver.support import fourier
from cu_receiver.support.arrays import Floats

_MAX_PEAKS = 5  # two paths give five, and under a strong echo the own peak is the fourth highest


@dataclass(frozen=True)
class PrefixCorrelation:
    """Of each sample with the one a body's length later."""

    power: float
    """Of the OFDM signal that it shows; 0 if it shows none."""
    timing: int
    """Where the prefix starts."""
    turn_rad: float
    """How far the carrier turns in one body."""

    @staticmethod
    def of(window: Window, samples: Floats) -> "PrefixCorrelation":
        prefix, size = window.waveform.prefix, window.waveform.subcarriers
        grid, taper = as_complex(samples), window.taper
        later = np.concatenate([grid[size:], np.roll(grid[:size], -1, axis=1)])
        by_row = (grid.conj() * later) @ (taper / taper.sum()).astype(np.complex64)
        # A tone, or the bins that carry nothing, correlate alike in every row.
        by_row -= np.median(by_row.real) + 1j * np.median(by_row.imag)
        rows = np.add.outer(np.arange(window.period), np.arange(prefix))
        sums = by_row.take(rows, mode="wrap").sum(axis=1)
        timing = int(np.abs(sums).argmax())
        power = float(column_power(samples) @ taper / taper.sum())
        chance = power * math.sqrt(prefix * (taper @ taper)) / taper.sum()
        if abs(sums[timing]) <= spectra.threshold(window.period) * chance * 1.2:
            return PrefixCorrelation(0.0, 0, 0.0)
        return PrefixCorrelation(
            float(abs(sums[timing])) / prefix, timing, cmath.phase(sums[timing])
        )


def circular_seeds(
    window: Window, samples: Floats, prefix: PrefixCorrelation, anchor_omega: float
) -> list[Paths]:
    """One guess for each peak that may be the strongest path's own, scaled for QPSK."""
    waveform, size = window.waveform, window.waveform.subcarriers
    carrier = anchor_omega + math.remainder(prefix.turn_rad / size - anchor_omega, math.tau / size)
    early = (waveform.prefix + 2) // 3  # the window leaves room for a pulse's first taps
    first_row = prefix.timing + waveform.prefix - early
    bins = subcarrier_bins(window, samples, carrier, first_row)
    if waveform.unused:
        carrier = by_holes(waveform, 4, carrier, np.square(np.abs(bins)) @ window.taper)
        bins = subcarrier_bins(window, samples, carrier, first_row)
    delays = np.arange(-size, size) / 8
    cycles = np.fft.fftfreq(size)[waveform.used]
    steering = np.exp(4j * math.tau * np.outer(delays + early, cycles)) / -len(cycles)
    powers = np.square(np.square(bins[waveform.used] / np.float32(math.sqrt(prefix.power))))
    series = (steering.astype(np.complex64) @ powers * (window.taper / window.taper.sum()))[
        :, MARGIN:-MARGIN
    ]
    plane = np.abs(fourier.transform(series, 2 * window.columns))
    ridge = plane.max(axis=0)
    floor = float(np.median(plane[::4, ::4])) / math.sqrt(math.log(2))
    eligible = ridge > max(spectra.threshold(plane.size) * floor, ridge.max() / 8)
    times = np.arange(window.columns) - window.columns // 2
    peaks = []
    for index in spectra.strongest(ridge, eligible, window.trusted.mean() / 2, _MAX_PEAKS):
        row = int(plane[:, index].argmax())
        alpha = spectra.peak_cycles(plane[row], index)
        value = complex(series[row] @ np.exp(-1j * math.tau * alpha * times))
        delay = delays[0] + (spectra.peak_cycles(plane[:, index], row) % 1) * len(delays) / 8
        peaks.append(_QuarticPeak(math.tau * alpha / (4 * window.period), delay, value))
    return [
        _seed(window, prefix, carrier, own, peaks)
        for own in peaks
        if not _is_inner(own, peaks, window)
    ]


@dataclass(frozen=True)
class _QuarticPeak:
    """The means of four paths' Dopplers and delays, and the product of their gains."""

    omega: float
    delay_samples: float
    value: complex


def _is_inner(peak: _QuarticPeak, peaks: list[_QuarticPeak], window: Window) -> bool:
    """A cross peak lies midway between two others, and its height is over their geometric mean."""
    return any(
        abs(one.omega + two.omega - 2 * peak.omega) * window.half_samples < 0.3
        and abs(one.value * two.value) < abs(peak.value) ** 2
        for one in peaks for two in peaks if one.omega < peak.omega < two.omega
    )  # fmt: skip


def _seed(
    window: Window,
    prefix: PrefixCorrelation,
    carrier: float,
    own: _QuarticPeak,
    peaks: list[_QuarticPeak],
) -> Paths:
    """The path of this own peak, and the echo that its nearest strong cross peak implies."""
    gain = own.value**0.25
    rays = [(own.omega, own.delay_samples, gain)]
    crosses = [p for p in peaks if p is not own and 0.6 < abs(p.value / own.value) < 3.8]
    if crosses:  # three of this path and one of the echo, which can be chosen in four ways
        cross = min(crosses, key=lambda peak: abs(peak.omega - own.omega))
        size = window.waveform.subcarriers
        later = math.remainder(4 * (cross.delay_samples - own.delay_samples), size)
        if abs(later) <= window.waveform.prefix:
            echo_omega = 4 * cross.omega - 3 * own.omega
            rays.append((echo_omega, own.delay_samples + later, cross.value / (4 * gain**3)))
    omega, delays, gains = (np.array(column) for column in zip(*rays, strict=True))
    lags = np.arange(round(delays.min()) - 3, round(delays.max()) + 4)
    middle = prefix.timing + window.waveform.prefix + window.waveform.subcarriers / 2
    gains *= np.exp(-1j * omega * middle) * math.sqrt(prefix.power / np.sum(np.abs(gains) ** 2))
    taps = gains[:, None] * np.sinc(lags - delays[:, None])
    span = (window.centre_sample, window.half_samples)
    return Paths.steady(*span, carrier + omega, prefix.timing + lags, taps)
