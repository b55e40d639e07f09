"""What the receiver hands back for each hop. Samples are counted at the waveform's rate."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from cu_receiver.channel import Channel
from cu_receiver.link.results import LinkReport
from cu_receiver.support.arrays import Bytes, Floats


class State(StrEnum):
    SEARCHING = "searching"
    LOCKED = "locked"
    LOST = "lost"


class JammerKind(StrEnum):
    OFDM = "ofdm"
    TONE = "tone"
    NOISE = "noise"
    """Steady, and over the whole band."""
    SWEEP = "sweep"
    HOPPER = "hopper"
    FM = "fm"
    """Any other carrier of constant envelope."""
    PULSED = "pulsed"
    NARROWBAND = "narrowband"
    REPEATER = "repeater"
    """The UAV's own signal, sent again."""


class EventKind(StrEnum):
    LOCK = "lock"
    LOSS = "loss"
    JAMMER_ONSET = "jammer_onset"
    JAMMER_END = "jammer_end"
    GAP = "gap"
    AMBIGUOUS = "ambiguous"
    """Emitters are on the air, and nothing says which is the UAV. One may be picked as a guess."""


@dataclass(frozen=True, kw_only=True)
class Event:
    sample: int
    kind: EventKind
    message: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Bits:
    """A run of the UAV's blocks. Runs follow each other with no block dropped or doubled."""

    first_block: int
    sample: int
    """Where the first block starts."""
    locked: bool
    """False for blocks without lock or in a gap: their soft values, and so their bits, are 0."""
    soft: Floats
    """Log-likelihood ratios, shaped (blocks, bits_per_block). Positive means bit 0."""
    sdnr_db: Floats
    """Each block's mean signal to disturbance and noise ratio, shaped (blocks,)."""

    @property
    def hard(self) -> Bytes:
        """The bits, 0 or 1, shaped like `soft`."""
        return (self.soft < 0).view(np.uint8)


@dataclass(frozen=True, kw_only=True)
class Interference:
    """One jammer, as far as it shows within the waveform's band."""

    kind: JammerKind
    power: float
    """While it is on, in the input's units squared."""
    bandwidth_hz: float
    """The width of the band that it fills or moves over."""
    centre_hz: float
    """The middle of that band, from the link's centre."""
    duty: float
    """The share of the time, from 0 to 1, for which it is on."""
    cancelled_db: float
    """How far subtraction lowers it. 0 for a jammer that is only weighted down, or endured."""


@dataclass(frozen=True, kw_only=True)
class Quality:
    """The operator's view at the end of a hop. None stands for "not known now"."""

    state: State
    input_power: float
    clipped_fraction: float
    jammer: JammerKind | None = None
    snr_db: float | None = None
    sjr_db: float | None = None
    estimated_ber: float | None = None
    carrier_error_hz: float | None = None
    """The frequency of the UAV's strongest path; one antenna cannot tell Doppler from it."""
    clock_error_ppm: float | None = None
    interference: tuple[Interference, ...] = ()
    """Every jammer on the air, the strongest first."""
    antennas: int = 1
    live_antennas: int = 1
    """Those that deliver a signal."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Report:
    """The results for the samples from `sample` up to `end_sample`."""

    sample: int
    end_sample: int
    bits: tuple[Bits, ...]
    channel: Channel
    quality: Quality
    events: tuple[Event, ...]
    link: LinkReport | None = None
    """Frames and files, in framed mode."""
