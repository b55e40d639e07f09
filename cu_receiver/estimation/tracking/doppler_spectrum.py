"""The spectrum of what an emitter's paths leave of its taps, and the lines that stand out of it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cu_receiver.estimation import spectra
from cu_receiver.estimation.tracking.extension import extend
from cu_receiver.estimation.tracking.least_squares import RawTaps
from cu_receiver.estimation.tracking.measurement import SIGNIFICANT
from cu_receiver.estimation.tracking.path_fit import PathFit
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import LANES, dot, load, splat, store
from cu_receiver.jit.linear import order_statistic
from cu_receiver.jit.stack import integers, reals
from cu_receiver.support import fourier
from cu_receiver.support.arrays import Array, Floats

MAX_PATHS = 8
# A line is a path if it has this share of the power that the paths leave. Each of 40 scattered rays
# has a tenth of that, and each of five equal echoes has enough.
PATH_SHARE = 0.15
_SLOPE_SHARE = 0.01  # what a path's own slow change can leave beside it in the spectrum
_BESIDE_BINS = 8  # on each side of a line, from the second on, show the floor there


class DopplerSpectrum(NamedTuple):
    raw: RawTaps
    by_lag: Array
    """The FFT of the weighted taps across knots."""
    power: Floats
    """Summed over the lags. Noise alone puts `raw.noise_power` into each bin."""

    @staticmethod
    def of(raw: RawTaps, gains: Array) -> "DopplerSpectrum":
        """Of these weighted taps."""
        lags, knots = gains.shape
        series = np.empty((lags, LANES * fourier.fast_length(knots * 33 // 32 // LANES + 1)), "c8")
        series[:, :knots], series[:, knots:] = gains, 0
        extend(series, raw.weights)
        by_lag = fourier.transform(series, series.shape[1])
        if raw.own_band:
            cycles = np.fft.fftfreq(series.shape[1], raw.knots.spacing_samples)
            omega = raw.carrier + math.tau * cycles
            by_lag[:, (omega < raw.own_band[0]) | (omega > raw.own_band[1])] = 0
        return DopplerSpectrum(raw, by_lag, summed_power(by_lag))

    @property
    def bin_omega(self) -> float:
        return math.tau / (len(self.power) * self.raw.knots.spacing_samples)

    def floor_at(self, omega: Array) -> Array:
        """The power that noise and scatter put into a constant tap at these frequencies."""
        raw, floor = self.raw, np.empty(len(omega))
        _floor_at(
            self.power, omega, raw.carrier, self.bin_omega, raw.noise_power, raw.weight**-2, floor
        )
        return floor

    def revised(self, fit: PathFit, floor: Array, reach_omega: float = math.inf) -> Paths:
        """Less the paths that have sunk into the scatter, and with the lines that stand out.

        Only lines within `reach_omega` of the strongest path count.
        """
        paths, raw = fit.paths, self.raw
        left = max(0.0, float(self.power.sum()) / len(self.power) - raw.noise_power) / raw.weight
        least = max(PATH_SHARE * left, 3 * SIGNIFICANT * raw.noise_power / raw.weight**2)
        if len(paths.omega) > 1:
            kept = _significant(paths.power, fit.variance[0], SIGNIFICANT * floor, least / 2)
            paths = paths if all(kept.tolist()) else paths.only(kept)
        # A line between two bins shows under half of its power in either.
        least = 0.6 * max(least, 2 * raw.bias_power) * raw.weight**2
        lines = np.empty(MAX_PATHS - len(paths.omega), np.int64)
        count = _sharp_lines(
            self.power, least, spectra.LOBE_BINS * len(self.power) / raw.weight, lines
        )
        found = [
            omega
            for index in lines[:count].tolist()
            if (omega := self._new_omega(index, paths)) is not None
            and abs(omega - paths.main_omega) <= reach_omega
        ]
        if not found:
            return paths
        return replace(
            paths,
            omega=np.append(paths.omega, found),
            chirp=np.append(paths.chirp, np.full(len(found), paths.chirp[paths.strongest])),
            taps=np.pad(paths.taps, ((0, 0), (0, len(found)), (0, 0))),
        )

    def share_apart_from(self, omega: Array) -> float:
        """Of the power above the noise, what lies outside the main lobes at these frequencies."""
        raw, bins = self.raw, len(self.power)
        apart = np.arange(bins) - (omega[:, None] - raw.carrier) / self.bin_omega
        away = (np.abs((apart + bins / 2) % bins - bins / 2) > 1.5 * bins / raw.weight).all(axis=0)
        excess = self.power - raw.noise_power
        whole = float(excess.sum())
        return min(1.0, max(0.0, float(excess[away].sum()) / whole)) if whole > 0 else 1.0

    def _new_omega(self, index: int, paths: Paths) -> float | None:
        """The frequency of a line, unless one of these paths may have left it."""
        raw, bins = self.raw, len(self.power)
        omega = raw.carrier + spectra.peak_cycles(self.power, index) * bins * self.bin_omega
        apart = np.maximum(1, np.abs(paths.omega - omega) * (raw.half_samples / (3 * math.pi)))
        beyond = self.power[index] / raw.weight**2 > _SLOPE_SHARE * (paths.power / apart**6).max()
        return omega if paths.rigid or beyond else None


def _significant(power: Array, variance: Array, noise: Array, least: float) -> Array:
    """Which paths to keep. `variance` is how many times its neighbours raise each one's `noise`.

    Two that have merged make each other uncertain, while their sum is sure. So of the paths that
    fail for that reason alone, only one goes at a time.
    """
    kept, certainty = power > np.maximum(least, noise), power / variance
    if len(merged := np.flatnonzero(kept & (certainty <= noise))):
        kept[merged[certainty[merged].argmin()]] = False
    kept[certainty.argmax()] = True
    return np.asarray(kept)


def summed_power(rows: Array) -> Floats:
    """Of complex64 rows that are whole vectors long, summed over the rows."""
    power = np.empty(rows.shape[1], np.float32)
    _summed_power(rows, power)
    return power


@lean_kernel
def _summed_power(rows: Array, power: Floats) -> None:
    for at in range(0, len(power), LANES):
        store(power, (at,), splat(0))
    for row in range(len(rows)):
        for at in range(0, len(power), LANES):
            value = load(rows, (row, at))
            store(power, (at,), load(power, (at,)) + dot(value, value))


@subroutine
def _beside(power: Floats, index: int, side: int, values: Array) -> None:
    for step in range(_BESIDE_BINS):
        values[step] = power[(index + side * (step + 2)) % len(power)]


@lean_kernel
def _floor_at(
    power: Floats, omega: Array, carrier: float, bin_omega: float, noise: float, scale: float,
    floor: Array,
) -> None:  # fmt: skip
    """The paths' own fit has taken the nearest bins, and scatter often lies to one side only."""
    values = reals(_BESIDE_BINS)
    for path in range(len(omega)):
        level = noise
        for side in (-1, 1):
            _beside(power, round((omega[path] - carrier) / bin_omega), side, values)
            mean = 0.0
            for step in range(_BESIDE_BINS):
                mean += values[step] / _BESIDE_BINS
            level = max(level, mean)
        floor[path] = scale * level


@lean_kernel
def _sharp_lines(power: Floats, least: float, lobe_bins: float, lines: Array) -> int:
    """Of the few highest peaks above `least`, those that stand out of the bins on both sides."""
    size, peaks, values, count = len(power), integers(len(lines)), reals(_BESIDE_BINS), 0
    for rank in range(len(lines)):
        best, height = -1, least
        for at in range(size):
            if (
                power[at] > height
                and power[at] >= power[at - 1]
                and power[at] > power[(at + 1) % size]
            ):
                nearest = size
                for earlier in range(rank):
                    nearest = min(
                        nearest, abs(at - peaks[earlier]), size - abs(at - peaks[earlier])
                    )
                if nearest > lobe_bins or not rank:
                    best, height = at, float(power[at])
        if best < 0:
            break
        peaks[rank] = best
        least = max(least, height * spectra.SIDE_LOBE**2 * (not rank))
        floor = 0.0
        for side in (-1, 1):
            _beside(power, best, side, values)
            middle = _BESIDE_BINS // 2
            floor = max(
                floor, (order_statistic(values, middle) + order_statistic(values, middle - 1)) / 2
            )
        lines[count] = best
        count += height > SIGNIFICANT * floor
    return count
