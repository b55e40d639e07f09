"""First guesses at an emitter of circular symbols, which has no conjugate correlation (Remark 2).

Its prefix gives its block timing and its carrier roughly. The fourth power of each subcarrier has
a peak in delay and Doppler for every product of four path gains, and among several paths those
cross peaks hide the strongest path's own. So the echoes are first read from the envelope and
equalised, which leaves one peak.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from cu_receiver.estimation import spectra
from cu_receiver.estimation.blind.aliases import by_holes
from cu_receiver.estimation.blind.bins import subcarrier_bins
from cu_receiver.estimation.blind.delay_doppler import DelayDoppler
from cu_receiver.estimation.blind.envelope import Rays, relative_rays
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.window import Window
from cu_receiver.model.grid import as_complex, column_power
from cu_receiver.support.arrays import Array, Floats

_CLOSE_PEAK = 0.8  # under a strong echo, noise can reorder the two readings' peaks by this much
_FADE = np.float32(0.1)  # of the strongest path's power; a deeper one holds mostly noise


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
    """Its paths, scaled for QPSK, and then their mirror if the fourth power fits that as well."""
    waveform, size = window.waveform, window.waveform.subcarriers
    carrier = anchor_omega + math.remainder(prefix.turn_rad / size - anchor_omega, math.tau / size)
    early = (waveform.prefix + 2) // 3  # the window leaves room for a pulse's first taps
    first_row = prefix.timing + waveform.prefix - early
    bins = subcarrier_bins(window, samples, carrier, first_row)
    if waveform.unused:
        carrier = by_holes(waveform, 4, carrier, np.square(np.abs(bins)) @ window.taper)
        bins = subcarrier_bins(window, samples, carrier, first_row)
    cycles = np.fft.fftfreq(size)[waveform.used]
    scales = np.exp(1j * math.tau * early * cycles) / math.sqrt(prefix.power)
    bins = bins[waveform.used] * scales.astype(np.complex64)[:, None]
    rays = relative_rays(window, bins, cycles)
    readings = (rays, rays.mirrored) if len(rays.omega) > 1 else (rays,)
    placed = [found for each in readings if (found := _placed(window, bins, cycles, each))]
    placed.sort(key=lambda found: -abs(found.gains[0]))
    close = (each for each in placed if abs(each.gains[0] / placed[0].gains[0]) ** 4 > _CLOSE_PEAK)
    return [_paths(window, prefix, carrier, each) for each in close]


def _placed(window: Window, bins: Array, cycles: Array, rays: Rays) -> Rays | None:
    """These relative rays, about the peak that the fourth power has once they are equalised."""
    size, columns = window.waveform.subcarriers, np.arange(window.width) - window.width // 2
    response = rays.responses(cycles, columns * window.period).sum(axis=0)
    # Rays and their mirror differ most in the fades, so those must count as much as the crests.
    powers = np.square(np.square(bins * response.conj() / (np.square(np.abs(response)) + _FADE)))
    # The prefix shows the mean delay, and the fourth power repeats every quarter of a body.
    mean_delay = np.average(rays.delay_samples, weights=np.square(np.abs(rays.gains)))
    delays = np.arange(-size, size) / 8 - mean_delay
    plane = DelayDoppler(window, -powers, 4 * cycles, delays)  # QPSK's fourth power is -1
    row, index = divmod(int(plane.heights.argmax()), plane.heights.shape[1])
    if plane.heights[row, index] <= plane.threshold:
        return None
    omega, delay, gain = plane.peak_at(row, index)
    return Rays(omega / 4 + rays.omega, delay + rays.delay_samples, gain**0.25 * rays.gains)


def _paths(window: Window, prefix: PrefixCorrelation, carrier: float, rays: Rays) -> Paths:
    """With the power that the prefix shows."""
    omega, delays, gains = rays
    lags = np.arange(round(delays.min()) - 3, round(delays.max()) + 4)
    middle = prefix.timing + window.waveform.prefix + window.waveform.subcarriers / 2
    gains = gains * np.exp(-1j * omega * middle) * math.sqrt(prefix.power) / np.linalg.norm(gains)
    taps = gains[:, None] * np.sinc(lags - delays[:, None])
    span = (window.centre_sample, window.half_samples)
    return Paths.steady(*span, carrier + omega, prefix.timing + lags, taps)
