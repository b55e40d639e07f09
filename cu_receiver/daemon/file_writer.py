"""Writes `--bits` or `--diagnostics` on a thread of its own, so that a slow disk delays no hop."""

import contextlib
import threading
from collections.abc import Callable, Sequence

from cu_receiver.daemon.handoff import Handoff
from cu_receiver.daemon.output import Output
from cu_receiver.outputs.files import OutputFile
from cu_receiver.outputs.messages import Message

QUEUED_BYTES = 16_000_000
"""Four minutes of bits at 500 kbit/s. An SD card's longest pauses last seconds."""

_ITEM_BYTES = 128  # What Python spends on each queued piece.


class FileWriter(Output):
    """When the queue is full, a `lossless` writer waits until `stop` is set. Any other drops."""

    def __init__(
        self,
        file: OutputFile,
        problem: Callable[[str], None],
        stop: threading.Event,
        *,
        lossless: bool,
    ) -> None:
        self._file = file
        self._problem = problem
        self._stop = stop
        self._lossless = lossless
        self._dropped_bytes = 0
        self._reopen_asked = False
        # Each piece comes with the number of bytes that were dropped just before it.
        self._pieces: Handoff[tuple[int, bytes]] = Handoff(QUEUED_BYTES)

    def send(self, messages: Sequence[Message]) -> None:
        data = self._file.share_of(messages)
        if self._lossless:
            self._pieces.wait_for_room(self._stop)
        piece = (self._dropped_bytes, data)
        if self._pieces.put(piece, wait=False, weight=len(data) + _ITEM_BYTES):
            self._dropped_bytes = 0
        elif data:
            self._dropped_bytes += len(data)
            self._problem(f"{self._file.name} is too slow: some of its data is being dropped")

    def reopen(self) -> None:
        """Start a new file if this one has been moved away. Safe in a signal handler."""
        self._reopen_asked = True

    def flush(self) -> None:
        if not self._pieces.drain(self._stop):
            self._problem(f"{self._file.name} was left unfinished: it is too slow")

    def close(self) -> None:
        self._pieces.close()

    def run(self) -> None:
        with contextlib.closing(self._file):
            for dropped_bytes, data in self._pieces:
                if self._reopen_asked:
                    self._reopen_asked = False
                    self._tell(self._file.reopen())
                self._tell(self._file.write(data, after_bytes=dropped_bytes))

    def _tell(self, trouble: str | None) -> None:
        if trouble:
            self._problem(trouble)
