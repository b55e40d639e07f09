"""The preallocated ring of samples between the capture thread and the front end's."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cu_receiver.sources.base import Gap, chunk_shape
from cu_receiver.support.arrays import Samples

# Less than a batch is handed on after this long, so that a trickle is not held back.
_BATCH_WAIT_S = 0.05
# The reader holds under two batches, or half the ring, so dropping the rest always makes room.
_LEAST_CAPACITY = 4


@dataclass
class _Batch:
    start: int
    count: int
    arrived_at: float


class Ring:
    """One writer and one reader. Samples and gaps come out in the order that they went in.

    The reader gets about `batch` samples at a time, however small the writer's chunks are.
    Counts are of one channel's samples.
    """

    def __init__(self, capacity: int, batch: int, channels: int = 1) -> None:
        self.capacity = capacity = max(capacity, _LEAST_CAPACITY)
        self.arrived_at = 0.0
        """When the first of the samples that the reader now holds was written."""
        self.taken_samples = 0
        """How many the reader has been given."""
        self._batch = max(1, min(batch, capacity // _LEAST_CAPACITY))
        shape = chunk_shape(capacity, channels)
        self._samples: Samples = np.full(shape, 0, np.complex64)  # touches every page now
        self._entries: deque[_Batch | Gap] = deque()
        self._head = 0
        self._used = 0
        self._closed = False
        self._changed = threading.Condition()

    @property
    def fill(self) -> float:
        return self._used / self.capacity

    def write(self, samples: Samples) -> None:
        """Store all of `samples`, waiting for room. A closed ring takes nothing."""
        while len(samples):
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._room() >= self._batch)
                if self._closed:
                    return
            samples = samples[self._store(samples) :]

    def offer(self, samples: Samples) -> int:
        """Store `samples` without waiting. Returns how many older ones were dropped for them.

        A full ring drops its whole backlog: that is stale, and one long gap followed by a clean
        stretch can be decoded, while confetti cannot.
        """
        dropped = 0
        while len(samples) and not self._closed:
            if not self._room():
                dropped += self._drop_backlog()
            samples = samples[self._store(samples) :]
        return dropped

    def gap(self, gap: Gap) -> None:
        with self._changed:
            if not self._closed:
                self._entries.append(gap)
                self._changed.notify()

    def close(self, *, discard: bool = False) -> None:
        """End the stream after what is stored, or with `discard` at once."""
        with self._changed:
            self._closed = True
            if discard:
                self._entries.clear()
            self._changed.notify_all()

    def __iter__(self) -> Iterator[Samples | Gap]:
        """Views into the ring, each valid until the next is asked for."""
        while (entry := self._take()) is not None:
            if isinstance(entry, Gap):
                yield entry
                continue
            self.arrived_at = entry.arrived_at
            self.taken_samples += entry.count
            yield self._samples[entry.start : entry.start + entry.count]
            with self._changed:
                self._used -= entry.count
                self._changed.notify()

    def _room(self) -> int:
        return self.capacity - self._used

    def _drop_backlog(self) -> int:
        """Put a gap in the place of all that the reader has not taken."""
        with self._changed:
            dropped = sum(entry.count for entry in self._entries if isinstance(entry, _Batch))
            gaps = [entry.samples for entry in self._entries if isinstance(entry, Gap)]
            if dropped:
                self._entries = deque([Gap(dropped + sum(filter(None, gaps)))])
                if None in gaps:
                    self._entries.append(Gap(None))
                self._head = (self._head - dropped) % self.capacity
                self._used -= dropped
                self._changed.notify()
            return dropped

    def _store(self, samples: Samples) -> int:
        """Copy in as much as fits in one piece, outside the lock. Returns how much that was."""
        start = self._head
        count = min(len(samples), self._room(), self.capacity - start, self._batch)
        self._samples[start : start + count] = samples[:count]
        self._head = (start + count) % self.capacity
        with self._changed:
            if count and not self._closed:
                self._used += count
                last = self._entries[-1] if self._entries else None
                if isinstance(last, _Batch) and start and last.count < self._batch:
                    last.count += count
                else:
                    self._entries.append(_Batch(start, count, time.monotonic()))
                if last is None or self._ready():
                    self._changed.notify()
        return count

    def _ready(self) -> bool:
        if self._closed or len(self._entries) > 1:
            return True
        return isinstance(first := self._entries[0], Gap) or first.count >= self._batch

    def _take(self) -> _Batch | Gap | None:
        with self._changed:
            self._changed.wait_for(lambda: self._entries or self._closed)
            self._changed.wait_for(self._ready, _BATCH_WAIT_S)
            return self._entries.popleft() if self._entries else None
