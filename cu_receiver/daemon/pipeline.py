"""From the ring to the outputs, with a thread each for the front end, estimator and detector."""

import contextlib
import dataclasses
import time
from collections import deque
from collections.abc import Iterable, Sequence

from cu_receiver.daemon.handoff import Handoff
from cu_receiver.daemon.log import Log
from cu_receiver.daemon.notices import Notices
from cu_receiver.daemon.output import Output
from cu_receiver.daemon.ring import Ring
from cu_receiver.daemon.snapshots import Snapshots
from cu_receiver.daemon.workers import Liveness
from cu_receiver.frontend.chain import Baseband
from cu_receiver.outputs.messages import Message, MessageStream
from cu_receiver.outputs.summary import describe_file
from cu_receiver.receiver import DetectionStage, EstimationStage, FrontEndStage, Hop, Piece
from cu_receiver.report import EventKind, Report
from cu_receiver.settings import Settings
from cu_receiver.sources.base import Gap, Source

_QUEUED_BATCHES = 4  # About a hop's worth, which is converted while the last hop is estimated.
# Enough to ride out one slow hop. The ring, which can be watched, takes any longer delay.
_QUEUED_HOPS = 8
# Hops that take longer than this in all are themselves a stale backlog, so fewer are queued.
_QUEUED_WORK_S = 0.5
_ARRIVALS_KEPT = 4096
_ALARMING = (EventKind.LOSS, EventKind.JAMMER_ONSET, EventKind.GAP, EventKind.AMBIGUOUS)


class Pipeline:
    def __init__(
        self,
        settings: Settings,
        stream: MessageStream,
        outputs: Sequence[Output],
        notices: Notices,
        log: Log,
        first_sample: int,
    ) -> None:
        self.front_end_liveness = Liveness()
        self.estimator_liveness = Liveness()
        self.detector_liveness = Liveness()
        self.settings = settings
        self.los_doppler_hz = settings.los_doppler_hz
        self.latency_s: float | None = None
        self._stream = stream
        self._outputs = outputs
        self._notices = notices
        self._log = log
        self._first_sample = first_sample
        self._batches: Handoff[list[Piece]] = Handoff(_QUEUED_BATCHES)
        self._hops: Handoff[Hop | None] = Handoff(_QUEUED_HOPS)
        self._hop_weight = 1
        self._detection: DetectionStage | None = None
        self._hints: deque[float] = deque(maxlen=1)
        self._arrivals: deque[tuple[float, float]] = deque(maxlen=_ARRIVALS_KEPT)
        notices.wake = lambda: self._hops.put(None, wait=False)

    def prepare(self, *, in_real_time: bool) -> None:
        """Build the stages, so that settings which they refuse are refused before READY."""
        self._front_end = FrontEndStage(self.settings)
        self._estimation = EstimationStage(self.settings, first_sample=self._first_sample)
        self._detection = DetectionStage(self.settings, background_storage=in_real_time)

    def close(self) -> None:
        """Finish storing files. The detector thread does this itself, if it has run."""
        if self._detection is not None:
            self._detection.close()

    def set_los_doppler(self, doppler_hz: float) -> None:
        self.los_doppler_hz = doppler_hz
        self._hints.append(doppler_hz)

    def drop_backlog(self) -> None:
        """For a stop that cannot wait: the estimator finishes with what it has already taken."""
        self._batches.close(discard=True)

    def convert(self, ring: Ring, source: Source, snapshots: Snapshots | None) -> None:
        position = float(self._first_sample)
        try:
            for item in self.front_end_liveness.steps(ring):
                if source.rate_hz is None:
                    continue  # A gap before a radio's first samples means nothing.
                self._adopt_rate(source.rate_hz)
                if snapshots is not None:
                    snapshots.keep(item)
                count = (item.samples or 0) if isinstance(item, Gap) else len(item)
                position += count * self.settings.waveform.rate_hz / source.rate_hz
                if isinstance(item, Gap):
                    self._queue(self._front_end.gap(item.samples))
                else:
                    self._arrivals.append((position, ring.arrived_at))
                    self._queue(self._front_end.push(item))
            self._queue(self._front_end.finish())
        finally:
            self._batches.close()
            self.front_end_liveness.rest()

    def _adopt_rate(self, rate_hz: float) -> None:
        """A radio's first samples bring its true rate."""
        if rate_hz != (self.settings.source_rate_hz or self.settings.waveform.rate_hz):
            self.settings = dataclasses.replace(self.settings, source_rate_hz=rate_hz)
            self._front_end = FrontEndStage(self.settings)

    def _queue(self, pieces: Iterable[Piece]) -> None:
        # Samples that needed no conversion are still the ring's, which will write over them.
        batch = [piece.copy() if isinstance(piece, Baseband) else piece for piece in pieces]
        self.front_end_liveness.rest()  # If there is no room, it is the estimator that is stuck.
        if batch:
            self._batches.put(batch)

    def estimate(self) -> None:
        try:
            for batch in self.estimator_liveness.steps(self._batches):
                if self._hints:
                    self._estimation.set_los_doppler(self._hints.pop())
                self._hand_on(self._estimation.take(batch))
            # A source that is refused at its first read must leave the output files alone.
            if self._arrivals:
                self._hand_on(self._estimation.finish())
        finally:
            self._batches.close()
            self._hops.close()
            self.estimator_liveness.rest()

    def _hand_on(self, hops: Iterable[Hop]) -> None:
        for hop in hops:
            self._hops.put(hop, weight=self._hop_weight)
            self.estimator_liveness.beat()

    def detect(self) -> None:
        with contextlib.ExitStack() as closing:
            for output in self._outputs:  # The first is closed last: it may wait for subscribers.
                closing.callback(output.close)
            closing.callback(self.close)
            closing.callback(self._hops.close)
            for hop in self.detector_liveness.steps(self._hops):
                self._emit_notices()
                if hop is not None:
                    self._process(hop)
            for output in reversed(self._outputs):
                output.flush()
            self._emit_notices()
            if self._arrivals:
                self._emit(self._stream.finish())

    def _process(self, hop: Hop) -> None:
        assert self._detection is not None, "prepare comes first"
        started = time.monotonic()
        report = self._detection.process(hop)
        now, arrivals = time.monotonic(), self._arrivals
        # Gaps make cheap hops, so the weight falls only by steps.
        weight = min(int(_QUEUED_HOPS * (now - started) / _QUEUED_WORK_S), _QUEUED_HOPS)
        self._hop_weight = max(1, weight, self._hop_weight - 1)
        while len(arrivals) > 1 and arrivals[0][0] <= report.sample:
            arrivals.popleft()
        if arrivals:
            self.latency_s = round(max(0.0, now - arrivals[0][1]), 4)
        self._emit(self._stream.report(report))
        for output in self._outputs:
            output.observe(hop, report)
        self._log_news(report)

    def _emit_notices(self) -> None:
        for kind, text in self._notices.take():
            self._emit([self._stream.event(kind, text)])

    def _emit(self, messages: list[Message]) -> None:
        for output in self._outputs:
            output.send(messages)

    def _log_news(self, report: Report) -> None:
        for event in report.events:
            write = self._log.warning if event.kind in _ALARMING else self._log.info
            throttle = event.kind is EventKind.GAP
            write(event.kind.value, message=event.message, sample=event.sample, throttle=throttle)
        if report.link is not None:
            for file in report.link.files:
                self._log.info("file", message=describe_file(file), complete=file.complete)
            for text in report.link.problems:
                self._notices.problem(text, announce=False)  # It is among the report's messages.
