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

WATCHED_TOPICS = ("bits", "channel", "stats", "event", "file")
LOG_VERSION = 1

_RATES = ("throughput_bps", "goodput_bps")
_QUALITIES = ("snr_db", "sjr_db", "estimated_ber", "jammer")
_COLUMNS = ("version", "time", "state", *_RATES, *_QUALITIES, "missed_messages")
_EVENTS_KEPT = 8


class Watch:
    def __init__(self) -> None:
        self.stats: Header = {}
        self.channel: Header = {}
        self.events: deque[tuple[str, str, str]] = deque(maxlen=_EVENTS_KEPT)
        """The time of day, the kind and the message of the latest events."""
        self.heard_at: float | None = None
        self._rates: dict[str, Mean] = {}

    def take(self, message: Message) -> None:
        header = message.header
        if message.topic == "stats":
            self.stats, self.heard_at = header, time.monotonic()
            for key in _RATES:
                self._rates.setdefault(key, Mean()).add(header.get(key), header["interval_s"])
        elif message.topic == "channel":
            self.channel = header
        elif message.topic == "event":
            self._note(header["kind"], header["message"])
        elif message.topic == "file":
            self._note("file", f"{header['name']} is {'in' * (not header['complete'])}complete")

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

    def _note(self, kind: str, text: str) -> None:
        self.events.append((time.strftime("%H:%M:%S"), kind, text))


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
