"""Noise that fills a small part of the band, and the Wiener filter that takes it out."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from cu_receiver.report import Interference, JammerKind
from cu_receiver.support import fourier
from cu_receiver.support.arrays import Array, Floats, Samples
from cu_receiver.waveform import Waveform

_BANDS = 128  # about 5 kHz each at 625 kS/s
_BINS_PER_BAND = 64  # their median gives its density to 18%
_MIN_PEAK = 12.0  # over the median density; fading lifts a part of the band by up to 8 dB
_KNEE = 2.5  # over the median density, from which the filter starts to bite
_MIN_NOISE_SHARE = 0.3  # with less, the power is in lines: tones, which are fitted exactly


@dataclass(frozen=True, eq=False)
class Notch:
    waveform: Waveform
    spectrum: Samples
    count: int
    """Of the samples that `spectrum` was made from."""
    density: Array
    """In each band, in the FFT's order: the power that the samples would have if all were so."""
    floor: float

    @staticmethod
    def find(
        waveform: Waveform, samples: Samples, valid_samples: int, tolerable_power: float
    ) -> "Notch | None":
        if not _may_have_peak(waveform, samples, tolerable_power):
            return None
        width = fourier.fast_length(-(-len(samples) // _BANDS))
        spectrum = fourier.transform(samples, width * _BANDS)
        bands = spectrum.reshape(_BANDS, width)
        some = np.sort(np.abs(bands[:, :: max(1, width // _BINS_PER_BAND)]))
        density = some[:, some.shape[1] // 2].astype(float) ** 2 / (math.log(2) * valid_samples)
        floor = _usual(waveform, density) + tolerable_power
        loud = density > _MIN_PEAK * floor
        if not loud.any():
            return None
        whole = np.square(np.abs(bands[loud]), dtype=float).mean(axis=1) / valid_samples
        if density[loud].sum() < _MIN_NOISE_SHARE * whole.sum():
            return None
        return Notch(waveform, spectrum, len(samples), density, floor)

    @property
    def gain_nats(self) -> float:
        """How far whitening lowers the logarithm of the power."""
        density = np.maximum(self.density, self.floor)
        return float(np.log(density.mean()) - np.log(density).mean())

    @cached_property
    def samples(self) -> Samples:
        """The estimate of the jammer."""
        # Each bin's share is interpolated between the middles of the two nearest bands.
        width = len(self.spectrum) // _BANDS
        level = np.log(np.maximum(self.density / (_KNEE * self.floor), 1e-3), dtype=np.float32)
        ramp = np.arange(width, dtype=np.float32) / width
        between = level[:, None] + (np.roll(level, -1) - level)[:, None] * ramp
        taken = np.roll(1 - np.exp(-np.maximum(between.ravel(), 0)), width // 2)
        return fourier.inverse(self.spectrum * taken)[: self.count]

    def lost(self, omega: Floats) -> Floats:
        """The share of a symbol's energy that goes with it, for subcarriers at `omega`."""
        # A subcarrier's spectrum is a squared sinc. With many of them, a band is wider than that.
        period = min(self.waveform.block_samples, _BANDS // 2)
        apart = (omega[:, None] - _band_omega() + math.pi) % math.tau - math.pi
        shape = np.sinc(apart * period / math.tau) ** 2
        return np.asarray(shape @ self._taken / shape.sum(axis=1), np.float32)

    @property
    def power(self) -> float:
        return float((self._taken * self.density).mean())

    @property
    def centre_omega(self) -> float:
        return float(np.angle((self._taken * self.density) @ np.exp(1j * _band_omega())))

    def describe(self) -> Interference:
        """Its width is that of a flat band with the same power and the same mean density."""
        excess, to_hz = self._taken * self.density, self.waveform.rate_hz / math.tau
        left = float((self.density * (1 - self._taken) ** 2)[self._taken > 0].sum()) / _BANDS
        return Interference(
            kind=JammerKind.NARROWBAND,
            power=self.power,
            bandwidth_hz=float(excess.sum() ** 2 / (excess @ excess)) * math.tau / _BANDS * to_hz,
            centre_hz=self.centre_omega * to_hz,
            duty=1.0,
            cancelled_db=max(0.0, 10 * math.log10(self.power / left)),
        )

    @property
    def _taken(self) -> Array:
        return np.asarray(1 - _KNEE * self.floor / np.maximum(self.density, _KNEE * self.floor))


def _may_have_peak(waveform: Waveform, samples: Samples, tolerable_power: float) -> bool:
    """From a few short transforms, which cost a twentieth of the long one."""
    pieces = samples[: len(samples) // _BANDS * _BANDS].reshape(-1, _BANDS)
    taper = np.hanning(_BANDS).astype(np.float32)
    tapered = pieces[:: max(1, len(pieces) // _BINS_PER_BAND)] * taper
    spectra = fourier.transform(tapered, _BANDS)
    density = np.square(np.abs(spectra)).mean(axis=0) / (taper @ taper)
    return bool(density.max() > _MIN_PEAK / 2 * (_usual(waveform, density) + tolerable_power))


def _usual(waveform: Waveform, density: Array) -> float:
    """The median over the bands that the link uses."""
    used = np.sort(density[_used_bands(waveform)])
    return float(used[len(used) // 2])


@cache
def _used_bands(waveform: Waveform) -> Array:
    subcarrier = np.rint(_band_omega() * waveform.subcarriers / math.tau) % waveform.subcarriers
    used = np.isin(subcarrier, waveform.used)
    return used if used.any() else ~used


def _band_omega() -> Array:
    return (np.arange(_BANDS) + 0.5) * math.tau / _BANDS
