"""SDRangel's .sdriq: a header of 32 bytes, and then 16-bit samples or 24-bit ones in 32 bits."""

import struct
import zlib

from cu_receiver.errors import InputError
from cu_receiver.sources.formats.layout import Input, Interleaved, Layout, bytes_from
from cu_receiver.sources.formats.sample_types import SampleType
from cu_receiver.sources.formats.streams import read_exactly

# The rate, the frequency, the start time, the bits of a value, a filler, and a CRC of those.
_HEADER = struct.Struct("<IQQIII")
_CRC_BYTES = 4
_PART_BYTES = {16: 2, 24: 4}


def has_header(head: bytes) -> bool:
    """The format has no magic number, but its CRC serves as one."""
    checked = head[: _HEADER.size - _CRC_BYTES]
    return len(head) >= _HEADER.size and _HEADER.unpack_from(head)[-1] == zlib.crc32(checked)


def read_layout(source: Input) -> Layout:
    rate_hz, frequency_hz, _, bits, *_ = _HEADER.unpack(read_exactly(source.stream, _HEADER.size))
    if not source.forced_type and bits not in _PART_BYTES:
        raise InputError(f"its SDRangel header gives {bits} bits a value: add --format")
    sample_type = source.forced_type or SampleType("i", _PART_BYTES[bits])
    body = Interleaved(source.stream, sample_type, [bytes_from(_HEADER.size, source)])
    return Layout(body, "SDRangel's header", rate_hz or None, frequency_hz or None)
