"""numpy's .npy: a complex vector, or I and Q as two columns or two rows."""

import io
import math
import re
import struct
import tokenize
import warnings

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.sources.formats.layout import ByteRange, Input, Interleaved, Layout, Planar, Plane
from cu_receiver.sources.formats.sample_types import SampleType
from cu_receiver.sources.formats.streams import Stream, read_exactly

MAGIC = re.compile(rb"\x93NUMPY")

_ORIGIN = "the .npy header"
_MAX_HEADER_BYTES = 10_000  # numpy's own limit


def read_layout(source: Input) -> Layout:
    shape, dtype, offset = _read_header(source.stream)
    if dtype.kind not in "cfiu":
        raise InputError("its array does not hold plain numbers: save it as complex64")
    size = math.prod(shape) * dtype.itemsize
    sample_type = SampleType.of(dtype)
    if dtype.kind != "c" and len(shape) == 2 and shape[0] == 2 and shape[1] > 2:
        if source.size_bytes is None:
            raise InputError("I and Q stored one after the other cannot be read from a pipe")
        i, q = (Plane(source.stream, offset + at, sample_type) for at in (0, size // 2))
        return Layout(Planar((i, q), shape[1]), _ORIGIN)
    paired = dtype.kind != "c" and shape[-1:] == [2]
    if len(shape) > 1 + paired:
        raise InputError(f"its array has the shape {tuple(shape)}: save one vector of samples")
    if dtype.kind != "c" and not paired and not source.forced_type:
        raise InputError(
            f"it is real-valued data ({dtype.name}), and the receiver needs I and Q: "
            "if they alternate in it, add --format"
        )
    if source.size_bytes is not None and source.size_bytes - offset < size:
        size = source.size_bytes - offset
        source.warn("it is shorter than its header says: reading what is there")
    body = Interleaved(source.stream, source.forced_type or sample_type, [ByteRange(offset, size)])
    return Layout(body, _ORIGIN)


def _read_header(stream: Stream) -> tuple[list[int], np.dtype, int]:
    """The axes longer than 1, slowest first; the type; and the offset of the data."""
    first_version = read_exactly(stream, 8)[6] == 1
    length_field = read_exactly(stream, 2 if first_version else 4)
    length = int.from_bytes(length_field, "little")
    header = struct.pack("<I", length) + read_exactly(stream, min(length, _MAX_HEADER_BYTES))
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(io.BytesIO(header))
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise InputError("its .npy header is damaged") from error
    axes = [max(axis, 0) for axis in shape if axis != 1]
    return axes[::-1] if fortran_order else axes, dtype, 8 + len(length_field) + length
