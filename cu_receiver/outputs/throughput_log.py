"""The monitor's log: a row of throughput and quality for each interval."""

import csv
import io
from datetime import UTC, datetime
from pathlib import Path

from cu_receiver.errors import InputError
from cu_receiver.outputs.daemon_view import RATES, DaemonView
from cu_receiver.outputs.messages import Header, to_json

LOG_VERSION = 1

_QUALITIES = ("snr_db", "sjr_db", "estimated_ber", "jammer")
_COLUMNS = ("version", "time", "state", *RATES, *_QUALITIES, "missed_messages")


def next_row(daemon: DaemonView, missed_messages: int) -> Header:
    """A row for the time since the last one."""
    means = daemon.take_means()
    stats = daemon.stats if means is not None else {"state": "silent"}
    return {column: stats.get(column) for column in _COLUMNS} | {
        "version": LOG_VERSION,
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "throughput_bps": 0,
        **{key: round(value) for key, value in (means or {}).items() if key in RATES},
        "missed_messages": missed_messages,
    }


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
