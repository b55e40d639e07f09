"""Everything that the receiver core needs to be told."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from numbers import Integral
from pathlib import Path

from cu_receiver.errors import InputError
from cu_receiver.waveform import PULSES, Waveform, rails

MIN_CCCM_WINDOW_S = 0.05  # a shorter window cannot part Dopplers that are tens of hertz apart
MAX_CCCM_WINDOW_S = 10.0  # no moving emitter keeps its Dopplers for longer
MIN_CCCM_WINDOW_BLOCKS = 256  # over fewer, even a lone emitter's line is barely above the noise
MAX_CCCM_WINDOW_SAMPLES = 2**23  # the estimator holds about 60 bytes for each
MAX_ANTENNAS = 2


class Estimator(StrEnum):
    DECISIONS = "decisions"
    """Cyclic statistics find each emitter, and its decided symbols then refine the channel."""
    CCCM = "cccm"
    """The paper's Algorithms 2 and 3 on a sliding window, with no decision fed back."""


class Detector(StrEnum):
    AUTO = "auto"
    """Soft cancellation, then an exact search among the doubtful symbols."""
    SIC = "sic"
    """The paper's Algorithm 1."""
    MMSE = "mmse"
    """The paper's first baseline: WL-MMSE with no cancellation."""
    UNAWARE = "unaware"
    """The paper's second baseline: SIC that takes the jammer for noise."""


def checked_channels(channels: object) -> tuple[int, ...]:
    """One channel's number, or two different ones in rising order."""
    given = list(channels) if isinstance(channels, Iterable) else [channels]
    numbers = {int(each) for each in given if isinstance(each, Integral) and int(each) >= 0}
    if len(numbers) != len(given) or not 1 <= len(numbers) <= MAX_ANTENNAS:
        raise InputError(f"channels must be one number or two, such as 0 or 0,1, not {channels!r}")
    return tuple(sorted(numbers))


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
    estimator: Estimator = Estimator.DECISIONS
    cccm_window_s: float = 1.0
    """The length of the `cccm` estimator's sliding window, from 0.05 to 10 s."""
    pulse: str | None = None
    """Turns taps into reported delays and gains; the best fit if None. Decoding ignores it."""
    noise_floor_db: float | None = None
    """The radio's own noise power, in dB of the input's units. More than that is a jammer."""
    framed: bool = False
    files_dir: Path | None = None
    key: bytes | None = field(default=None, repr=False)
    channels: tuple[int, ...] | None = None
    """Which columns of the samples to use, one for each antenna. All, one or two, if None."""

    def __post_init__(self) -> None:
        for name in ("source_rate_hz", "offset_hz", "los_doppler_hz", "noise_floor_db"):
            value = getattr(self, name)
            if value is not None and not math.isfinite(value):
                raise InputError(f"{name} must be a finite number, not {value}")
        if self.detector not in list(Detector):
            raise InputError(f"detector must be one of {', '.join(Detector)}: {self.detector!r}")
        object.__setattr__(self, "detector", Detector(self.detector))
        if self.estimator not in list(Estimator):
            raise InputError(f"estimator must be one of {', '.join(Estimator)}: {self.estimator!r}")
        object.__setattr__(self, "estimator", Estimator(self.estimator))
        if not MIN_CCCM_WINDOW_S <= self.cccm_window_s <= MAX_CCCM_WINDOW_S:
            raise InputError(
                f"cccm_window_s must be from {MIN_CCCM_WINDOW_S:g} to {MAX_CCCM_WINDOW_S:g},"
                f" not {self.cccm_window_s:g}"
            )
        if self.estimator is Estimator.CCCM:
            self._check_cccm()
        if self.pulse is not None and self.pulse not in PULSES:
            raise InputError(f"pulse must be one of {', '.join(PULSES)}: {self.pulse!r}")
        if self.channels is not None:
            object.__setattr__(self, "channels", checked_channels(self.channels))
        if not self.framed and (self.files_dir is not None or self.key is not None):
            raise InputError("files and keys belong to the link layer: add --framed")

    def _check_cccm(self) -> None:
        waveform = self.waveform
        if rails(waveform.modulation) == 2:
            raise InputError(
                f"the cccm estimator cannot see {waveform.modulation}, whose conjugate correlation"
                " is zero: use bpsk or 4pam, or the default estimator"
            )
        least_s = MIN_CCCM_WINDOW_BLOCKS * waveform.block_samples / waveform.rate_hz
        most_s = MAX_CCCM_WINDOW_SAMPLES / waveform.rate_hz
        if not least_s <= self.cccm_window_s <= most_s:
            raise InputError(
                f"with this waveform cccm_window_s must be from {least_s:.3g} to {most_s:.3g},"
                f" not {self.cccm_window_s:g}"
            )
