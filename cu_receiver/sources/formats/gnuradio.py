"""What GNU Radio's File Meta Sink writes: segments of samples, each with a header.

The headers lie between the segments, or together in NAME.hdr. Each is a serialised PMT dictionary
with fixed keys, and then one of stream tags.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cu_receiver.errors import InputError
from cu_receiver.sources.base import Gap
from cu_receiver.sources.formats.layout import ByteRange, Input, Interleaved, Layout
from cu_receiver.sources.formats.sample_types import SampleType
from cu_receiver.sources.formats.streams import Stream, fill

# A dictionary (or, from older versions, a bare pair), a pair, and a symbol that is one of the keys.
MAGIC = re.compile(
    rb"[\x07\x09]\x07\x02\x00[\x04-\x07](strt|bytes|rx_time|cplx|type|size|rx_rate|version)"
)
MAX_SEGMENTS = 100_000  # at the sink's default size, 11 hours at 2.5 MS/s

_FIXED_BYTES = 149
_READ_BYTES = 1024  # the fixed keys, and the tags of any radio's source block
# A longer jump in the timestamps is a clock being set, and no overflow.
_MAX_GAP_S = 10.0
_TYPES = {0: ("i", 1), 1: ("i", 2), 2: ("i", 4), 3: ("i", 4), 5: ("f", 4), 6: ("f", 8)}
# For each key: how PMT marks its type, and the value's layout.
_FIELDS = {
    "strt": (b"\x0b", ">Q"),
    "bytes": (b"\x0b", ">Q"),
    "type": (b"\x03", ">i"),
    "cplx": (b"", "B"),
    "rx_rate": (b"\x04", ">d"),
    "rx_time": (b"\x0c\x00\x00\x00\x02\x0b", ">Qxd"),
    "rx_freq": (b"\x04", ">d"),
}
_PMT_TRUE = 0


@dataclass(frozen=True)
class _HeaderSegment:
    offset: int
    size_bytes: int
    header: bytes

    def __getitem__(self, key: str) -> Any:
        return _field(self.header, key)


def detached_headers(path: Path) -> Path | None:
    headers = path.with_name(path.name + ".hdr")
    if not headers.is_file():
        return None
    with headers.open("rb") as file:
        return headers if MAGIC.match(file.read(_FIXED_BYTES)) else None


def read_layout(source: Input, headers: Path | None = None) -> Layout:
    if source.size_bytes is None:
        raise InputError("it is a GNU Radio metadata file, which cannot be piped: name the file")
    stream = source.resources.enter_context(headers.open("rb")) if headers else source.stream
    headers_end = headers.stat().st_size if headers else source.size_bytes
    segments = [each for each in _segments(source, stream, headers_end) if each.size_bytes]
    if not segments:
        raise EOFError
    first = segments[0]
    body = Interleaved(source.stream, source.forced_type or _sample_type(first), [])
    parts: list[ByteRange | Gap] = []
    for before, segment in zip([None, *segments], segments, strict=False):
        if before and (gap := _gap(before, segment, body.sample_bytes)):
            parts.append(gap)
        parts.append(ByteRange(segment.offset, segment.size_bytes))
    for key, name in (("rx_rate", "sample rate"), ("rx_freq", "frequency")):
        if len({each[key] for each in segments} - {None}) > 1:
            source.warn(f"its {name} changes along the way, and the first is used")
    others = [headers] if headers else []
    origin = "GNU Radio's header"
    return Layout(replace(body, parts=parts), origin, first["rx_rate"], first["rx_freq"], others)


def _segments(source: Input, headers: Stream, headers_end: int) -> Iterator[_HeaderSegment]:
    """A sink that was killed leaves its last size at zero, so that segment runs to the end."""
    inline, end = headers is source.stream, source.size_bytes or 0
    header_at = offset = 0
    header = _read_header(headers, 0)
    if header is None:
        raise InputError("its GNU Radio header is damaged")
    for _ in range(MAX_SEGMENTS):
        header_at += _field(header, "strt")
        offset = min(header_at if inline else offset, end)
        size = min(_field(header, "bytes"), end - offset)
        header_at += size if inline else 0
        following = _read_header(headers, header_at) if header_at < headers_end else None
        if following is None:
            if size < _field(header, "bytes"):
                source.warn("it is shorter than its header says: reading what is there")
            elif size and inline and offset + size < end:
                source.warn("a GNU Radio header in it is damaged: reading up to there")
            yield _HeaderSegment(offset, size if size and inline else end - offset, header)
            return
        yield _HeaderSegment(offset, size, header)
        header, offset = following, offset + size
    raise InputError(f"it has over {MAX_SEGMENTS:,} GNU Radio headers: split the recording")


def _read_header(stream: Stream, offset: int) -> bytes | None:
    buffer = bytearray(_READ_BYTES)
    stream.seek(offset)
    head = bytes(buffer[: fill(stream, memoryview(buffer))])
    if not MAGIC.match(head) or (size := _field(head, "strt") or 0) < _FIXED_BYTES:
        return None
    required = (_field(head[:size], key) for key in _FIELDS if key != "rx_freq")
    return None if None in required else head[:size]


def _field(header: bytes, key: str) -> Any:
    mark, layout = _FIELDS[key]
    _, found, rest = header.partition(b"\x02" + len(key).to_bytes(2) + key.encode() + mark)
    if not found or len(rest) < struct.calcsize(layout):
        return None
    values = struct.unpack_from(layout, rest)
    return values if len(values) > 1 else values[0]


def _sample_type(segment: _HeaderSegment) -> SampleType:
    if segment["cplx"] != _PMT_TRUE or segment["type"] not in _TYPES:
        raise InputError(
            "its GNU Radio header says that it is real-valued, and the receiver needs I and Q: "
            "if it does hold them, add --format"
        )
    return SampleType(*_TYPES[segment["type"]])


def _gap(before: _HeaderSegment, after: _HeaderSegment, sample_bytes: int) -> Gap | None:
    """After an overflow, a USRP's new timestamp starts a segment."""
    (whole_s, part_s), (later_whole_s, later_part_s) = before["rx_time"], after["rx_time"]
    elapsed_s = (later_whole_s - whole_s) + (later_part_s - part_s)
    lost = elapsed_s * before["rx_rate"] - before.size_bytes // sample_bytes
    if abs(lost) <= 0.5:
        return None
    return Gap(round(lost) if 0 < lost < _MAX_GAP_S * before["rx_rate"] else None)
