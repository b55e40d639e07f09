"""One way of reading the excerpt, and how far the receiver gets with it."""

from collections import Counter
from dataclasses import dataclass, replace
from enum import IntEnum

from cu_receiver.diagnosis.excerpt import Excerpt
from cu_receiver.errors import InputError
from cu_receiver.receiver import Receiver
from cu_receiver.report import Report, State
from cu_receiver.settings import Settings
from cu_receiver.sources.formats.sample_types import SampleType
from cu_receiver.sources.recording import swapped
from cu_receiver.waveform import Modulation

_TRIAL_BLOCKS = 10_000  # five acquisition windows, and nine frames of the slowest code rate
_MIN_LOCKED_SHARE = 0.3
_MAX_BER = 0.05  # about where the strongest code gives up


class Outcome(IntEnum):
    NOTHING = 0
    EMITTER = 1
    """An emitter decodes once it is pointed out, but it is not taken for the UAV."""
    LOCK = 2
    FRAMES = 3


@dataclass(frozen=True)
class Result:
    outcome: Outcome
    modulations: tuple[Modulation, ...] = ()
    """Those of the emitters that were on the air, whether or not they were taken for the UAV."""


@dataclass(frozen=True)
class Trial:
    settings: Settings
    sample_type: SampleType
    swap_iq: bool

    @property
    def rate_hz(self) -> float:
        return self.settings.source_rate_hz or self.settings.waveform.rate_hz

    def with_settings(self, **changes: object) -> "Trial":
        return replace(self, settings=replace(self.settings, **changes))  # type: ignore[arg-type]

    def run(self, excerpt: Excerpt) -> Result:
        waveform = self.settings.waveform
        seconds = _TRIAL_BLOCKS * waveform.block_samples / waveform.rate_hz
        samples = excerpt.read_as(self.sample_type, round(seconds * self.rate_hz))
        samples = swapped(samples) if self.swap_iq else samples

        def decode(settings: Settings) -> list[Report]:
            with Receiver(settings) as receiver:
                return receiver.push(samples) + receiver.finish()

        def judge(reports: list[Report]) -> Outcome:
            if any(report.link and report.link.frames for report in reports):
                return Outcome.FRAMES
            if _holds_lock(reports):
                return Outcome.LOCK
            doppler_hz = _strongest_doppler_hz(reports, waveform.modulation)
            if doppler_hz is None:
                return Outcome.NOTHING
            pointed = decode(replace(settings, los_doppler_hz=doppler_hz, framed=False))
            return Outcome.EMITTER if _holds_lock(pointed) else Outcome.NOTHING

        # With no key and no folder, any frame counts and nothing is kept.
        settings = replace(self.settings, key=None, files_dir=None)
        try:
            reports = decode(settings)
            return Result(judge(reports), _lasting_modulations(reports))
        except InputError:  # The link does not fit in the band with these settings.
            return Result(Outcome.NOTHING)


def _lasting_modulations(reports: list[Report]) -> tuple[Modulation, ...]:
    hops = Counter(emitter.modulation for report in reports for emitter in report.channel.emitters)
    return tuple(each for each in hops if hops[each] > _MIN_LOCKED_SHARE * len(reports))


def _holds_lock(reports: list[Report]) -> bool:
    qualities = [report.quality for report in reports]
    good = [q for q in qualities if q.state is State.LOCKED and (q.estimated_ber or 0) < _MAX_BER]
    return len(good) > _MIN_LOCKED_SHARE * len(reports)


def _strongest_doppler_hz(reports: list[Report], modulation: Modulation) -> float | None:
    """Of the strongest path of the strongest emitter with this modulation, a little way in."""
    for report in reports[len(reports) // 4 :]:
        heard = report.channel.emitters
        if emitters := [each for each in heard if each.paths and each.modulation is modulation]:
            return max(emitters, key=lambda emitter: emitter.power).paths[0].doppler_hz
    return None
