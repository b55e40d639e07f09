"""Bytes from a file, a pipe or an archive, behind the few calls that the readers need."""

import io
import os
import select
import threading
from typing import Any, Protocol

_POLL_S = 0.1  # how long a silent pipe can keep us from seeing `stop`
_SKIP_BYTES = 1 << 16
HEAD_BYTES = 512
"""Enough of a file's start to tell what it is."""


class Stream(Protocol):
    def readinto(self, buffer: Any, /) -> int: ...

    def seek(self, offset: int, /) -> object: ...


def read_exactly(stream: Stream, count: int) -> bytes:
    """`count` bytes of a header. Raises EOFError if they are not all there."""
    data = bytearray(count)
    if fill(stream, memoryview(data)) < count:
        raise EOFError
    return bytes(data)


def fill(stream: Stream, buffer: memoryview) -> int:
    """Read until `buffer` is full or the stream ends, and return the number of bytes."""
    filled = 0
    while filled < len(buffer) and (count := stream.readinto(buffer[filled:])):
        filled += count
    return filled


def read_head(stream: Stream) -> bytes:
    """The first bytes of a stream, which is left at its start."""
    head = bytearray(HEAD_BYTES)
    count = fill(stream, memoryview(head))
    stream.seek(0)
    return bytes(head[:count])


class ForwardStream:
    """Bytes that can only be pulled in order, made seekable. The head is kept, for sniffing."""

    def __init__(self) -> None:
        self._head = b""
        self._pulled = 0
        self._position = 0

    def _pull(self, buffer: memoryview) -> int:
        raise NotImplementedError

    def _rewind(self) -> None:
        raise io.UnsupportedOperation("a pipe can be read only once, from start to end")

    def readinto(self, buffer: memoryview, /) -> int:
        if self._position < self._pulled:
            kept = self._head[self._position :][: len(buffer)]
            count = len(kept)
            buffer[:count] = kept
        else:
            count = self._pull(buffer)
            self._head += bytes(buffer[: min(count, HEAD_BYTES - len(self._head))])
            self._pulled += count
        self._position += count
        return count

    def seek(self, offset: int, /) -> None:
        if offset < self._pulled and self._pulled > HEAD_BYTES:
            self._rewind()
            self._head, self._pulled = b"", 0
        self._position = min(offset, self._pulled)
        scratch = memoryview(bytearray(_SKIP_BYTES))
        while self._position < offset and self.readinto(scratch[: offset - self._position]):
            pass


class Pipe(ForwardStream):
    """Standard input, a FIFO or a device. It seems to end as soon as `stop` is set."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self.stop = threading.Event()
        self._descriptor = descriptor
        self._poll = select.poll()
        self._poll.register(descriptor, select.POLLIN)

    def _pull(self, buffer: memoryview) -> int:
        while not self.stop.is_set():
            if self._poll.poll(1000 * _POLL_S):
                try:
                    return os.readv(self._descriptor, [buffer])
                except BlockingIOError:  # another reader of the same FIFO was quicker
                    continue
        return 0
