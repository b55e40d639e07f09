"""What a subscriber knows of the daemon, and the log of throughput that it keeps."""

import csv
import io
import time
from collections import deque
from datetime import UTC, datetime
from pathlib import Path

from cu_receiver.errors import InputError
from cu_receiver.outputs.messages import Header, Message, to_json
from cu_receiver.outputs.tally import Mean
from cu_receiver.text import printable

WATCHED_TOPICS = ("bits", "channel", "stats", "event", "file")
LOG_VERSION = 1

_RATES = ("throughput_bps", "goodput_bps")
_WORDS = ("state", "jammer")
_QUALITIES = ("snr_db", "sjr_db", "estimated_ber", "jammer")
_COLUMNS = ("version", "time", "state", *_RATES, *_QUALITIES, "missed_messages")
_EVENTS_KEPT = 8


class Watch:
    def __init__(self) -> None:
        self.stats: Header = {}
        self.paths: list[tuple[str, Header]] = []
        """The latest paths, each with its emitter's role."""
        self.events: deque[tuple[str, str, str]] = deque(maxlen=_EVENTS_KEPT)
        """The time of day, the kind and the message of the latest events."""
        self.heard_at: float | None = None
        self._rates: dict[str, Mean] = {}

    def take(self, message: Message) -> None:
        """Anything may be listening on that port, so a missing or odd value is left out."""
        header = message.header
        if message.topic == "stats":
            self.stats = numbers(header) | {key: _word(header.get(key)) for key in _WORDS}
            self.heard_at = time.monotonic()
            weight = self.stats.get("interval_s", 1.0)
            for key in _RATES:
                self._rates.setdefault(key, Mean()).add(self.stats.get(key), weight)
        elif message.topic == "channel":
            self.paths = [
                (printable(emitter.get("role")), path)
                for emitter in _objects(header.get("emitters"))
                for path in _objects(emitter.get("paths"))
            ]
        elif message.topic == "event":
            self._note(header.get("kind"), header.get("message"))
        elif message.topic == "file":
            fate = "has arrived" if header.get("complete") else "is incomplete"
            self._note("file", f"{header.get('name')} {fate}")

    def row(self, missed_messages: int) -> Header:
        """A row of the log, for the time since the last one."""
        rates, self._rates = self._rates, {}
        stats = self.stats if rates else {"state": "silent"}
        means = {key: mean.value for key, mean in rates.items()}
        return {column: stats.get(column) for column in _COLUMNS} | {
            "version": LOG_VERSION,
            "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
            "throughput_bps": 0,
            **{key: round(value) for key, value in means.items() if value is not None},
            "missed_messages": missed_messages,
        }

    def _note(self, kind: object, text: object) -> None:
        self.events.append((time.strftime("%H:%M:%S"), printable(kind), printable(text)))


def numbers(header: Header) -> Header:
    """The entries of `header` that are numbers of a size that can be added up and shown."""
    return {key: it for key, it in header.items() if isinstance(it, int | float) and abs(it) < 1e30}


def _word(value: object) -> str | None:
    """Only a plain word is kept, so that a spreadsheet cannot take it for a formula."""
    return value if isinstance(value, str) and value.isidentifier() else None


def _objects(value: object) -> list[Header]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


class ThroughputLog:
    """CSV or JSON lines, by the name's ending. It is appended to, and only if it is such a log."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._is_csv = path.suffix.lower() == ".csv"
        start = _csv_line(_COLUMNS) if self._is_csv else b'{"version":%d,"time":' % LOG_VERSION
        existing = b""
        if path.is_file():
            with path.open("rb") as file:
                existing = file.read(len(start))
        if existing not in (b"", start):
            raise InputError(f"{path} is not a throughput log of this version: choose another name")
        self._append(start if self._is_csv and not existing else b"")

    def write(self, row: Header) -> None:
        self._append(_csv_line(tuple(row.values())) if self._is_csv else to_json(row) + b"\n")

    def _append(self, line: bytes) -> None:
        """Opening it for each row lets the log be rotated."""
        try:
            with self._path.open("ab") as file:
                file.write(line)
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from None


def _csv_line(values: tuple[object, ...]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(values)
    return text.getvalue().encode()
