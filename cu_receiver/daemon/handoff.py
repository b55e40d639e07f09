"""A bounded queue between two threads, which either of them can close."""

import threading
from collections import deque
from collections.abc import Iterator
from typing import Generic, TypeVar

_Item = TypeVar("_Item")

_WAKE_S = 0.05  # How often a waiting thread looks at `stop`.
_GRACE_S = 0.2  # Of the 2 s that a stop has, what one slow reader may take.


class Handoff(Generic[_Item]):
    """It is full once the weights of the queued items add up to `size`."""

    def __init__(self, size: int) -> None:
        self._room = size
        self._items: deque[tuple[_Item, int]] = deque()
        self._reader_busy = False
        self._closed = False
        self._changed = threading.Condition()

    def put(self, item: _Item, *, wait: bool = True, weight: int = 1) -> bool:
        """Whether `item` was taken: a closed queue refuses it, and so does a full one."""
        with self._changed:
            if wait:
                self._changed.wait_for(self._has_room)
            if self._closed or self._room <= 0:
                return False
            self._items.append((item, weight))
            self._room -= weight
            self._changed.notify_all()
            return True

    def wait_for_room(self, stop: threading.Event) -> None:
        with self._changed:
            while not (self._has_room() or stop.is_set()):
                self._changed.wait(_WAKE_S)

    def drain(self, stop: threading.Event) -> bool:
        """Whether the reader has dealt with every item. Once `stop` is set it has only a moment."""
        with self._changed:
            while not (self._is_drained() or stop.is_set()):
                self._changed.wait(_WAKE_S)
            return self._changed.wait_for(self._is_drained, _GRACE_S)

    def close(self, *, discard: bool = False) -> None:
        """The reader still gets what is queued, unless that is discarded."""
        with self._changed:
            self._closed = True
            if discard:
                self._items.clear()
            self._changed.notify_all()

    def __iter__(self) -> Iterator[_Item]:
        while True:
            with self._changed:
                self._reader_busy = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._items or self._closed)
                if not self._items:
                    return
                item, weight = self._items.popleft()
                self._room += weight
                self._reader_busy = True
                self._changed.notify_all()
            yield item
            del item  # It may be large, and the next may be long in coming.

    def _has_room(self) -> bool:
        return self._closed or self._room > 0

    def _is_drained(self) -> bool:
        return not (self._items or self._reader_busy)
