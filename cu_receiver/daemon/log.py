"""The daemon's log, on stderr: plain on a terminal, and JSON lines anywhere else."""

import contextlib
import sys
import time
from typing import Any, cast

import structlog
from structlog.typing import EventDict, FilteringBoundLogger

from cu_receiver.outputs.messages import to_json
from cu_receiver.text import printable

Log = FilteringBoundLogger

QUIET_S = 10.0
"""An entry with `throttle=True` is logged once in this time, with a count of those left out."""


def make_log(level: str) -> Log:
    processors: list[Any] = [
        _Throttle(),
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
    ]
    if sys.stderr.isatty():
        plain = structlog.dev.plain_traceback
        processors += [_make_printable, structlog.dev.ConsoleRenderer(exception_formatter=plain)]
    else:
        processors += [structlog.processors.format_exc_info, _as_json]
    filtering = structlog.make_filtering_bound_logger(level)
    return cast(Log, structlog.wrap_logger(_Stderr(), processors, filtering).bind())


class _Stderr:
    """A log on a full disk must not end reception."""

    def info(self, line: str) -> None:
        with contextlib.suppress(OSError):
            sys.stderr.write(line + "\n")

    debug = warning = error = info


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
