"""The estimator thread and the detector thread: from the ring to the outputs."""

import dataclasses
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence

from cu_receiver.daemon.handoff import Handoff
from cu_receiver.daemon.log import Log
from cu_receiver.daemon.ring import Ring
from cu_receiver.daemon.snapshots import Snapshots
from cu_receiver.daemon.workers import Pulse
from cu_receiver.outputs.messages import Message, MessageStream
from cu_receiver.outputs.summary import describe_file
from cu_receiver.receiver import DetectionStage, EstimationStage, Hop
from cu_receiver.report import EventKind, Report
from cu_receiver.settings import Settings
from cu_receiver.sources.base import Gap, Source

Output = Callable[[Sequence[Message]], list[str]]
"""Takes messages, and returns a line for each thing that went wrong."""

# Enough to ride out one slow hop. The ring, which can be watched, takes any longer delay.
_QUEUED_HOPS = 8
_QUEUED_NOTICES = 64
_ARRIVALS_KEPT = 4096
_PROBLEM_REPEAT_S = 10.0
_ALARMING = (EventKind.LOSS, EventKind.JAMMER_ONSET, EventKind.GAP, EventKind.AMBIGUOUS)


class Pipeline:
    def __init__(
        self,
        settings: Settings,
        stream: MessageStream,
        outputs: Sequence[Output],
        snapshots: Snapshots | None,
        log: Log,
        first_sample: int,
    ) -> None:
        self.estimator_pulse = Pulse()
        self.detector_pulse = Pulse()
        self.los_doppler_hz = settings.los_doppler_hz
        self.latency_s: float | None = None
        self.problems = 0
        self._settings = settings
        self._stream = stream
        self._outputs = outputs
        self._snapshots = snapshots
        self._log = log
        self._first_sample = first_sample
        self._hops: Handoff[Hop | None] = Handoff(_QUEUED_HOPS)  # None only wakes the detector
        self._hints: deque[float] = deque(maxlen=1)
        self._notices: deque[tuple[str, str]] = deque(maxlen=_QUEUED_NOTICES)
        self._arrivals: deque[tuple[float, float]] = deque(maxlen=_ARRIVALS_KEPT)
        self._quiet_until = 0.0
        self._problem_lock = threading.Lock()

    def prepare(self) -> None:
        """Build both stages, so that settings which they refuse are refused before READY."""
        self._estimation = EstimationStage(self._settings, first_sample=self._first_sample)
        self._detection = DetectionStage(self._settings)

    def set_los_doppler(self, doppler_hz: float) -> None:
        self.los_doppler_hz = doppler_hz
        self._hints.append(doppler_hz)

    def announce(self, kind: str, text: str) -> None:
        """Publish an event from any thread, without waiting."""
        self._notices.append((kind, text))
        self._hops.put(None, wait=False)

    def problem(self, text: str) -> None:
        """Count a trouble that does not stop reception, and tell of it now and then."""
        with self._problem_lock:
            self.problems += 1
            if time.monotonic() < self._quiet_until:
                return
            self._quiet_until = time.monotonic() + _PROBLEM_REPEAT_S
        self._log.error("problem", message=text, problems=self.problems)
        self.announce("problem", text)

    def estimate(self, ring: Ring, source: Source) -> None:
        position = float(self._first_sample)
        try:
            for item in self.estimator_pulse.steps(ring):
                if source.rate_hz is None:
                    continue  # A gap before a radio's first samples means nothing.
                self._follow(source.rate_hz)
                if self._snapshots is not None:
                    self._snapshots.keep(item)
                count = (item.samples or 0) if isinstance(item, Gap) else len(item)
                position += count * self._settings.waveform.rate_hz / source.rate_hz
                if isinstance(item, Gap):
                    self._hand_on(self._estimation.gap(item.samples))
                else:
                    self._arrivals.append((position, ring.arrived_at))
                    self._hand_on(self._estimation.push(item))
            # A source that is refused at its first read must leave the output files alone.
            if self._arrivals:
                self._hand_on(self._estimation.finish())
        finally:
            self._hops.close()
            self.estimator_pulse.rest()

    def _follow(self, rate_hz: float) -> None:
        """Take up a radio's true rate, which its first samples bring, and the latest hint."""
        if rate_hz != (self._settings.source_rate_hz or self._settings.waveform.rate_hz):
            self._settings = dataclasses.replace(self._settings, source_rate_hz=rate_hz)
            self._estimation = EstimationStage(self._settings, first_sample=self._first_sample)
        if self._hints:
            self._estimation.set_los_doppler(self._hints.pop())

    def _hand_on(self, hops: Iterable[Hop]) -> None:
        for hop in hops:
            self._hops.put(hop)
            self.estimator_pulse.beat()

    def detect(self) -> None:
        try:
            for hop in self.detector_pulse.steps(self._hops):
                self._emit_notices()
                if hop is not None:
                    self._deliver(self._detection.process(hop))
            self._emit_notices()
            if self._arrivals:
                self._emit(self._stream.finish())
        finally:
            self._hops.close()
            if self._snapshots is not None:
                self._snapshots.finish()

    def _deliver(self, report: Report) -> None:
        arrivals = self._arrivals
        while len(arrivals) > 1 and arrivals[0][0] <= report.sample:
            arrivals.popleft()
        if arrivals:
            self.latency_s = round(time.monotonic() - arrivals[0][1], 4)
        self._emit(self._stream.report(report))
        if self._snapshots is not None:
            self._snapshots.observe(report)
        self._log_news(report)

    def _emit_notices(self) -> None:
        while self._notices:
            self._emit([self._stream.event(*self._notices.popleft())])

    def _emit(self, messages: list[Message]) -> None:
        for output in self._outputs:
            for text in output(messages):
                self.problem(text)

    def _log_news(self, report: Report) -> None:
        for event in report.events:
            write = self._log.warning if event.kind in _ALARMING else self._log.info
            throttle = event.kind is EventKind.GAP
            write(event.kind.value, message=event.message, sample=event.sample, throttle=throttle)
        if report.link is not None:
            for file in report.link.files:
                self._log.info("file", message=describe_file(file), complete=file.complete)
            for text in report.link.problems:
                self.problem(text)
