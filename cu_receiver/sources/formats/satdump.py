"""SatDump's ZIQ: a header, a note of any length, and then samples that may be compressed."""

import re
import struct

from cu_receiver.errors import InputError
from cu_receiver.sources.formats.layout import Input, Interleaved, Layout, bytes_from
from cu_receiver.sources.formats.sample_types import SampleType
from cu_receiver.sources.formats.streams import read_exactly

MAGIC = re.compile(rb"ZIQ_[\x00\x01][\x08\x10\x20]|ZIQ2\x1a\xcf\xfc\x1d")

# The signature, whether zstd follows, the bits of a value, the rate, and the note's length.
_HEADER = struct.Struct("<4s?BQQ")
_TYPES = {8: SampleType("i", 1), 16: SampleType("i", 2), 32: SampleType("f", 4)}


def read_layout(source: Input) -> Layout:
    header = read_exactly(source.stream, _HEADER.size)
    signature, compressed, bits, rate_hz, note_bytes = _HEADER.unpack(header)
    if signature == b"ZIQ2":
        raise InputError("it is SatDump's ZIQ2, which is not read: record as cs16 or cf32")
    start = _HEADER.size + note_bytes
    if compressed:
        raise InputError(
            f"it is SatDump's compressed ZIQ: pipe it in, as in `tail -c +{start + 1} FILE | "
            f"zstdcat | cu-receiver decode - --format {_TYPES[bits].name} --sample-rate {rate_hz}`"
        )
    body = Interleaved(
        source.stream, source.forced_type or _TYPES[bits], [bytes_from(start, source)]
    )
    return Layout(body, "SatDump's header", rate_hz or None)
