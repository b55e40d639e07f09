"""The daemon's log, on stderr: plain on a terminal, and JSON lines anywhere else."""

import os
import threading
import time
from functools import partialmethod
from typing import Any, cast

import structlog
from structlog.typing import EventDict, FilteringBoundLogger

from cu_receiver.daemon.handoff import Handoff
from cu_receiver.outputs.messages import to_json
from cu_receiver.outputs.stderr import STDERR, with_priority, write_line
from cu_receiver.support.text import printable

Log = FilteringBoundLogger

QUIET_S = 10.0
"""An entry with `throttle=True` is logged once in this time, with a count of those left out."""
QUEUED_BYTES = 1 << 20
"""About 5,000 lines wait for a reader that has stopped. Later ones are counted and dropped."""

_FLUSH_TIMEOUT_S = 0.2  # What is left of a stop's 2 s.


class LogWriter:
    """Writes on a thread of its own, so that no reader of the log can hold up reception."""

    def __init__(self, level: str) -> None:
        self.dropped_lines = 0
        self._lines: Handoff[str] = Handoff(QUEUED_BYTES)
        self._thread = threading.Thread(target=self._write, name="log", daemon=True)
        filtering = structlog.make_filtering_bound_logger(level)
        self.log = cast(Log, structlog.wrap_logger(self, _processors(), filtering).bind())

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._lines.close()
        self._thread.join(_FLUSH_TIMEOUT_S)

    def _queue(self, level: str, line: str) -> None:
        if not self._lines.put(with_priority(line, level), wait=False, weight=len(line)):
            self.dropped_lines += 1

    # structlog calls the method that is named after the entry's level.
    debug = partialmethod(_queue, "debug")
    info = partialmethod(_queue, "info")
    warning = partialmethod(_queue, "warning")
    error = partialmethod(_queue, "error")

    def _write(self) -> None:
        told = 0
        for line in self._lines:
            write_line(line)
            if (dropped := self.dropped_lines) > told:
                self.log.error("log_overflow", dropped_lines=dropped - told)
                # If that entry found no room either, it is tried again after the next line.
                told = dropped if self.dropped_lines == dropped else told + 1


def _processors() -> list[Any]:
    common = [
        _Throttle(),
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
    ]
    if os.isatty(STDERR):
        plain = structlog.dev.plain_traceback
        return [*common, _make_printable, structlog.dev.ConsoleRenderer(exception_formatter=plain)]
    return [*common, structlog.processors.format_exc_info, _as_json]


class _Throttle:
    def __init__(self) -> None:
        self._seen: dict[str, tuple[float, int]] = {}

    def __call__(self, logger: object, method: str, entry: EventDict) -> EventDict:
        if not entry.pop("throttle", False):
            return entry
        now = time.monotonic()
        quiet_until, left_out = self._seen.get(entry["event"], (now, 0))
        if now < quiet_until:
            self._seen[entry["event"]] = (quiet_until, left_out + 1)
            raise structlog.DropEvent
        self._seen[entry["event"]] = (now + QUIET_S, 0)
        return {**entry, "left_out": left_out} if left_out else entry


def _make_printable(logger: object, method: str, entry: EventDict) -> EventDict:
    return {key: printable(it) if isinstance(it, str) else it for key, it in entry.items()}


def _as_json(logger: object, method: str, entry: EventDict) -> str:
    return to_json(entry).decode()
