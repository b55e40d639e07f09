"""Everything that the receiver core needs to be told."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from cu_receiver.errors import InputError
from cu_receiver.waveform import PULSES, Waveform


class Detector(StrEnum):
    AUTO = "auto"
    """Soft cancellation, then an exact search among the doubtful symbols."""
    SIC = "sic"
    """The paper's Algorithm 1."""
    MMSE = "mmse"
    """The paper's first baseline: WL-MMSE with no cancellation."""
    UNAWARE = "unaware"
    """The paper's second baseline: SIC that takes the jammer for noise."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The receiver's settings. None of them describes the scene: that is found from the samples."""

    waveform: Waveform = field(default_factory=Waveform)
    source_rate_hz: float | None = None
    """The rate of the samples pushed in; the waveform's rate if None."""
    offset_hz: float = 0.0
    """Where the link's centre sits in the captured band."""
    los_doppler_hz: float | None = None
    """The frequency of the UAV's line-of-sight path at the start, carrier error included."""
    detector: Detector = Detector.AUTO
    pulse: str | None = None
    """Turns taps into reported delays and gains; the best fit if None. Decoding ignores it."""
    noise_floor_db: float | None = None
    """The radio's own noise power, in dB of the input's units. More than that is a jammer."""
    framed: bool = False
    files_dir: Path | None = None
    key: bytes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name in ("source_rate_hz", "offset_hz", "los_doppler_hz", "noise_floor_db"):
            value = getattr(self, name)
            if value is not None and not math.isfinite(value):
                raise InputError(f"{name} must be a finite number, not {value}")
        if self.detector not in list(Detector):
            raise InputError(f"detector must be one of {', '.join(Detector)}: {self.detector!r}")
        object.__setattr__(self, "detector", Detector(self.detector))
        if self.pulse is not None and self.pulse not in PULSES:
            raise InputError(f"pulse must be one of {', '.join(PULSES)}: {self.pulse!r}")
        if not self.framed and (self.files_dir is not None or self.key is not None):
            raise InputError("files and keys belong to the link layer: add --framed")
