"""Opens a file or a pipe, finds out what it is, and hands it to that format's reader."""

import os
import stat
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from cu_receiver.errors import InputError
from cu_receiver.sources.formats import (
    archive,
    gnuradio,
    matlab,
    npy,
    raw,
    satdump,
    sdrangel,
    sigmf,
    wav,
)
from cu_receiver.sources.formats.layout import Input, Layout, Warn
from cu_receiver.sources.formats.names import type_from_name
from cu_receiver.sources.formats.sample_types import SampleType
from cu_receiver.sources.formats.streams import Pipe, read_head
from cu_receiver.sources.sigmf_writer import DATA_SUFFIX, META_SUFFIX

STDIN = Path("/dev/stdin")

_NOT_AS_NAMED = {
    ".wav": "it has no WAV header: if it holds raw samples, add --format and --sample-rate",
    ".npy": "it has no .npy header: if it holds raw samples, add --format and --sample-rate",
    ".mat": f"it is not a MATLAB -v6 or -v7 file: {matlab.SAVE_AGAIN}",
    ".sdriq": "its SDRangel header is damaged, or from before version 4.2.1: "
    "add --format ci16 or ci32, and --sample-rate",
    ".ziq": "it has no SatDump header: if it holds raw samples, add --format and --sample-rate",
    DATA_SUFFIX: f"it has no {META_SUFFIX} file: restore it, or add --format and --sample-rate",
}


def identify(
    path: Path, forced_type: SampleType | None, resources: ExitStack, warn: Warn
) -> tuple[Input, Layout]:
    """The opened samples and their layout. For SigMF, `path` is either file or their stem."""
    if not path.exists():
        path = sigmf.sibling(path, META_SUFFIX) or path
    if path.suffix.lower() == META_SUFFIX:
        path.stat()  # a missing file is reported as any other is
        metadata = sigmf.read_metadata(path)
        source = _open(sigmf.find_data(path, metadata), forced_type, resources, warn)
        pair: tuple[Path, sigmf.Metadata] | None = path, metadata
    else:
        source = _open(path, forced_type, resources, warn)
        pair = None if path == STDIN else sigmf.find_pair(path, warn)
    if not pair:
        return source, _by_contents(source)
    layout = pair[1].layout(source, [pair[0]])
    # A dataset of another name may begin with anything: the metadata steps over it.
    if source.size_bytes is not None and layout.starts_with_samples:
        raw.refuse_foreign(read_head(source.stream))
    return source, layout


def _by_contents(source: Input) -> Layout:
    if source.size_bytes is None and (source.forced_type or type_from_name(source.path)):
        return raw.read_layout(source)  # without a look, which would wait for the writer
    head = read_head(source.stream)
    if source.path.suffix == ".hdr" and gnuradio.MAGIC.match(head):
        raise InputError("it holds only GNU Radio's headers: name the file of samples beside it")
    for reader in (wav, npy, matlab, gnuradio, satdump):
        if reader.MAGIC.match(head):
            layout: Layout = reader.read_layout(source)
            return layout
    if sdrangel.has_header(head):
        return sdrangel.read_layout(source)
    if source.size_bytes and (headers := gnuradio.detached_headers(source.path)):
        return gnuradio.read_layout(source, headers)
    if source.size_bytes and archive.NAME.search(source.path.name) and not raw.is_html(head):
        return archive.read_layout(source)
    raw.refuse_foreign(head)
    if not source.forced_type and (reason := _NOT_AS_NAMED.get(source.path.suffix.lower())):
        raise InputError(reason)
    return raw.read_layout(source)


def _open(path: Path, forced_type: SampleType | None, resources: ExitStack, warn: Warn) -> Input:
    # Without O_NONBLOCK, opening a FIFO would wait for its writer.
    descriptor = os.dup(0) if path == STDIN else os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    resources.callback(os.close, descriptor)
    status = os.fstat(descriptor)
    if stat.S_ISDIR(status.st_mode):
        raise InputError("it is a folder: name a recording in it")
    if os.isatty(descriptor):
        raise InputError("it is a terminal: name a recording, or pipe samples in")
    source = Input(path, Pipe(descriptor), None, forced_type, resources, warn)
    # A shell may hand us a file that it has read part of, and that is read on like a pipe.
    if stat.S_ISREG(status.st_mode) and not os.lseek(descriptor, 0, os.SEEK_CUR):
        file = os.fdopen(descriptor, "rb", buffering=0, closefd=False)
        return replace(source, stream=file, size_bytes=status.st_size)
    return source
