"""A short queue between two threads, which either of them can close."""

import threading
from collections import deque
from collections.abc import Iterator
from typing import Generic, TypeVar

_Item = TypeVar("_Item")


class Handoff(Generic[_Item]):
    def __init__(self, size: int) -> None:
        self._size = size
        self._items: deque[_Item] = deque()
        self._closed = False
        self._changed = threading.Condition()

    def put(self, item: _Item, *, wait: bool = True) -> bool:
        """Whether `item` was taken: a closed queue refuses it, and so does a full one."""
        with self._changed:
            if wait:
                self._changed.wait_for(lambda: self._closed or len(self._items) < self._size)
            if self._closed or len(self._items) >= self._size:
                return False
            self._items.append(item)
            self._changed.notify_all()
            return True

    def close(self) -> None:
        """The reader still gets what is queued."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def __iter__(self) -> Iterator[_Item]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._items or self._closed)
                if not self._items:
                    return
                self._changed.notify_all()
                item = self._items.popleft()
            yield item
            del item  # It may be large, and the next may be long in coming.
