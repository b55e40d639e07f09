"""A SigMF recording in a tar or zip archive, plain or compressed, read without unpacking it."""

import io
import re
import tarfile
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import PurePosixPath
from typing import Any

from cu_receiver.errors import InputError
from cu_receiver.sources.formats.layout import Input, Layout
from cu_receiver.sources.formats.sigmf import MAX_METADATA_BYTES, Metadata
from cu_receiver.sources.sigmf_writer import DATA_SUFFIX, META_SUFFIX
from cu_receiver.support.text import decode_text, quoted

NAME = re.compile(r"\.(sigmf|tar|tgz|zip|(sigmf|tar)\.(gz|xz|bz2))$", re.IGNORECASE)

_MAX_MEMBERS = 1000

# For each file in an archive: its size, and a call that opens it.
Members = dict[PurePosixPath, tuple[int, Callable[[], Any]]]


def read_layout(source: Input) -> Layout:
    members = _members(source)
    # macOS adds a "._" twin of each file, which holds only attributes.
    metas = [p for p in members if p.suffix.lower() == META_SUFFIX and not p.name.startswith("._")]
    if len(metas) != 1:
        raise InputError(f"it holds {len(metas)} SigMF recordings: unpack it and name one file")
    size_bytes, open_meta = members[metas[0]]
    if size_bytes > MAX_METADATA_BYTES:
        raise InputError(f"its SigMF metadata is over the limit of {MAX_METADATA_BYTES:,} bytes")
    with open_meta() as file:
        metadata = Metadata(decode_text(file.read(size_bytes)))
    wanted = metas[0].with_name(metadata.dataset or metas[0].stem + DATA_SUFFIX)
    for path, (size_bytes, open_data) in members.items():
        if str(path).lower() == str(wanted).lower():
            stream = source.resources.enter_context(open_data())
            return metadata.layout(replace(source, stream=stream, size_bytes=size_bytes), [])
    raise InputError(f"its samples are missing: it holds no {quoted(wanted.name)}")


def _members(source: Input) -> Members:
    file = source.resources.enter_context(source.path.open("rb"))
    if file.peek(2).startswith(b"PK\x03\x04"):
        return _zip_members(zipfile.ZipFile(file))
    return _tar_members(file)


def _zip_members(archive: zipfile.ZipFile) -> Members:
    if any(info.flag_bits & 1 for info in archive.infolist()):
        raise InputError("it is encrypted: unpack it first")
    return {
        PurePosixPath(info.filename): (info.file_size, partial(archive.open, info))
        for info in archive.infolist()
        if not info.is_dir()
    }


def _tar_members(file: io.BufferedReader) -> Members:
    try:
        archive = tarfile.open(fileobj=file)  # noqa: SIM115 (it owns nothing: the file does)
    except tarfile.ReadError as error:
        raise InputError("it is not a SigMF archive, or is damaged") from error
    return {
        PurePosixPath(info.name): (info.size, partial(archive.extractfile, info))
        for info in islice(archive, _MAX_MEMBERS)
        if info.isfile()
    }
