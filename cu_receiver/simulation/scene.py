"""What a simulated recording holds. Each field changes one thing, and any may go with any other."""

import cmath
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from enum import StrEnum
from fnmatch import fnmatchcase
from functools import cache

from cu_receiver.errors import InputError
from cu_receiver.waveform import MAX_RATE_HZ, PULSES, Modulation, Waveform

LIGHT_M_S = 3e8  # rounded as in the paper
DELAY_SPREAD_PREFIXES = 0.75  # the paper's delays reach 3 samples at a prefix of 4
MAX_PATHS = 6
MAX_EXTRA_JAMMERS = 2  # with the UAV and the first jammer, the four emitters that a receiver holds
MAX_SECONDS = 3600.0
_WIDEST_JAMMER_RATES = 3.0  # at four times the rate, wider ones would be resampled with errors
_NARROWEST_JAMMER_RATES = 1e-3  # the noise's filter is then 64,000 taps long
_LONGEST_BLOCK_SAMPLES = 384  # 256 subcarriers and half as many again for the prefix

Spans = tuple[tuple[float, float], ...]
"""Stretches of time as (start, end), in seconds."""


class Jammer(StrEnum):
    OFDM = "ofdm"
    TONE = "tone"
    NOISE = "noise"
    NONE = "none"
    SWEEP = "sweep"
    HOPPER = "hopper"
    FM = "fm"
    FSK = "fsk"
    PULSED = "pulsed"
    NARROWBAND = "narrowband"
    BARRAGE = "barrage"
    REPEATER = "repeater"


class DropoutKind(StrEnum):
    GAP = "gap"
    UNKNOWN_GAP = "unknown-gap"
    NAN = "nan"
    ZEROS = "zeros"
    JUMP = "jump"
    """The samples vanish, and nothing says so."""


@dataclass(frozen=True)
class Dropout:
    """Samples that the radio loses or spoils. The air goes on meanwhile."""

    kind: DropoutKind
    start_s: float
    seconds: float

    def __post_init__(self) -> None:
        if self.kind not in list(DropoutKind):
            raise InputError(f"a dropout is one of {', '.join(DropoutKind)}: {self.kind!r}")
        _require_within("a dropout's start", self.start_s, 0, MAX_SECONDS)
        _require_within("a dropout's length", self.seconds, 0, MAX_SECONDS)


@dataclass(frozen=True)
class Underrun:
    """A transmitter runs out of samples, and then carries on where it stopped."""

    start_s: float
    seconds: float

    def __post_init__(self) -> None:
        _require_within("an underrun's start", self.start_s, 0, MAX_SECONDS)
        _require_within("an underrun's length", self.seconds, 0, MAX_SECONDS)


@dataclass(frozen=True, kw_only=True)
class ExtraJammer:
    """A further OFDM jammer. The scene's other `jammer_` fields hold for it, in its own draw."""

    sjr_db: float
    carrier_hz: float = 0.0
    """Its carrier less the UAV's."""
    modulation: Modulation = Modulation.BPSK
    lag_samples: float | None = None
    """How long after the UAV's its blocks start. Drawn if None."""

    def __post_init__(self) -> None:
        _require_within("a jammer's SJR", self.sjr_db, *_limits("sjr_db"))
        _require_within("a jammer's carrier", self.carrier_hz, *_limits("jammer_carrier_hz"))
        _require_among("a jammer's modulation", self.modulation, Modulation)
        _require_within("a jammer's lag", self.lag_samples or 0, 0, _LONGEST_BLOCK_SAMPLES)


@dataclass(frozen=True, kw_only=True)
class Ray:
    """One term of eq. (2) at time 0.

    In a `Scene` it is relative to its emitter's level, carrier and block timing. In a `Truth`
    those are included.
    """

    gain: complex
    doppler_hz: float
    delay_samples: float
    drift_hz_per_s: float = 0.0
    visible: Spans | None = None
    """When the path is there, fading in and out within each span. Always if None."""

    def __post_init__(self) -> None:
        numbers = (self.gain, self.doppler_hz, self.delay_samples, self.drift_hz_per_s)
        if not all(map(cmath.isfinite, numbers)):
            raise InputError("a path's gain, Doppler, delay and drift must be finite")
        _require_within("a path's delay", self.delay_samples, -1000, 1000)
        _require_in_order("visible", self.visible)


@dataclass(frozen=True, kw_only=True)
class Scene:
    """The defaults are the paper's setting. As there, powers are mean powers of one path."""

    seconds: float = 1.0
    waveform: Waveform = field(default_factory=Waveform)
    snr_db: float = 25.0
    """Within the waveform's band, whatever the source's rate."""
    sjr_db: float = -3.0
    pulse: str = "triangle"
    carrier_hz: float = 27e9
    """It turns speeds into Dopplers, and a crystal's error into a carrier error."""

    uav_paths: int | tuple[Ray, ...] = 2
    """How many to draw, or the paths themselves. The first is the line of sight."""
    uav_speed_m_s: float = 10.0
    uav_clock_ppm: float = 0.0
    uav_on: Spans | None = None
    """When it sends; always if None."""
    uav_underruns: tuple[Underrun, ...] = ()
    uav_rice_db: float | None = None
    """The K factor: the power of the first path over that of the scatter. None is no scatter."""
    uav_crystal_ppm: float = 0.0
    """The greatest error of the one crystal behind its carrier and its sample clock."""
    uav_image_db: float | None = None
    uav_leak_db: float | None = None
    """Its carrier leak. This and the image are relative to its signal."""
    uav_phase_noise_deg: float = 0.0
    """Root mean square, with a corner at 3 kHz."""
    uav_backoff_db: float | None = None
    """How far its amplifier's mean input is below saturation. None is a linear amplifier."""
    hint_error_hz: float = 0.0
    """The greatest error of the line-of-sight Doppler that the receiver is told."""

    jammer: Jammer = Jammer.OFDM
    jammer_paths: int | tuple[Ray, ...] = 2
    jammer_speed_m_s: float = 20.0
    jammer_clock_ppm: float = 0.0
    jammer_on: Spans | None = None
    jammer_bursts: bool = False
    """Off and on by turns, for 0.1 to 0.4 s each."""
    jammer_own_timing: bool = False
    jammer_carrier_hz: float | None = None
    """Its carrier less the UAV's. If None: 0, but drawn for a tone, FSK and narrowband noise."""
    jammer_clearance_hz: float = 0.0
    """Its carrier moves away by this much if its first path would be nearer to the UAV's."""
    jammer_modulation: Modulation = Modulation.BPSK
    jammer_rice_db: float | None = None
    jammer_crystal_ppm: float = 0.0
    jammer_image_db: float | None = None
    jammer_leak_db: float | None = None
    jammer_phase_noise_deg: float = 0.0
    jammer_backoff_db: float | None = None
    jammer_bandwidth_hz: float | None = None
    """Of a jammer that does not copy the waveform. If None: what is usual for its kind."""
    jammer_period_s: float | None = None
    """Of a sweep, a hop, an FSK symbol, the pulses, or FM's fastest swings. Drawn if None."""
    jammer_duty: float = 0.15
    """The share of each period that a pulse fills."""
    jammer_delay_s: float | None = None
    """How late a repeater is. If None: 0.1 to 1 ms."""
    extra_jammers: tuple[ExtraJammer, ...] = ()

    antennas: int = 1
    """With two, the samples have a column for each, and the first is what one would give."""
    uav_bearing_deg: float | None = None
    """Of its line of sight, from broadside. Drawn if None, as every other ray's is."""
    jammer_bearing_deg: float | None = None
    jammer_turn_deg_per_s: float = 0.0
    """How fast the bearing of its line of sight moves, at time 0."""
    second_gain_db: float = 0.0
    """The second channel's gain over the first's, for signal and noise alike."""
    second_phase_deg: float = 0.0
    dead_antenna: int | None = None
    """This channel, 0 or 1, holds the radio's own noise alone."""

    rayleigh: bool = True
    """If False, the first path has the mean power and each other is 3 to 10 dB below."""
    fading: bool = False
    """Every drawn path but the first comes and goes, for 0.4 to 1.2 s at a time."""
    drift_hz_per_s: float = 0.0
    """The greatest drift of a drawn path's Doppler."""

    cold_start: bool = False
    """The recording starts anywhere in a block."""
    source_rate_hz: float | None = None
    offset_hz: float = 0.0
    carrier_error_hz: float = 0.0
    phase_noise_deg: float = 0.0
    """Root mean square, most of it within 1 kHz."""
    image_db: float | None = None
    """The mirror image that IQ imbalance makes, relative to the signal."""
    dc_db: float | None = None
    """Relative to the input's root mean square."""
    gain_step_db: float = 0.0
    gain_step_s: float = 0.0
    agc_step_db: float = 0.0
    """The radio's gain moves by this much and back, again and again."""
    agc_hold_s: float = 0.2
    """The mean time between those steps."""
    clip_db: float | None = None
    """Where I and Q each clip, above the input's root mean square."""
    adc_bits: int | None = None
    level: float = 1.0
    """The amplitude of a UAV path of mean power, in the recording's units."""
    dropouts: tuple[Dropout, ...] = ()

    def __post_init__(self) -> None:
        _require_among("jammer", self.jammer, Jammer)
        _require_among("jammer_modulation", self.jammer_modulation, Modulation)
        _require_among("pulse", self.pulse, PULSES)
        for name in (item.name for item in fields(self)):
            if isinstance(value := getattr(self, name), int | float):
                _require_within(name, value, *_limits(name))
        for name in ("uav_paths", "jammer_paths"):
            if not isinstance(rays := getattr(self, name), int):
                _require_within(f"the number of {name}", len(rays), 1, MAX_PATHS)
        _require_within(
            "the number of extra_jammers", len(self.extra_jammers), 0, MAX_EXTRA_JAMMERS
        )
        _require_within("source_rate_hz", self.rate_hz, self.waveform.rate_hz, MAX_RATE_HZ)
        _require_within("offset_hz", self.offset_hz, -self.rate_hz / 2, self.rate_hz / 2)
        if self.jammer_bandwidth_hz is not None:
            _require_within(
                "jammer_bandwidth_hz",
                self.jammer_bandwidth_hz,
                _NARROWEST_JAMMER_RATES * self.waveform.rate_hz,
                _WIDEST_JAMMER_RATES * self.waveform.rate_hz,
            )
        if self.jammer_period_s is not None:
            sample_s = 1 / self.waveform.rate_hz
            _require_within("jammer_period_s", self.jammer_period_s, sample_s, MAX_SECONDS)
        _require_within("dead_antenna", self.dead_antenna or 0, 0, self.antennas - 1)
        _require_in_order("uav_on", self.uav_on)
        _require_in_order("jammer_on", self.jammer_on)
        for name in ("dropouts", "uav_underruns"):
            spans = ((lost.start_s, lost.start_s + lost.seconds) for lost in getattr(self, name))
            _require_in_order(name, tuple(spans))

    @property
    def doppler_hz_per_m_s(self) -> float:
        return self.carrier_hz / LIGHT_M_S

    @property
    def rate_hz(self) -> float:
        """The rate of the simulated samples."""
        return self.waveform.rate_hz if self.source_rate_hz is None else self.source_rate_hz

    @property
    def total_samples(self) -> int:
        """At the source's rate, with those lost in gaps."""
        return round(self.seconds * self.rate_hz)


# The first pattern that fits a field's name. They keep every sample finite in single precision.
_LIMITS = {
    "seconds": (1e-4, MAX_SECONDS),
    "carrier_hz": (1e7, 1e12),
    "agc_hold_s": (0.01, MAX_SECONDS),
    "agc_step_db": (-60, 60),
    "antennas": (1, 2),
    "jammer_duty": (1e-3, 1),
    "jammer_delay_s": (0, MAX_SECONDS),
    "second_gain_db": (-60, 60),
    "*_bearing_deg": (-90, 90),
    "*_deg_per_s": (-360, 360),
    "*_clearance_hz": (0, MAX_RATE_HZ),
    "*_paths": (1, MAX_PATHS),
    "*_rice_db": (-60, 150),
    "*_image_db": (-150, 0),
    "*_leak_db": (-150, 0),
    "*_backoff_db": (-20, 60),
    "*_phase_noise_deg": (0, 180),
    "*_crystal_ppm": (0, 1000),
    "*_db": (-150, 150),
    "*_ppm": (-1000, 1000),
    "*_bits": (2, 24),
    "level": (1e-12, 1e12),
}


@cache
def _limits(name: str) -> tuple[float, float]:
    matches = (limits for pattern, limits in _LIMITS.items() if fnmatchcase(name, pattern))
    return next(matches, (-MAX_RATE_HZ, MAX_RATE_HZ))


def _require_within(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {value:g}")


def _require_among(name: str, value: str, choices: Iterable[str]) -> None:
    if value not in list(choices):
        raise InputError(f"{name} must be one of {', '.join(choices)}: {value!r}")


def _require_in_order(name: str, spans: Spans | None) -> None:
    edges = [edge for span in spans or () for edge in span]
    if edges != sorted(edges) or any(map(cmath.isnan, edges)):
        raise InputError(f"{name} must be in order of time, and may not overlap")
