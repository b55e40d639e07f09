"""The OFDM numerology that the UAV, the jammer and the receiver share, and the known pulses."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.support.arrays import Array, Bytes, Samples

MAX_RATE_HZ = 20e6
MIN_RATE_HZ = 1e3
# For each rail. Undoing one, two and three quarter turns makes (I, Q) into (Q, -I), (-I, -Q)
# and (-Q, I).
_TURNS_THAT_NEGATE = ((2, 3), (1, 2))


class Modulation(StrEnum):
    """The constellation on each subcarrier: Gray-coded, and of unit mean power.

    A symbol's bits are those of its in-phase rail and then those of its quadrature rail, if it has
    one. A rail's first bit is its sign: 0 is positive. With four levels the second bit picks the
    inner one, so that 00, 01, 11 and 10 are +3, +1, -1 and -3.
    """

    BPSK = "bpsk"
    PAM4 = "4pam"
    QPSK = "qpsk"
    QAM16 = "16qam"


def rails(modulation: Modulation) -> int:
    """1 for a real constellation, and 2 for a circular one."""
    return 2 if modulation in (Modulation.QPSK, Modulation.QAM16) else 1


def bits_per_rail(modulation: Modulation) -> int:
    return 2 if modulation in (Modulation.PAM4, Modulation.QAM16) else 1


def rotations(modulation: Modulation) -> tuple[int, ...]:
    """The quarter turns that leave the constellation as it was, and so cannot be found blindly."""
    return (0, 1, 2, 3) if rails(modulation) == 2 else (0, 2)


def map_symbols(bits: Array, modulation: Modulation) -> Array:
    """Bits as symbols, along the last axis. Those of a real constellation are real."""
    levels = 1.0 - 2.0 * bits
    if bits_per_rail(modulation) == 2:
        levels = levels[..., ::2] * (2 + levels[..., 1::2]) / math.sqrt(5)
    if rails(modulation) == 2:
        levels = (levels[..., ::2] + 1j * levels[..., 1::2]) / math.sqrt(2)
    return np.asarray(levels)


def turn_back(soft: Array, modulation: Modulation, quarter_turns: int) -> Array:
    """From the soft bits of the symbols s * 1j**quarter_turns, a new array with those of s.

    The last axis holds whole symbols. A turn swaps the rails or their signs, and never changes
    whether a level is an inner one.
    """
    quarter_turns %= 4
    if quarter_turns not in rotations(modulation):
        raise ValueError(f"{modulation} turns only by half turns")
    by_rail = soft.reshape(-1, rails(modulation), bits_per_rail(modulation))
    turned = (by_rail[:, ::-1] if quarter_turns % 2 else by_rail).copy()
    for rail in range(rails(modulation)):
        if quarter_turns in _TURNS_THAT_NEGATE[rail]:
            turned[:, rail, 0] = 0 - turned[:, rail, 0]  # An erasure stays +0.
    return turned.reshape(soft.shape)


def turn_bits(bits: Array, modulation: Modulation, quarter_turns: int) -> Bytes:
    """From the bits of the symbols s, those of s * 1j**quarter_turns."""
    signs = 1 - 2 * bits.astype(np.int8)
    return (turn_back(signs, modulation, -quarter_turns) < 0).view(np.uint8)


@dataclass(frozen=True, kw_only=True)
class Waveform:
    """OFDM with one symbol on each used FFT bin, in rising order (unshifted)."""

    subcarriers: int = 16
    prefix: int = 4
    rate_hz: float = 625e3
    unused: tuple[int, ...] = ()
    """FFT bins that carry nothing. A negative number counts down from the top bin."""
    modulation: Modulation = Modulation.BPSK
    """The UAV's. A jammer's is found from the samples."""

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
        if self.modulation not in list(Modulation):
            names = ", ".join(Modulation)
            raise InputError(f"modulation must be one of {names}: {self.modulation!r}")
        object.__setattr__(self, "modulation", Modulation(self.modulation))

    @property
    def block_samples(self) -> int:
        """The paper's P: the length of a block with its prefix."""
        return self.subcarriers + self.prefix

    @property
    def bits_per_symbol(self) -> int:
        return rails(self.modulation) * bits_per_rail(self.modulation)

    @property
    def bits_per_block(self) -> int:
        """The bits of each used subcarrier are next to each other."""
        return (self.subcarriers - len(self.unused)) * self.bits_per_symbol

    @property
    def used(self) -> Array:
        """The FFT bins that carry bits, in the order of the bits."""
        bins = np.arange(self.subcarriers)
        return np.delete(bins, self.unused) if self.unused else bins

    def modulate(self, bits: Array) -> Samples:
        """Bits, shaped (blocks, bits_per_block), as samples: a unitary IDFT and the prefix."""
        # numpy rounds the FFT of a real array differently, and seeded recordings rely on that.
        kind = np.float32 if rails(self.modulation) == 1 else np.complex64
        symbols = np.zeros((len(bits), self.subcarriers), kind)
        symbols[:, self.used] = map_symbols(bits, self.modulation)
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
