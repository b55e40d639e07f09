"""What has lately happened, kept for a viewer who arrives late: events, and files under way."""

import itertools
import time
from collections import deque
from collections.abc import Sequence

from cu_receiver.daemon.output import Output
from cu_receiver.link.results import FileStatus
from cu_receiver.outputs.messages import Header, Message, as_event
from cu_receiver.receiver import Hop
from cu_receiver.report import EventKind, Report, State

_EVENTS_KEPT = 32  # A screenful.
_ARRIVALS_KEPT = 16
_PACE_WINDOW_S = 5.0  # Long enough to smooth a few hundred frames, short enough to follow a fade.
_LEAST_PACE_S = 0.5  # Several hops: a shorter time would give a wild estimate.
_PAUSED_AFTER_S = 2.0

_Mark = tuple[float, int]
"""A time, and the bytes that a file still lacked then."""


class Board(Output):
    """The detector thread replaces each attribute whole, so that any thread may read it."""

    def __init__(self) -> None:
        self.events: tuple[Header, ...] = ()
        self.report: Report | None = None
        self.ambiguity: str | None = None
        """Why the receiver cannot pick the UAV among the emitters, while that lasts."""
        self._numbers = itertools.count()
        self._arrived: tuple[Header, ...] = ()
        self._open: tuple[tuple[FileStatus, _Mark, _Mark], ...] = ()
        self._marks: dict[str, deque[_Mark]] = {}

    def send(self, messages: Sequence[Message]) -> None:
        for event in filter(None, map(as_event, messages)):
            event["number"] = next(self._numbers)
            self.events = (*self.events, event)[-_EVENTS_KEPT:]

    def observe(self, hop: Hop, report: Report) -> None:
        self.report = report
        if report.quality.state is State.LOCKED or not report.channel.emitters:
            self.ambiguity = None
        for event in report.events:
            if event.kind is EventKind.AMBIGUOUS:
                self.ambiguity = event.message
        if report.link is None:
            return
        for file in report.link.files:
            if file.complete:
                entry = _entry(file) | {"path": file.path and str(file.path), "time": time.time()}
                self._arrived = (entry, *self._arrived)[:_ARRIVALS_KEPT]
        self._follow(report.link.progress)

    def transfers(self) -> list[Header]:
        """The files under way, then those that have arrived; the latest first."""
        now, under_way = time.monotonic(), []
        for file, (since, lacked_bytes), (latest, _) in self._open:
            paused = now - latest > _PAUSED_AFTER_S
            gained_bytes, time_left_s = lacked_bytes - file.missing_bytes, None
            if not paused and gained_bytes > 0 and now - since >= _LEAST_PACE_S:
                time_left_s = round(file.missing_bytes * (now - since) / gained_bytes, 1)
            under_way.append(_entry(file) | {"paused": paused, "time_left_s": time_left_s})
        return [*under_way, *self._arrived]

    def _follow(self, progress: Sequence[FileStatus]) -> None:
        now = time.monotonic()
        self._marks = {f.transfer_id: self._marks.get(f.transfer_id, deque()) for f in progress}
        for file in progress:
            marks = self._marks[file.transfer_id]
            if marks and marks[-1][1] == file.missing_bytes:
                continue
            marks.append((now, file.missing_bytes))
            while marks[0][0] < now - _PACE_WINDOW_S:
                marks.popleft()
        self._open = tuple(
            (file, self._marks[file.transfer_id][0], self._marks[file.transfer_id][-1])
            for file in progress
        )


def _entry(file: FileStatus) -> Header:
    return {
        "transfer_id": file.transfer_id,
        "name": file.name,
        "size_bytes": file.size_bytes,
        "complete": file.complete,
        "fraction_done": round(file.fraction_done, 4),
    }
