"""MATLAB's level 5 files (-v6 and -v7), streamed: scipy would load a variable whole."""

import re
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.sources.formats.layout import ByteRange, Input, Interleaved, Layout, Planar, Plane
from cu_receiver.sources.formats.sample_types import SampleType
from cu_receiver.sources.formats.streams import ForwardStream, Stream, read_exactly
from cu_receiver.support.text import quoted

MAGIC = re.compile(rb"MATLAB \d\.\d MAT-file")
SAVE_AGAIN = "save it again with save('name.mat', 'x', 'fs', '-v7')"

_HEADER_BYTES = 128
_VERSION_5 = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}  # the header's end gives the byte order
_MATRIX = 14  # miMATRIX
_COMPRESSED = 15  # miCOMPRESSED
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_DTYPES |= {12: "i8", 13: "u8"}
_NUMERIC_CLASSES = range(6, 16)
_UNSIGNED_CLASSES = (9, 11, 13, 15)
_COMPLEX_FLAG = 0x800
_MAX_VARIABLES = 1000
_MAX_FIELD_BYTES = 4096  # of a variable's flags, shape or name
_INFLATE_BYTES = 1 << 16
_RATE_NAMES = ("fs", "samplerate", "samprate", "samplingrate", "samplingfrequency")
_FREQUENCY_NAMES = ("fc", "centerfrequency", "centrefrequency", "centerfreq", "frequency")


class _Inflated(ForwardStream):
    """The compressed variable at `offset`. Several may share one file."""

    def __init__(self, file: Stream, offset: int) -> None:
        super().__init__()
        self._file = file
        self._start = offset
        self._rewind()

    def _rewind(self) -> None:
        self._inflater = zlib.decompressobj()
        self._offset = self._start

    def _pull(self, buffer: memoryview) -> int:
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._read_packed()
            data = self._inflater.decompress(packed, len(buffer))
            if data or not packed:
                buffer[: len(data)] = data
                return len(data)
        return 0

    def _read_packed(self) -> bytes:
        packed = bytearray(_INFLATE_BYTES)
        self._file.seek(self._offset)
        count = self._file.readinto(packed)
        self._offset += count
        return bytes(packed[:count])


@dataclass(frozen=True)
class _Element:
    kind: int
    offset: int
    """Where its contents start."""
    size_bytes: int
    end: int
    """Where the next element starts."""


@dataclass(frozen=True)
class _Variable:
    name: str
    shape: list[int]
    """The axes longer than 1, fastest first."""
    flags: int
    open: Callable[[], Stream]
    real: _Element
    order: str

    @property
    def is_complex(self) -> bool:
        return bool(self.flags & _COMPLEX_FLAG)

    def plane(self, *, imaginary: bool = False) -> Plane:
        stream = self.open()
        element = _element(stream, self.real.end, self.order) if imaginary else self.real
        # MATLAB stores whole numbers in the least type that fits, unsigned even for a double.
        centred = self.flags & 0xFF in _UNSIGNED_CLASSES
        sample_type = replace(SampleType.of(self._dtype(element)), centred=centred)
        return Plane(stream, element.offset, sample_type)

    def scalar(self) -> float:
        return float(np.frombuffer(_contents(self.open(), self.real), self._dtype(self.real), 1)[0])

    def _dtype(self, element: _Element) -> np.dtype:
        if element.kind not in _DTYPES or element.size_bytes < int(_DTYPES[element.kind][1]):
            raise InputError(f"its variable {quoted(self.name)} is damaged")
        return np.dtype(self.order + _DTYPES[element.kind])


def read_layout(source: Input) -> Layout:
    order = _VERSION_5.get(read_exactly(source.stream, _HEADER_BYTES)[-4:])
    if not order:
        raise InputError(f"it is a MATLAB v7.3 (HDF5) file: {SAVE_AGAIN}")
    if source.size_bytes is None:
        raise InputError("a MATLAB file cannot be read from a pipe: name the file")
    if source.forced_type:
        raise InputError("a MATLAB file states the type of each variable: leave out --format")
    variables = list(_variables(source.stream, source.size_bytes, order))
    by_name = {variable.name.lower().replace("_", ""): variable for variable in variables}
    body, name = _samples(variables, by_name)
    rate_hz, frequency_hz = (_setting(by_name, names) for names in (_RATE_NAMES, _FREQUENCY_NAMES))
    return Layout(body, f"the MATLAB file, samples in {name}", rate_hz, frequency_hz)


def _samples(
    variables: list[_Variable], by_name: dict[str, _Variable]
) -> tuple[Interleaved | Planar, str]:
    """The longest complex vector; or else vectors I and Q; or else two columns or rows."""
    if x := _longest([v for v in variables if v.is_complex and len(v.shape) == 1]):
        return Planar((x.plane(), x.plane(imaginary=True)), x.shape[0]), quoted(x.name)
    i, q = by_name.get("i"), by_name.get("q")
    if i and q and len(i.shape) == 1 and i.shape == q.shape:
        return Planar((i.plane(), q.plane()), i.shape[0]), "I and Q"
    if x := _longest([v for v in variables if len(v.shape) == 2 and 2 in v.shape]):
        count, first = max(x.shape), x.plane()
        plane_bytes = count * first.sample_type.part_bytes
        if x.is_complex:
            raise InputError(f"{quoted(x.name)} holds two channels: save one of them as a vector")
        if x.shape[0] == 2:
            span = ByteRange(first.offset, 2 * plane_bytes)
            return Interleaved(first.stream, first.sample_type, [span]), quoted(x.name)
        second = replace(x.plane(), offset=first.offset + plane_bytes)
        return Planar((first, second), count), quoted(x.name)
    if any(len(variable.shape) == 1 for variable in variables):
        raise InputError("it holds only real-valued data, and the receiver needs I and Q")
    raise InputError("it holds no complex vector: save the samples as one, outside any struct")


def _longest(variables: list[_Variable]) -> _Variable | None:
    ranked = sorted(variables, key=lambda variable: -max(variable.shape))
    if len(ranked) > 1 and max(ranked[0].shape) == max(ranked[1].shape):
        names = f"{quoted(ranked[0].name)} and {quoted(ranked[1].name)}"
        raise InputError(f"{names} could each be the samples: save only one of them")
    return ranked[0] if ranked else None


def _setting(by_name: dict[str, _Variable], names: tuple[str, ...]) -> float | None:
    found = [by_name[name] for name in names if name in by_name and not by_name[name].shape]
    return found[0].scalar() if found else None


def _variables(file: Stream, size_bytes: int, order: str) -> Iterator[_Variable]:
    """The numeric arrays at the top level."""
    offset = _HEADER_BYTES
    for _ in range(_MAX_VARIABLES):
        if offset + 8 > size_bytes:
            return
        outer = _element(file, offset, order)
        if outer.kind == _COMPRESSED:  # the one kind that is not padded
            yield from _numeric(partial(_Inflated, file, outer.offset), 0, order)
            offset = outer.offset + outer.size_bytes
        else:
            yield from _numeric(lambda: file, offset, order)
            offset = outer.end
    raise InputError(f"it has over {_MAX_VARIABLES} variables: {SAVE_AGAIN}")


def _numeric(open_stream: Callable[[], Stream], offset: int, order: str) -> Iterator[_Variable]:
    stream = open_stream()
    matrix = _element(stream, offset, order)
    if matrix.kind != _MATRIX or not matrix.size_bytes:
        return
    flags_element = _element(stream, matrix.offset, order)
    (flags,) = struct.unpack_from(f"{order}I", _contents(stream, flags_element))
    if flags & 0xFF not in _NUMERIC_CLASSES:
        return
    shape_element = _element(stream, flags_element.end, order)
    axes = struct.iter_unpack(f"{order}I", _contents(stream, shape_element))
    shape = [axis for (axis,) in axes if axis != 1]
    name_element = _element(stream, shape_element.end, order)
    name = _contents(stream, name_element).decode("latin-1")
    if name and 0 not in shape:
        real = _element(stream, name_element.end, order)
        yield _Variable(name, shape, flags, open_stream, real, order)


def _element(stream: Stream, offset: int, order: str) -> _Element:
    stream.seek(offset)
    kind, size = struct.unpack(f"{order}II", read_exactly(stream, 8))
    if kind >> 16:  # up to four bytes of contents share eight with their tag
        return _Element(kind & 0xFFFF, offset + 4, kind >> 16, offset + 8)
    return _Element(kind, offset + 8, size, offset + 8 + size + -size % 8)


def _contents(stream: Stream, element: _Element) -> bytes:
    stream.seek(element.offset)
    return read_exactly(stream, min(element.size_bytes, _MAX_FIELD_BYTES))
