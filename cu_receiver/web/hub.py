"""Hands each update to every browser, as server-sent events. Only the event loop may use it."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Iterator

from cu_receiver.outputs.messages import to_json

HISTORY_POINTS = 3600
"""An hour, at one a second."""

_QUEUED_UPDATES = 64  # About five seconds' worth.

Updates = asyncio.Queue[bytes]


class Hub:
    def __init__(self) -> None:
        self._audience: set[Updates] = set()
        self._latest: dict[str, bytes] = {}
        self._history: deque[object] = deque(maxlen=HISTORY_POINTS)

    @property
    def viewers(self) -> int:
        return len(self._audience)

    def send(self, name: str, data: object) -> None:
        """For those who are watching now."""
        self._send(_encode(name, data))

    def keep(self, name: str, data: object) -> None:
        """For latecomers too. It is sent only when it changes."""
        update = _encode(name, data)
        if self._latest.get(name) != update:
            self._latest[name] = update
            self._send(update)

    def record(self, point: object) -> None:
        self._history.append(point)
        self.send("point", point)

    @contextlib.contextmanager
    def join(self) -> Iterator[Updates]:
        """All that is known, and then each update. An empty one means that the stream is over."""
        updates: Updates = asyncio.Queue()
        history = _encode("history", list(self._history))
        updates.put_nowait(b"".join([*self._latest.values(), history]))
        self._audience.add(updates)
        try:
            yield updates
        finally:
            self._audience.discard(updates)

    def _send(self, update: bytes) -> None:
        for updates in self._audience:
            # A browser that has fallen behind is sent away, and comes back to the present.
            if updates.qsize() <= _QUEUED_UPDATES:
                updates.put_nowait(update if updates.qsize() < _QUEUED_UPDATES else b"")


def _encode(name: str, data: object) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name.encode(), to_json(data))
