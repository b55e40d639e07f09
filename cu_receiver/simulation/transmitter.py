"""What a real transmitter does to its signal: the faults of its mixer, and its amplifier."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from cu_receiver.simulation.resampling import OVERSAMPLING
from cu_receiver.support.arrays import Array, Floats, Samples

PHASE_NOISE_CORNER_HZ = 3e3  # a typical loop bandwidth of a cheap synthesiser
_SETTLING_TIME_CONSTANTS = 17  # exp(-17) is below the rounding of single precision
# Each page of ticks has a generator of its own, so any tick's phase can be had without the past.
_PAGE_TICKS = 1 << 12


@dataclass(frozen=True, kw_only=True)
class Transmitter:
    """Its mixer makes (x + image conj(x) + leak rms(x)) exp(j phase) of the DAC's output x."""

    image: complex
    leak: complex
    phase_noise_deg: float
    backoff_db: float | None
    seed: int

    def mix(
        self, samples: Samples, first_tick: int, rate_hz: float, signal_rms: float | Array
    ) -> Samples:
        mixed: Array = samples
        if self.image:
            mixed = mixed + self.image * samples.conj()
        if self.leak:
            mixed = mixed + self.leak * np.asarray(signal_rms, np.float32)
        if self.phase_noise_deg:
            radians = self._phase_radians(first_tick, len(samples), rate_hz)
            mixed = mixed * (np.cos(radians) + 1j * np.sin(radians))
        return mixed

    def _phase_radians(self, first_tick: int, count: int, rate_hz: float) -> Floats:
        """White noise through one pole, started early enough to have forgotten its start."""
        from scipy.signal import lfilter

        decay = math.tau * PHASE_NOISE_CORNER_HZ / rate_hz
        settling = math.ceil(_SETTLING_TIME_CONSTANTS / decay)
        first_page, skipped = divmod(first_tick - settling, _PAGE_TICKS)
        pages = range(first_page, (first_tick + count) // _PAGE_TICKS + 1)
        rngs = (np.random.default_rng([self.seed, page % 2**32]) for page in pages)
        white = np.concatenate([rng.standard_normal(_PAGE_TICKS) for rng in rngs])
        pole = math.exp(-decay)
        scale = math.radians(self.phase_noise_deg) * math.sqrt(1 - pole**2)
        radians = lfilter([scale], [1, -pole], white[skipped:][: settling + count])
        return np.asarray(radians[settling:], np.float32)


@dataclass(frozen=True)
class Amplifier:
    """Rapp's model with a smoothness of 2, as is usual for solid state. It runs oversampled.

    Its output is scaled so that the part in step with its input has a gain of 1 (Bussgang's
    decomposition). A path's true gain then holds at any back-off.
    """

    saturation_power: float
    linear_gain: float
    in_band_distortion: float
    """The distortion's power over the input's, both within the waveform's band."""

    @classmethod
    def driven_by(cls, drive: Samples, backoff_db: float) -> Self:
        """Set up and measured on a long stretch of its input."""
        powers = _powers(drive).astype(float)
        saturation_power = float(powers.mean()) * math.pow(10, backoff_db / 10)
        gains = _rapp_gains(powers / saturation_power)
        linear_gain = float(np.average(gains, weights=powers))
        distortion = _in_band_power(drive * (gains / linear_gain - 1)) / _in_band_power(drive)
        return cls(saturation_power, linear_gain, distortion)

    def distortion(self, drive: Samples) -> Samples:
        """Its output less its input."""
        gains = _rapp_gains(_powers(drive) / self.saturation_power)
        return np.asarray(drive * (gains / self.linear_gain - 1), np.complex64)


def _powers(samples: Array) -> Array:
    return np.asarray(samples.real**2 + samples.imag**2)


def _rapp_gains(saturation_shares: Array) -> Array:
    return np.asarray(1 / np.sqrt(np.sqrt(1 + saturation_shares**2)))


def _in_band_power(fine: Array) -> float:
    in_band = np.abs(np.fft.fftfreq(len(fine), 1 / OVERSAMPLING)) <= 0.5
    return float(_powers(np.fft.fft(fine)[in_band]).sum())
