"""The OFDM numerology that the UAV, the jammer and the receiver share, and the known pulses."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from cu_receiver.arrays import Array, Samples
from cu_receiver.errors import InputError

MAX_RATE_HZ = 20e6
MIN_RATE_HZ = 1e3


class Modulation(StrEnum):
    """The constellation on each subcarrier."""

    BPSK = "bpsk"
    PAM4 = "4pam"
    QPSK = "qpsk"
    QAM16 = "16qam"


@dataclass(frozen=True, kw_only=True)
class Waveform:
    """BPSK on OFDM: bit 0 is sent as +1, on the used FFT bins in rising order (unshifted)."""

    subcarriers: int = 16
    prefix: int = 4
    rate_hz: float = 625e3
    unused: tuple[int, ...] = ()
    """FFT bins that carry nothing. A negative number counts down from the top bin."""

    def __post_init__(self) -> None:
        size = self.subcarriers
        if size not in (8, 16, 32, 64, 128, 256):
            raise InputError(f"subcarriers must be a power of two from 8 to 256, not {size}")
        if not 0 <= self.prefix <= size // 2:
            raise InputError(f"prefix must be from 0 to {size // 2} samples, not {self.prefix}")
        if not MIN_RATE_HZ <= self.rate_hz <= MAX_RATE_HZ:
            raise InputError(f"the waveform's rate must be 1 kS/s to 20 MS/s, not {self.rate_hz:g}")
        if stray := [index for index in self.unused if not -size <= index < size]:
            raise InputError(f"unused subcarrier {stray[0]} is not among the {size} subcarriers")
        object.__setattr__(self, "unused", tuple(sorted({index % size for index in self.unused})))
        if len(self.unused) > size // 2:
            raise InputError(f"at most half of the {size} subcarriers may be unused")

    @property
    def block_samples(self) -> int:
        """The paper's P: the length of a block with its prefix."""
        return self.subcarriers + self.prefix

    @property
    def bits_per_block(self) -> int:
        return self.subcarriers - len(self.unused)

    @property
    def used(self) -> Array:
        """The FFT bins that carry bits, in the order of the bits."""
        return np.delete(np.arange(self.subcarriers), self.unused)

    def modulate(self, bits: Array) -> Samples:
        """Bits, shaped (blocks, bits_per_block), as samples: a unitary IDFT and the prefix."""
        symbols = np.zeros((len(bits), self.subcarriers), np.float32)
        symbols[:, self.used] = 1.0 - 2.0 * bits
        bodies = np.fft.ifft(symbols, norm="ortho")
        blocks = np.hstack([bodies[:, self.subcarriers - self.prefix :], bodies])
        return blocks.ravel().astype(np.complex64)


@dataclass(frozen=True)
class Pulse:
    """The DAC and ADC filters in cascade, the paper's psi(t), with t in samples."""

    shape: Callable[[Array], Array]
    reach_samples: int
    """The pulse is zero this far from its centre and beyond."""


def _triangle(t: Array) -> Array:
    return np.asarray(np.maximum(0.0, 1.0 - np.abs(t)))


def _windowed_sinc(t: Array) -> Array:
    return np.where(np.abs(t) < 8, np.sinc(t) * (0.5 + 0.5 * np.cos(math.pi * t / 8)), 0.0)


PULSES = {"triangle": Pulse(_triangle, 1), "sinc": Pulse(_windowed_sinc, 8)}
