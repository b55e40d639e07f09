"""Giving memory back: finding emitters takes tens of megabytes, which glibc would keep for ever."""

import ctypes


class HeapTrimmer:
    """Trims once the receiver is calm again. Trimming all the time would only cost page faults."""

    def __init__(self) -> None:
        self._trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # other C libraries need none
        self._seen = self._trimmed = 0

    def tick(self, events: int, backlog: bool) -> None:
        """`events` counts all so far; `backlog` says that samples are still waiting."""
        if self._trim and not backlog and self._trimmed != events == self._seen:
            self._trim(0)
            self._trimmed = events
        self._seen = events
