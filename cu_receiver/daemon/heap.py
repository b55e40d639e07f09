"""Giving memory back: finding emitters takes tens of megabytes, which glibc would keep for ever."""

from cu_receiver.support import heap


class HeapTrimmer:
    """Trims once the receiver is calm again. Trimming all the time would only cost page faults."""

    def __init__(self) -> None:
        self._trim = heap.trim
        self._seen = self._trimmed = 0

    def tick(self, events: int, backlog: bool) -> None:
        """`events` counts all so far; `backlog` says that samples are still waiting."""
        if not backlog and self._trimmed != events == self._seen:
            self._trim()
            self._trimmed = events
        self._seen = events
