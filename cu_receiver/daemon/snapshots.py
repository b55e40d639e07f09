"""Saves the signal around a loss of lock or a jammer's onset as annotated SigMF."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from cu_receiver.config import Config
from cu_receiver.daemon.handoff import Handoff
from cu_receiver.daemon.log import Log
from cu_receiver.daemon.output import Output
from cu_receiver.errors import InputError
from cu_receiver.receiver import Hop
from cu_receiver.report import Event, EventKind, Report
from cu_receiver.settings import Settings
from cu_receiver.sources.base import Gap, Source
from cu_receiver.sources.sigmf_writer import SigmfWriter, sigmf_paths
from cu_receiver.support.arrays import Samples

MAX_BYTES = 64_000_000
"""A snapshot is held in memory, so on a wide band it is shortened to this size."""

_TRIGGERS = (EventKind.LOSS, EventKind.JAMMER_ONSET)
_SAMPLE_BYTES = 8
_METADATA_BYTES = 50_000  # Kept free in the quota.
_PATTERN = "snapshot-*.sigmf-data"

_Piece = tuple[int, Samples | Gap]
"""A piece of the stream, and where it starts in the source's samples."""


@dataclass
class _Snapshot:
    start: int
    end: int
    los_doppler_hz: float | None
    events: list[Event] = field(default_factory=list)
    pieces: list[_Piece] = field(default_factory=list)


class Snapshots(Output):
    """The front end's thread calls `keep`, the detector thread `observe`, and a third `run`.

    The history is a list of pieces that never change, so cutting a snapshot copies no samples.
    """

    def __init__(
        self, config: Config, settings: Settings, source: Source, first_sample: int
    ) -> None:
        assert config.snapshots_dir is not None
        self.saved = 0
        self._folder = config.snapshots_dir
        self._config = config
        self._settings = settings
        self._source = source
        self._channels = len(source.channels)
        self._sample_bytes = _SAMPLE_BYTES * self._channels
        self._first_sample = first_sample
        self._quota_bytes = int(config.snapshot_quota_mb * 1e6)
        self._history: deque[_Piece] = deque()
        self._position = 0
        self._lock = threading.Lock()
        self._doppler_hz = settings.los_doppler_hz
        self._open: _Snapshot | None = None
        self._queue: Handoff[_Snapshot] = Handoff(1)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {self._folder}: {error.strerror}") from None

    def keep(self, item: Samples | Gap) -> None:
        piece = (self._position, item if isinstance(item, Gap) else item.copy())
        self._position += _length(item)
        with self._lock:
            self._history.append(piece)

    def observe(self, hop: Hop, report: Report) -> None:
        before, after = self._reach()
        for event in report.events:
            if self._open is None and event.kind in _TRIGGERS:
                at = self._at_source(event.sample)
                self._open = _Snapshot(at - before, at + after, self._doppler_hz)
            if self._open is not None:
                self._open.events.append(event)
        if report.quality.carrier_error_hz is not None:
            self._doppler_hz = report.quality.carrier_error_hz
        if self._open is not None and self._at_source(report.end_sample) >= self._open.end:
            self._cut()
        # An event may be dated a little before the report that brings it.
        oldest = self._open.start if self._open else self._at_source(report.sample) - before
        with self._lock:
            while len(self._history) > 1 and self._history[1][0] <= oldest:
                self._history.popleft()

    def close(self) -> None:
        self._cut()
        self._queue.close()

    def run(self, log: Log, problem: Callable[[str], None]) -> None:
        for snapshot in self._queue:
            path = self._folder / _name(snapshot.events[0])
            try:
                self._make_room(snapshot)
                self._save(snapshot, path)
            except OSError as error:
                problem(f"a snapshot was not saved: {error}")
                with contextlib.suppress(OSError):
                    _delete(path)
            else:
                self.saved += 1
                log.info("snapshot", path=str(path))
            snapshot.pieces.clear()

    @property
    def _rate_hz(self) -> float:
        return self._source.rate_hz or self._settings.waveform.rate_hz

    def _at_source(self, sample: int) -> int:
        ratio = self._rate_hz / self._settings.waveform.rate_hz
        return round((sample - self._first_sample) * ratio)

    def _reach(self) -> tuple[int, int]:
        """How many of the source's samples to save before an event, and after it."""
        before_s, after_s = self._config.snapshot_before_s, self._config.snapshot_after_s
        most = min(MAX_BYTES, self._quota_bytes - _METADATA_BYTES) / self._sample_bytes
        per_second = min(self._rate_hz, most / (before_s + after_s))
        return int(before_s * per_second), int(after_s * per_second)

    def _cut(self) -> None:
        snapshot, self._open = self._open, None
        if snapshot is None:
            return
        with self._lock:
            history = list(self._history)
        for start, item in history:
            if start + _length(item) > snapshot.start and start < snapshot.end:
                skip = max(0, snapshot.start - start)
                part = item if isinstance(item, Gap) else item[skip : snapshot.end - start]
                snapshot.pieces.append((start + skip, part))
        # A radio cannot wait for a slow disk, so then this snapshot is given up.
        if _stored(snapshot.pieces, snapshot.end):
            self._queue.put(snapshot, wait=not self._source.live)

    def _make_room(self, snapshot: _Snapshot) -> None:
        needed = _stored(snapshot.pieces, snapshot.end) * self._sample_bytes + _METADATA_BYTES
        for path in sorted(self._folder.glob(_PATTERN), reverse=True):
            needed += sum(file.stat().st_size for file in sigmf_paths(path) if file.exists())
            if needed > self._quota_bytes:
                _delete(path)

    def _save(self, snapshot: _Snapshot, path: Path) -> None:
        description = f"Replay with: cu-receiver decode {path.name} {self._flags(snapshot)}"
        with SigmfWriter(
            path, self._rate_hz, self._source.frequency_hz, description, channels=self._channels
        ) as writer:
            for _, item in snapshot.pieces:
                if isinstance(item, Gap):
                    writer.gap(item.samples)
                else:
                    writer.write(item)
            for event in snapshot.events:
                at = _stored(snapshot.pieces, self._at_source(event.sample))
                writer.annotate(min(at, writer.samples_written - 1), 1, event.kind, event.message)

    def _flags(self, snapshot: _Snapshot) -> str:
        waveform = self._settings.waveform
        flags = {
            "subcarriers": waveform.subcarriers,
            "prefix": waveform.prefix,
            "waveform-rate": waveform.rate_hz,
            "unused": ",".join(map(str, waveform.unused)) or None,
            "modulation": waveform.modulation,
            "offset": self._settings.offset_hz or None,
            "los-doppler": snapshot.los_doppler_hz and round(snapshot.los_doppler_hz, 1),
        }
        return " ".join(f"--{flag}={value}" for flag, value in flags.items() if value is not None)


def _length(item: Samples | Gap) -> int:
    return (item.samples or 0) if isinstance(item, Gap) else len(item)


def _stored(pieces: list[_Piece], end: int) -> int:
    """How many samples come before `end`, not counting gaps."""
    spans = ((start, len(item)) for start, item in pieces if not isinstance(item, Gap))
    return sum(min(length, max(0, end - start)) for start, length in spans)


def _name(event: Event) -> str:
    """Names sort by age."""
    moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    return _PATTERN.replace("*", f"{moment}-{event.sample:015d}-{event.kind}")


def _delete(path: Path) -> None:
    for file in sigmf_paths(path):
        file.unlink(missing_ok=True)
