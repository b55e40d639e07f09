"""Where a recording's samples lie and what its header says: all that differs between formats."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cu_receiver.sources.base import Gap
from cu_receiver.sources.formats.sample_types import SampleType
from cu_receiver.sources.formats.streams import Stream, fill
from cu_receiver.support.arrays import Array, Samples

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Input:
    """An opened file or pipe, as a format's reader gets it."""

    path: Path
    stream: Stream
    size_bytes: int | None
    """None for a pipe."""
    forced_type: SampleType | None
    """What --format says, which overrides any header."""
    resources: ExitStack
    """Closes whatever else the reader opens."""
    warn: Warn


@dataclass(frozen=True)
class ByteRange:
    """Bytes that hold samples. With no size, they run to the end of the stream."""

    offset: int
    size_bytes: int | None


def bytes_from(offset: int, source: Input) -> ByteRange:
    """All that follows a header."""
    return ByteRange(
        offset, None if source.size_bytes is None else max(0, source.size_bytes - offset)
    )


@dataclass(frozen=True)
class Interleaved:
    """I, Q, I, Q and so on. Several channels take turns, a whole sample each."""

    stream: Stream
    sample_type: SampleType
    parts: Sequence[ByteRange | Gap]
    channels: int = 1
    chosen: tuple[int, ...] = (0,)
    """The channels that are read."""

    @property
    def sample_bytes(self) -> int:
        return 2 * self.sample_type.part_bytes * self.channels

    @property
    def total_samples(self) -> int | None:
        """The samples in the file, without those of its gaps."""
        sizes = [part.size_bytes for part in self.parts if isinstance(part, ByteRange)]
        return None if None in sizes else sum((size or 0) // self.sample_bytes for size in sizes)

    def read(self, warn: Warn, chunk_samples: int) -> Iterator[Samples | Gap]:
        buffer = np.empty(chunk_samples // self.channels * self.sample_bytes, np.uint8)
        for part in self.parts:
            if isinstance(part, Gap):
                yield part
                continue
            self.stream.seek(part.offset)
            left = part.size_bytes if part.size_bytes is not None else 1 << 62
            held = 0  # a pipe may deliver part of a sample
            while left and (count := self.stream.readinto(buffer.data[held : held + left])):
                left -= count
                whole, held = divmod(held + count, self.sample_bytes)
                end = whole * self.sample_bytes
                if whole:
                    samples = self.sample_type.values(buffer[:end]).view(np.complex64)
                    yield self._picked(samples.reshape(-1, self.channels))
                    buffer[:held] = buffer[end : end + held]
            if held:
                warn(f"cut mid-sample: {held} of the last sample's {self.sample_bytes} bytes "
                     "are there, and are left out")  # fmt: skip

    def _picked(self, columns: Samples) -> Samples:
        if len(self.chosen) == 1:
            return np.ascontiguousarray(columns[:, self.chosen[0]])
        return columns if len(self.chosen) == self.channels else columns.take(self.chosen, axis=1)


@dataclass(frozen=True)
class Plane:
    """All of I, or all of Q."""

    stream: Stream
    offset: int
    sample_type: SampleType

    def values(self, start: int, count: int) -> Array:
        """Up to `count` values from the one at index `start`."""
        size = self.sample_type.part_bytes
        data = np.empty(count * size, np.uint8)
        self.stream.seek(self.offset + start * size)
        return self.sample_type.values(data[: fill(self.stream, data.data) // size * size])


@dataclass(frozen=True)
class Planar:
    """All of I in one place and all of Q in another, as MATLAB stores them."""

    planes: tuple[Plane, Plane]
    total_samples: int

    @property
    def sample_type(self) -> SampleType:
        return self.planes[0].sample_type

    def read(self, warn: Warn, chunk_samples: int) -> Iterator[Samples | Gap]:
        for start in range(0, self.total_samples, chunk_samples):
            wanted = min(chunk_samples, self.total_samples - start)
            parts = [plane.values(start, wanted) for plane in self.planes]
            count = min(map(len, parts))
            if count:
                yield np.column_stack([part[:count] for part in parts]).view(np.complex64).ravel()
            if count < wanted:
                raise EOFError


@dataclass(frozen=True)
class Layout:
    body: Interleaved | Planar
    origin: str
    """What states the type, and the rate and frequency below, such as "the WAV header"."""
    rate_hz: float | None = None
    frequency_hz: float | None = None
    other_paths: list[Path] = field(default_factory=list)
    """The recording's files besides the one that was opened."""

    @property
    def parts(self) -> Sequence[ByteRange | Gap]:
        return self.body.parts if isinstance(self.body, Interleaved) else []

    @property
    def starts_with_samples(self) -> bool:
        """Whether the stream's first byte belongs to a sample and not to a header."""
        return any(
            isinstance(p, ByteRange) and not p.offset and p.size_bytes != 0 for p in self.parts
        )
