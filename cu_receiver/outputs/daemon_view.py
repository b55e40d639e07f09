"""What a viewer knows of the daemon.

Anything may be listening on that port, so a missing or odd value is left out, and text is made
printable, as each message is taken.
"""

import contextlib
import math
import time
from collections import deque

from cu_receiver.outputs.conditions import Condition
from cu_receiver.outputs.messages import Header, Message, as_event
from cu_receiver.outputs.tally import Mean
from cu_receiver.support.decibels import reported_db
from cu_receiver.support.text import printable

RATES = ("throughput_bps", "goodput_bps")
SILENT_AFTER_S = 3.0
"""Six missed heartbeats."""

_AVERAGED = (*RATES, "snr_db", "sjr_db", "estimated_ber")
_EVENTS_KEPT = 100
_MAX_ITEMS = 64  # Of any list in a message. The daemon sends at most 32.
_MAX_CHARACTERS = 1500  # Of any text. The longest is a command's output.
_LARGEST = 1e30  # Sums and squares of such numbers stay finite.


class DaemonView:
    def __init__(self) -> None:
        self.stats: Header = {}
        self.status: Header = {}
        """The latest of each. A daemon of the first release sends no `status`."""
        self.emitters: list[Header] = []
        self.transfers: list[Header] = []
        self.events: deque[Header] = deque(maxlen=_EVENTS_KEPT)
        self.heard_at = -math.inf
        self.ended = False
        """The daemon has sent its last message."""
        self._latest_emitters: list[Header] = []
        self._next_event = 0
        self._means: dict[str, Mean] = {}

    @property
    def is_fresh(self) -> bool:
        return not self.ended and time.monotonic() - self.heard_at < SILENT_AFTER_S

    def condition(self) -> tuple[Condition, str]:
        """By the daemon's latest word, however old that is."""
        with contextlib.suppress(ValueError, KeyError):
            return Condition(self.status["condition"]), self.status["reason"]
        if self.stats.get("state") == "locked":
            return Condition.LOCKED, "Receiving the UAV."
        return Condition.SEARCHING, "No UAV is heard."

    def take(self, message: Message) -> None:
        header = message.header
        if message.topic == "status":
            self._take_status(header)
        elif message.topic == "stats":
            self._take_stats(header)
        elif message.topic == "channel":
            self._latest_emitters = [_emitter(each) for each in _objects(header.get("emitters"))]
            if not self.stats.get("overloaded"):
                self.emitters = self._latest_emitters
        elif event := as_event(message):
            self.ended = event["kind"] == "end"
            if self.ended or not self.status:  # The others come with the next `status`.
                self.events.append(_event(event))

    def take_means(self) -> Header | None:
        """Means over the signal since the last call, or None if no `stats` has come."""
        means, self._means = self._means, {}
        return {key: it.value for key, it in means.items() if it.weight} if means else None

    def _take_stats(self, header: Header) -> None:
        stats = numbers(header)
        stats |= {key: _word(header.get(key)) for key in ("state", "jammer")}
        stats["interference"] = _jammers(header)
        if stats.get("overloaded") and "input_power_db" not in stats:
            del stats["interference"]
            self.stats |= stats  # A dropped backlog does not mean that the air has gone quiet.
        else:
            self.stats, self.emitters = stats, self._latest_emitters
        self.heard_at, self.ended = time.monotonic(), False
        weight = stats.get("interval_s", 1.0)
        for key in _AVERAGED:
            self._means.setdefault(key, Mean()).add(stats.get(key), weight)

    def _take_status(self, header: Header) -> None:
        status = numbers(header) | _texts(header, "condition", "reason", "source", "jammer")
        status["interference"] = _jammers(header)
        if not self.status:
            self.events.clear()
        elif status.get("start_time") != self.status.get("start_time"):
            restart = {"time": status.get("start_time"), "message": "the daemon has restarted"}
            self.events.append(_event(restart | {"kind": "restart"}))
            self._next_event = 0
            self.stats, self.emitters, self._latest_emitters = {}, [], []
        self.status, self.heard_at, self.ended = status, time.monotonic(), False
        self.transfers = [_transfer(each) for each in _objects(header.get("transfers"))]
        for event in _objects(header.get("recent_events")):
            if (number := numbers(event).get("number", -1)) >= self._next_event:
                self.events.append(_event(event))
                self._next_event = number + 1


def numbers(header: Header) -> Header:
    """The entries of `header` that are numbers of a size that can be added up and shown."""
    return {k: it for k, it in header.items() if isinstance(it, int | float) and abs(it) < _LARGEST}


def _texts(header: Header, *keys: str) -> Header:
    present = (key for key in keys if isinstance(header.get(key), str))
    return {key: printable(header[key][:_MAX_CHARACTERS]) for key in present}


def _word(value: object) -> str | None:
    """Only a plain word is kept, so that a spreadsheet cannot take it for a formula."""
    return value if isinstance(value, str) and value.isidentifier() and value.isascii() else None


def _objects(value: object) -> list[Header]:
    items = value[:_MAX_ITEMS] if isinstance(value, list) else []
    return [each for each in items if isinstance(each, dict)]


def _jammers(header: Header) -> list[Header]:
    entries = _objects(header.get("interference"))
    return [numbers(each) | {"kind": _word(each.get("kind")) or "unknown"} for each in entries]


def _event(event: Header) -> Header:
    when = numbers(event).get("time", 0)
    dated = {"time": when if 0 < when < 2**33 else time.time()}
    return {"kind": "", "message": ""} | dated | _texts(event, "kind", "message")


def _emitter(emitter: Header) -> Header:
    paths = [_path(each) for each in _objects(emitter.get("paths"))]
    words = {"role": "unknown"} | _texts(emitter, "role", "modulation")
    return numbers(emitter) | words | {"paths": paths}


def _path(path: Header) -> Header:
    with contextlib.suppress(KeyError, TypeError, OverflowError):
        path = path | {"power_db": reported_db(math.hypot(*path["gain"]) ** 2)}
    return numbers(path)


def _transfer(file: Header) -> Header:
    texts = {"name": "", "transfer_id": ""} | _texts(file, "name", "transfer_id", "path")
    sizes = {"size_bytes": 0, "fraction_done": 0, "complete": False, "paused": False}
    return sizes | numbers(file) | texts
