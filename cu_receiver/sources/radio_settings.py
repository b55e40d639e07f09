"""What the user asks of a radio, what that means for its tuner, and whether it complied."""

import math
from dataclasses import dataclass, fields, replace

from cu_receiver.errors import InputError
from cu_receiver.settings import checked_channels
from cu_receiver.sources.base import describe_channels
from cu_receiver.sources.drivers.base import Tuning
from cu_receiver.support.units import format_hz, format_rate
from cu_receiver.waveform import MAX_RATE_HZ, MIN_RATE_HZ, Waveform

_MAX_CLOCK_PPM = 1000.0  # The poorest crystals are ten times better: more is a slip of the unit.
# A synthesiser's step passes for carrier error. More than this is a radio that did not tune.
_TUNING_TOLERANCE_HZ = 1e3
# Drivers round, so that 625000 reads back as 624999. That is clock error, not worth resampling.
_RATE_TOLERANCE = 5e-6
_GAIN_TOLERANCE_DB = 1.0  # The usual step.
_BANDWIDTH_TOLERANCE = 0.1
_B2XX_START_HZ = 100e6  # UHD tunes there at every opening, wherever the radio was before.


@dataclass(frozen=True, kw_only=True)
class RadioSettings:
    frequency_hz: float | None = None
    """The link's centre on the air. If None, the radio stays where it is tuned."""
    rate_hz: float | None = None
    """The default waveform's rate if None."""
    gain_db: float | None = None
    bandwidth_hz: float | None = None
    antenna: str | None = None
    clock_ppm: float = 0.0
    """How fast the radio's reference runs. It corrects the tuning; the receiver tracks the rate."""
    tune_offset_hz: float = 0.0
    """Tune this far below the link, to keep it clear of the radio's DC and mirror image."""
    downconverter_lo_hz: float | None = None
    inverted: bool | None = None
    """Whether the spectrum arrives mirrored. If None, it does when the LO is above the link."""
    channels: tuple[int, ...] = (0,)
    """The receivers to stream from, all set alike."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "channels", checked_channels(self.channels))
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, float) and not math.isfinite(value):
                raise InputError(f"{field.name} must be a finite number, not {value}")
        for name in ("frequency_hz", "bandwidth_hz", "downconverter_lo_hz"):
            if (value := getattr(self, name)) is not None and value <= 0:
                raise InputError(f"{name} must be above 0, not {value:g}")
        if self.rate_hz is not None and not MIN_RATE_HZ <= self.rate_hz <= MAX_RATE_HZ:
            raise InputError(f"a radio's rate must be 1 kS/s to 20 MS/s, not {self.rate_hz:g}")
        if abs(self.clock_ppm) > _MAX_CLOCK_PPM:
            raise InputError(f"clock_ppm must be within {_MAX_CLOCK_PPM:g}, not {self.clock_ppm:g}")

    @property
    def mirrored(self) -> bool:
        if self.inverted is not None:
            return self.inverted
        return (self.downconverter_lo_hz or 0.0) > (self.frequency_hz or math.inf)

    @property
    def centre_hz(self) -> float | None:
        """The frequency on the air that lands in the middle of the captured band."""
        return None if self.frequency_hz is None else self.frequency_hz - self.tune_offset_hz

    def tuning(self) -> Tuning:
        """What to ask of the radio itself."""
        rate_hz = self.rate_hz or Waveform().rate_hz
        if abs(self.tune_offset_hz) >= rate_hz / 2:
            raise InputError(
                f"a tuning offset of {format_hz(self.tune_offset_hz)} puts the link outside "
                f"a band of {format_hz(rate_hz)}: raise the sample rate"
            )
        dial_hz = None
        if self.centre_hz is not None:
            input_hz = abs(self.centre_hz - (self.downconverter_lo_hz or 0.0))
            dial_hz = input_hz / (1 + self.clock_ppm * 1e-6)
        elif self.tune_offset_hz or self.downconverter_lo_hz or self.clock_ppm:
            raise InputError("a tuning offset, downconverter or clock correction needs --frequency")
        return Tuning(
            rate_hz=rate_hz,
            frequency_hz=dial_hz,
            gain_db=self.gain_db,
            bandwidth_hz=self.bandwidth_hz,
            antenna=self.antenna,
            channels=self.channels,
        )


def without_rounding(wanted: Tuning, actual: Tuning) -> Tuning:
    rounded = math.isclose(actual.rate_hz, wanted.rate_hz, rel_tol=_RATE_TOLERANCE)
    return replace(actual, rate_hz=wanted.rate_hz) if rounded else actual


def compare(wanted: Tuning, actual: Tuning) -> list[str]:
    """What the radio changed. Raises InputError where it would listen in the wrong place."""
    if not MIN_RATE_HZ <= actual.rate_hz <= MAX_RATE_HZ:
        raise InputError(f"the radio chose {format_rate(actual.rate_hz)}: ask for another rate")
    if wanted.frequency_hz is not None:
        tuned_hz = actual.frequency_hz or 0.0
        if abs(tuned_hz - wanted.frequency_hz) > _TUNING_TOLERANCE_HZ:
            raise InputError(
                f"the radio tuned to {format_hz(tuned_hz)}, not {format_hz(wanted.frequency_hz)}: "
                "outside its range it needs a downconverter"
            )
    if wanted.antenna not in (None, actual.antenna):
        raise InputError(f"the radio uses antenna {actual.antenna!r}, not {wanted.antenna!r}")
    bandwidth_tolerance_hz = _BANDWIDTH_TOLERANCE * (wanted.bandwidth_hz or 0.0)
    changes = (
        _change("sample rate", wanted.rate_hz, actual.rate_hz, 0.0, "S/s"),
        _change("gain", wanted.gain_db, actual.gain_db, _GAIN_TOLERANCE_DB, "dB"),
        _change(
            "bandwidth", wanted.bandwidth_hz, actual.bandwidth_hz, bandwidth_tolerance_hz, "Hz"
        ),
    )
    untuned = ""
    if wanted.frequency_hz is None and math.isclose(
        actual.frequency_hz or 0.0, _B2XX_START_HZ, abs_tol=_TUNING_TOLERANCE_HZ
    ):
        untuned = f"no --frequency was given, and the radio starts at {format_hz(_B2XX_START_HZ)}"
    return [line for line in (*changes, untuned, *actual.remarks) if line]


def _change(name: str, asked: float | None, got: float | None, slack: float, unit: str) -> str:
    if asked is None or (got is not None and math.isclose(got, asked, abs_tol=slack)):
        return ""
    if got is None:
        return f"the radio ignored the {name} of {asked:.10g} {unit}"
    return f"the radio set a {name} of {got:.10g} {unit}, not {asked:.10g}"


def describe(tuning: Tuning) -> str:
    parts = (
        format_rate(tuning.rate_hz),
        f"tuned to {format_hz(tuning.frequency_hz)}" if tuning.frequency_hz else "",
        "automatic gain" if tuning.gain_db is None else f"gain {tuning.gain_db:g} dB",
        f"bandwidth {format_hz(tuning.bandwidth_hz)}" if tuning.bandwidth_hz else "",
        f"antenna {tuning.antenna}" if tuning.antenna else "",
        describe_channels(tuning.channels) if tuning.channels != (0,) else "",
    )
    return ", ".join(part for part in parts if part)
