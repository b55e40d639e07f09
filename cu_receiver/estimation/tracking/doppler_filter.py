"""The Wiener filter for what the sharp paths leave: scatter, phase noise and fading alike.

It is built from the taps' own measured spectrum. The lags are first turned into the few shapes that
hold the power, so a long pulse costs no more noise than a short one.
"""

import math
from dataclasses import dataclass

import numpy as np

from cu_receiver.estimation import spectra
from cu_receiver.estimation.tracking.least_squares import RawTaps
from cu_receiver.support.arrays import Array

# The spectrum is averaged over three bands of this many bins. Noise alone then reaches the ratio
# below once in 10^7, and what is weaker would take under 5% of the noise out of the residual.
_BAND_BINS = 8
_MIN_RATIO = 2.5
_BESIDE_BINS = np.array([[-1], [1]]) * np.arange(2, 10)


@dataclass(frozen=True, eq=False)
class DopplerSpectrum:
    raw: RawTaps
    by_lag: Array
    """The FFT of the weighted taps across knots."""
    power: Array
    """Summed over the lags."""
    bands: Array
    """`power`, smoothed."""

    @staticmethod
    def of(raw: RawTaps, gains: Array) -> "DopplerSpectrum":
        bins = _BAND_BINS * spectra.fast_length(-(-gains.shape[1] // _BAND_BINS))
        by_lag = spectra.transform(gains, bins)
        power = spectra.summed_power(by_lag)
        return DopplerSpectrum(raw, by_lag, power, _smoothed(power))

    @property
    def noise(self) -> float:
        """What noise alone puts into each bin of `power`."""
        return float(self.raw.noise.trace().real)

    def omega(self, cycles: Array) -> Array:
        """Cycles a knot as radians a sample, with the carrier."""
        return np.asarray(self.raw.carrier + cycles * (math.tau / self.raw.knots.spacing_samples))

    def beside(self, bins: Array) -> Array:
        """The power in the few bins below each of these, and in the few above."""
        return np.asarray(self.power.take(bins[..., None, None] + _BESIDE_BINS, mode="wrap"))

    def floor_at(self, omega: Array) -> Array:
        """The power that noise and scatter put into a constant tap at these frequencies."""
        cycles = (omega - self.raw.carrier) * (self.raw.knots.spacing_samples / math.tau)
        # The paths' own fit has taken the nearest bins, and scatter often lies to one side only.
        beside = (
            self.beside(np.rint(cycles * len(self.power)).astype(int)).mean(axis=-1).max(axis=-1)
        )
        return np.asarray(np.maximum(beside, self.noise) / float(self.raw.weights.sum()) ** 2)


@dataclass(frozen=True, eq=False)
class Scatter:
    gains: Array
    """Shaped as `Taps.gains`."""
    power: float
    omega: Array
    shares: Array
    """Its Doppler spectrum: the share of its power in the bin at each `omega`."""
    nats: float
    """What it costs to describe."""

    @property
    def mean_omega(self) -> float:
        return float(self.shares @ self.omega)

    @property
    def spread_omega(self) -> float:
        """The root-mean-square width of its spectrum."""
        return math.sqrt(self.shares @ (self.omega - self.mean_omega) ** 2)


def wiener_filter(spectrum: DopplerSpectrum) -> Scatter | None:
    """None if nothing stands out of the noise."""
    raw, lags = spectrum.raw, len(spectrum.by_lag)
    occupied = spectrum.bands > spectrum.noise * (1 + (_MIN_RATIO - 1) / math.sqrt(lags))
    if not occupied.any():
        return None
    seen = spectrum.by_lag.reshape(lags, -1, _BAND_BINS)[:, occupied].reshape(lags, -1)
    powers, shapes = np.linalg.eigh(seen @ seen.conj().T / np.float32(seen.shape[1]))
    noise = (shapes.conj() * (raw.noise @ shapes)).sum(axis=0).real.astype(np.float32)
    # The largest eigenvalue of noise alone lies at the edge of the Marchenko-Pastur law.
    strong = powers > 1.2 * noise * (1 + math.sqrt(lags / seen.shape[1])) ** 2
    strong &= (powers - noise) * occupied.mean() > raw.bias_power * raw.weights.sum() / 2
    if not strong.any():
        return None
    shapes, noise = shapes[:, strong], noise[strong, None]
    parts = shapes.conj().T @ spectrum.by_lag
    bands = _smoothed(np.square(parts.real) + np.square(parts.imag))
    # Coloured noise favours some shapes. No channel changes fast enough to reach the outer bands.
    outer = bands[:, 3 * bands.shape[1] // 8 : -3 * bands.shape[1] // 8]
    noise = np.maximum(noise, outer.mean(axis=1, keepdims=True))
    ratio = bands / noise
    ratio[ratio < _MIN_RATIO] = 1
    if ratio.max() == 1:
        return None
    parts *= np.repeat(1 - 1 / ratio, _BAND_BINS, axis=1)
    by_bin, knots = spectra.summed_power(parts), float(raw.weights.sum())
    bins = np.flatnonzero(by_bin)
    power = float(by_bin.sum(dtype=float))
    return Scatter(
        power=power / (len(by_bin) * knots),
        omega=spectrum.omega((bins / len(by_bin) + 0.5) % 1 - 0.5),
        shares=by_bin[bins] / np.float64(power),
        nats=float(np.log(ratio).sum()) * knots / ratio.shape[1],
        gains=shapes @ spectra.inverse(parts)[:, : raw.gains.shape[1]],
    )


def _smoothed(power: Array) -> Array:
    bands = power.reshape(*power.shape[:-1], -1, _BAND_BINS) @ np.ones(_BAND_BINS, np.float32)
    around = np.concatenate([bands[..., -1:], bands, bands[..., :1]], axis=-1)
    return np.asarray((around[..., :-2] + bands + around[..., 2:]) / (3 * _BAND_BINS))
