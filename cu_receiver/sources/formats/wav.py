"""Stereo WAV and RF64, with I on the left. Recorders often leave a wrong length in them."""

import re
import struct
from collections.abc import Iterator

from cu_receiver.errors import InputError
from cu_receiver.sources.formats.layout import ByteRange, Input, Interleaved, Layout
from cu_receiver.sources.formats.sample_types import SampleType
from cu_receiver.sources.formats.streams import Stream, read_exactly

MAGIC = re.compile(rb"(RIFF|RIFX|RF64|BW64)....WAVE", re.DOTALL)

_PCM = 1  # WAVE_FORMAT_PCM
_FLOAT = 3  # WAVE_FORMAT_IEEE_FLOAT
_EXTENSIBLE = 0xFFFE  # WAVE_FORMAT_EXTENSIBLE
_KINDS = {(_PCM, 1): "u", (_PCM, 2): "i", (_PCM, 3): "i", (_PCM, 4): "i"}
_KINDS |= {(_FLOAT, 4): "f", (_FLOAT, 8): "f"}
_FIELD_BYTES = 40  # every field that we need lies this near the start of its chunk
_MAX_CHUNKS = 256
_WRAP = 1 << 32
_CHUNK_NAME = re.compile(rb"[\w ]{4}")


def read_layout(source: Input) -> Layout:
    order = ">" if read_exactly(source.stream, 4) == b"RIFX" else "<"
    fields: dict[bytes, bytes] = {}
    for name, offset, size in _chunks(source.stream, 12, order):
        if name == b"data" and b"fmt " in fields:
            sample_type, rate_hz = _read_format(fields[b"fmt "], order)
            if b"ds64" in fields and size == _WRAP - 1:
                (size,) = struct.unpack_from("<Q", fields[b"ds64"], 8)
            span = ByteRange(offset, _data_bytes(source, offset, size, order))
            body = Interleaved(source.stream, source.forced_type or sample_type, [span])
            return Layout(body, "the WAV header", rate_hz or None, _frequency(fields.get(b"auxi")))
        fields[name] = read_exactly(source.stream, min(size, _FIELD_BYTES))
    raise InputError("its WAV header is damaged: no format chunk is followed by a data chunk")


def _chunks(stream: Stream, offset: int, order: str) -> Iterator[tuple[bytes, int, int]]:
    """The name of each chunk from `offset` on, and the offset and size of its contents."""
    for _ in range(_MAX_CHUNKS):
        stream.seek(offset)
        name, size = struct.unpack(f"{order}4sI", read_exactly(stream, 8))
        yield name, offset + 8, size
        offset += 8 + size + size % 2


def _read_format(chunk: bytes, order: str) -> tuple[SampleType, float]:
    coding, channels, rate_hz, _, _, bits = struct.unpack_from(f"{order}HHIIHH", chunk)
    if coding == _EXTENSIBLE:
        (coding,) = struct.unpack_from(f"{order}I", chunk, 24)
    if channels == 1:
        raise InputError("it is mono audio (one channel), not IQ: record the baseband, in stereo")
    if channels != 2:
        raise InputError(f"it has {channels} channels, and IQ has two")
    part_bytes = -(-bits // 8)
    if (coding, part_bytes) not in _KINDS:
        raise InputError(f"it is compressed audio (WAV coding {coding}, {bits} bits), not IQ")
    return SampleType(_KINDS[coding, part_bytes], part_bytes, order), float(rate_hz)


def _data_bytes(source: Input, offset: int, declared: int, order: str) -> int | None:
    """The declared length if the file bears it out, and otherwise all that is there."""
    if source.size_bytes is None:
        return None  # what writes to a pipe cannot know the length yet
    present = source.size_bytes - offset
    wrapped = declared + max(present - declared, 0) // _WRAP * _WRAP
    for size in (declared, wrapped):
        if size <= present and _only_chunks_follow(source, offset + size + size % 2, order):
            return size
    source.warn(
        f"its WAV header gives a length of {declared:,} bytes, but {present:,} are there: "
        "reading to the end"
    )
    return present


def _only_chunks_follow(source: Input, start: int, order: str) -> bool:
    end = source.size_bytes or 0
    if start >= end:
        return True
    try:
        for name, offset, size in _chunks(source.stream, start, order):
            if not _CHUNK_NAME.fullmatch(name):
                break
            if end - (offset + size) in (0, size % 2):
                return True
    except EOFError:
        pass
    return False


def _frequency(auxi: bytes | None) -> float | None:
    """SDR# and HDSDR put the tuning after two dates. Others put XML in a chunk of this name."""
    if auxi is None or len(auxi) < 36:
        return None
    month, frequency_hz = struct.unpack_from("<2xH28xI", auxi)
    return float(frequency_hz) if frequency_hz and month <= 12 else None
