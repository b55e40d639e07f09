"""Running totals of what the receiver has reported."""

from collections import defaultdict
from dataclasses import dataclass, field

from cu_receiver.link.results import FileStatus, LinkTotals
from cu_receiver.outputs.jammers import numbered, uav_power
from cu_receiver.report import EventKind, Interference, JammerKind, Report, State

_JAMMER_FIGURES = ("power", "bandwidth_hz", "centre_hz", "duty", "cancelled_db")
_LEAST_JAMMER_SHARE = 0.05  # of the time; a summary leaves out what only flickered


@dataclass
class Mean:
    total: float = 0.0
    weight: float = 0.0

    def add(self, value: float | None, weight: float) -> None:
        if value is not None:
            self.total += value * weight
            self.weight += weight

    @property
    def value(self) -> float | None:
        return self.total / self.weight if self.weight else None


class MeanJammer:
    """One jammer's figures, averaged over the samples in which it was reported."""

    def __init__(self) -> None:
        self.samples = 0
        self._sums = dict.fromkeys(_JAMMER_FIGURES, 0.0)

    def add(self, jammer: Interference, samples: int) -> None:
        self.samples += samples
        for name in self._sums:
            self._sums[name] += getattr(jammer, name) * samples

    def value(self, kind: JammerKind) -> Interference:
        means = {name: total / max(self.samples, 1) for name, total in self._sums.items()}
        return Interference(kind=kind, **means)


@dataclass
class Tally:
    """Its size does not grow with time: only incomplete files are remembered."""

    samples: int = 0
    blocks: int = 0
    locked_blocks: int = 0
    locked_bits: int = 0
    events: dict[EventKind, int] = field(default_factory=lambda: dict.fromkeys(EventKind, 0))
    jammers: set[JammerKind] = field(default_factory=set)
    interference: dict[tuple[JammerKind, int], MeanJammer] = field(
        default_factory=lambda: defaultdict(MeanJammer)
    )
    """By kind, and by number among those of that kind, the strongest first."""
    uav_power: Mean = field(default_factory=Mean)
    antennas: int = 1
    live_antennas: Mean = field(default_factory=Mean)
    most_emitters: int = 0
    ambiguity: str | None = None
    """The receiver's last word on why it could not pick the UAV."""
    guess: str | None = None
    """Its last word on why the emitter that it did pick may be the wrong one."""
    input_power: Mean = field(default_factory=Mean)
    clipped_fraction: Mean = field(default_factory=Mean)
    snr_db: Mean = field(default_factory=Mean)
    sjr_db: Mean = field(default_factory=Mean)
    estimated_ber: Mean = field(default_factory=Mean)
    link: LinkTotals | None = None
    incomplete: dict[str, FileStatus] = field(default_factory=dict)

    def add(self, report: Report) -> None:
        samples, quality = report.end_sample - report.sample, report.quality
        self.samples += samples
        for run in report.bits:
            self.blocks += len(run.soft)
            if run.locked:
                self.locked_blocks += len(run.soft)
                self.locked_bits += run.soft.size
        for event in report.events:
            self.events[event.kind] += 1
            if event.kind is EventKind.AMBIGUOUS:
                if uav_power(report) is None:
                    self.ambiguity = event.message
                else:
                    self.guess = event.message
        if quality.jammer is not None:
            self.jammers.add(quality.jammer)
        for key, jammer in numbered(quality.interference).items():
            self.interference[key].add(jammer, samples)
        self.uav_power.add(uav_power(report), samples)
        self.antennas = quality.antennas
        self.live_antennas.add(quality.live_antennas, samples)
        self.most_emitters = max(self.most_emitters, len(report.channel.emitters))
        self.input_power.add(quality.input_power, samples)
        self.clipped_fraction.add(quality.clipped_fraction, samples)
        if quality.state is State.LOCKED:
            self.snr_db.add(quality.snr_db, samples)
            self.sjr_db.add(quality.sjr_db, samples)
            self.estimated_ber.add(quality.estimated_ber, samples)
        if report.link is not None:
            self.link = report.link.totals
            for status in report.link.files:
                self.incomplete[status.transfer_id] = status
                if status.complete:
                    del self.incomplete[status.transfer_id]

    def lasting_jammers(self) -> dict[tuple[JammerKind, int], tuple[Interference, float]]:
        """Each one's means and the share of the time that it was there, the strongest first."""
        found = {
            (kind, number): (mean.value(kind), mean.samples / self.samples)
            for (kind, number), mean in self.interference.items()
            if mean.samples > _LEAST_JAMMER_SHARE * self.samples
        }
        return {key: found[key] for key in sorted(found, key=lambda key: -found[key][0].power)}

    @property
    def usual_live_antennas(self) -> int:
        live = self.live_antennas.value
        return self.antennas if live is None else round(live)

    @property
    def exit_status(self) -> int:
        """0, or 1 if no link was found or a file is incomplete."""
        # A file can come whole from repeated frames alone, with no lock and no new frame.
        if self.link is not None and self.link.files and not self.incomplete:
            return 0
        no_frames = self.link is not None and not self.link.frames
        return int(not self.locked_blocks or no_frames or bool(self.incomplete))
