"""The channel as it is reported: emitters and their paths."""

from dataclasses import dataclass
from enum import StrEnum

from cu_receiver.waveform import Modulation


class Role(StrEnum):
    UAV = "uav"
    JAMMER = "jammer"
    UNKNOWN = "unknown"


@dataclass(frozen=True, kw_only=True)
class Path:
    """One term of the paper's eq. (2), at the sample of the `Channel` that holds it."""

    doppler_hz: float
    """The carrier error is part of it."""
    delay_samples: float
    """Where this path's prefix starts, counted from sample 0, modulo the block length."""
    gain: complex
    """In the input's units, up to one sign for the whole emitter."""
    drift_hz_per_s: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Emitter:
    """A transmitter of our waveform. `id` stays the same while the receiver can follow it."""

    id: int
    role: Role
    paths: tuple[Path, ...]
    """The strongest first."""
    power: float
    """Mean received power, in the input's units squared."""
    clock_ppm: float = 0.0
    """How much faster its sample clock runs than ours."""
    modulation: Modulation = Modulation.BPSK
    doppler_spread_hz: float = 0.0
    """The root-mean-square width of its Doppler spectrum, about the mean."""
    scattered_share: float = 0.0
    """The part of its power, from 0 to 1, that arrives by none of `paths`."""
    distortion_db: float | None = None
    """Its transmitter's image, leak and compression, relative to its signal. None if unseen."""


@dataclass(frozen=True, kw_only=True)
class Channel:
    """What is on the air at `sample`."""

    sample: int
    emitters: tuple[Emitter, ...]
    noise_power: float
    tones_hz: tuple[float, ...] = ()
    """Unmodulated carriers that are being cancelled. The radio's own DC is not among them."""
