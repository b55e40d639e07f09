"""SigMF metadata. The sigmf package misplaces header bytes and cannot read a cut file."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cu_receiver.errors import InputError
from cu_receiver.sources.base import Gap
from cu_receiver.sources.formats.layout import ByteRange, Input, Interleaved, Layout, Warn
from cu_receiver.sources.formats.sample_types import parse_sample_type
from cu_receiver.sources.sigmf_writer import DATA_SUFFIX, META_SUFFIX, UNKNOWN_GAP_KEY
from cu_receiver.support.text import printable, quoted, read_text
from cu_receiver.support.units import format_hz, parse_quantity

MAX_METADATA_BYTES = 16 << 20
_MAX_CHANNELS = 64
_MAX_INDEX = 1 << 63

Fields = dict[str, Any]


class Metadata:
    """The global fields and the captures. Annotations mean nothing to the receiver."""

    def __init__(self, text: str) -> None:
        document = _parse_json(text)
        fields = document.get("global") if isinstance(document, dict) else None
        if not isinstance(fields, dict):
            raise InputError('its SigMF metadata has no "global" object')
        captures = document.get("captures") or [{}]
        if not isinstance(captures, list) or not all(isinstance(c, dict) for c in captures):
            raise InputError('"captures" in its SigMF metadata is not a list of objects')
        self._fields: Fields = fields
        self._captures: list[Fields] = sorted(captures, key=_sample_start)

    @property
    def dataset(self) -> str | None:
        """The data file's name, if it is not the usual one."""
        name = self._fields.get("core:dataset")
        if name and (not isinstance(name, str) or Path(name).name != name or "\0" in name):
            raise InputError(f"core:dataset must name a file in the same folder: {quoted(name)}")
        return name or None

    def layout(self, data: Input, other_paths: list[Path]) -> Layout:
        stated_type = self._fields.get("core:datatype")
        if not stated_type and not data.forced_type:
            raise InputError("its SigMF metadata has no core:datatype: add --format")
        sample_type = data.forced_type or parse_sample_type(str(stated_type))
        channels = _count(self._fields, "core:num_channels") or 1
        if channels > _MAX_CHANNELS:
            raise InputError(f"core:num_channels is {channels}, and the limit is {_MAX_CHANNELS}")
        parts = list(self._parts(data, 2 * sample_type.part_bytes * channels))
        body = Interleaved(data.stream, sample_type, parts, channels)
        rate_hz = _quantity(self._fields, "core:sample_rate")
        return Layout(body, "the SigMF metadata", rate_hz, self._frequency(data.warn), other_paths)

    def _frequency(self, warn: Warn) -> float | None:
        stated = [hz for c in self._captures if (hz := _quantity(c, "core:frequency"))]
        if other := next((hz for hz in stated if hz != stated[0]), None):
            warn(f"the radio was retuned within it, from {format_hz(stated[0])} "
                 f"to {format_hz(other)}")  # fmt: skip
        return stated[0] if stated else None

    def _parts(self, data: Input, sample_bytes: int) -> Iterator[ByteRange | Gap]:
        """The runs of samples between the captures' headers and gaps, cut to the file's length."""
        end = data.size_bytes
        if end is not None:
            end -= _count(self._fields, "core:trailing_bytes")
        # Indices are meant to include core:offset, but not every writer adds it.
        first = _count(self._fields, "core:offset")
        index = first if _sample_start(self._captures[0]) >= first else 0
        offset = size = 0
        for capture, gap in zip(self._captures, _gaps(self._captures, data.warn), strict=True):
            size += (_sample_start(capture) - index) * sample_bytes
            index = _sample_start(capture)
            if end is not None and offset + size > end:
                data.warn("it is shorter than its captures say: reading what is there")
                break
            header_bytes = _count(capture, "core:header_bytes")
            if gap or header_bytes:
                yield ByteRange(offset, size)
                offset, size = offset + size + header_bytes, 0
            if gap:
                yield gap
        if end is None or offset < end:
            yield ByteRange(offset, None if end is None else end - offset)


def find_pair(path: Path, warn: Warn) -> tuple[Path, Metadata] | None:
    """The metadata file that describes the data file at `path`, and its contents."""
    if path.suffix.lower() == DATA_SUFFIX:
        meta_path = sibling(path.with_suffix(""), META_SUFFIX)
        return (meta_path, read_metadata(meta_path)) if meta_path else None
    for stem in (path.with_suffix(""), path):
        try:
            meta_path = sibling(stem, META_SUFFIX)
            if meta_path and (metadata := read_metadata(meta_path)).dataset == path.name:
                return meta_path, metadata
        except InputError as error:  # it may well belong to another file
            warn(f"ignoring the {META_SUFFIX} file beside it: {error}")
    return None


def find_data(meta_path: Path, metadata: Metadata) -> Path:
    """The data file that `metadata` describes. A renamed pair may still carry its old name."""
    named = meta_path.with_name(metadata.dataset or meta_path.stem + DATA_SUFFIX)
    found = named if named.exists() else sibling(meta_path.with_suffix(""), DATA_SUFFIX)
    if not found:
        raise InputError(f"its samples are missing: there is no {printable(named.name)} beside it")
    return found


def sibling(stem: Path, suffix: str) -> Path | None:
    """The file with this stem and this suffix in one of its likely letter cases, if it exists."""
    spellings = (suffix, suffix.upper(), suffix.title(), suffix.replace("sigmf", "SigMF"))
    names = (f"{stem}{spelling}" for spelling in spellings)
    # Unlike Path.exists, this takes a name that has grown too long for one that is not there.
    return next((Path(name) for name in names if os.path.lexists(name)), None)


def read_metadata(path: Path) -> Metadata:
    return Metadata(read_text(path, MAX_METADATA_BYTES))


def _parse_json(text: str) -> Any:
    if not text.strip():
        raise InputError("its SigMF metadata is empty")
    if text.lstrip().startswith("<"):
        raise InputError("its SigMF metadata is an HTML or XML page: download the file itself")
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"its SigMF metadata is not JSON: {error.msg} ({where})") from error
    except (ValueError, RecursionError) as error:
        raise InputError("its SigMF metadata has a value too long or too deep to read") from error


def _gaps(captures: list[Fields], warn: Warn) -> Iterator[Gap | None]:
    """What was lost before each capture. One with no core:global_index follows on."""
    lead = None  # of the radio's sample count over the file's
    for capture in captures:
        before, lead = lead, lead or 0
        if capture.get("core:global_index") is not None:
            lead = _count(capture, "core:global_index") - _sample_start(capture)
        if before is None:
            yield None
        elif lead < before:
            warn("core:global_index goes backwards: taken as a gap of unknown length")
            yield Gap(None)
        elif capture.get(UNKNOWN_GAP_KEY):
            yield Gap(None)
        else:
            yield Gap(lead - before) if lead > before else None


def _sample_start(capture: Fields) -> int:
    return _count(capture, "core:sample_start")


def _count(fields: Fields, key: str) -> int:
    value = fields.get(key)
    number = value if type(value) is int else _quantity(fields, key) or 0
    if not 0 <= number < _MAX_INDEX or number != int(number):
        raise InputError(f"{key} must be a whole number, 0 or more: {quoted(value)}")
    return int(number)


def _quantity(fields: Fields, key: str) -> float | None:
    """A number, even one that an editor has left in quotes."""
    value = fields.get(key)
    try:
        return None if value in (None, "") else parse_quantity(str(value))
    except InputError as error:
        raise InputError(f"{key}: {error}") from error
