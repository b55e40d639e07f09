"""The folder of delivered files. Only its own plain, visible files can be listed or read."""

import contextlib
import heapq
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from cu_receiver.outputs.messages import Header
from cu_receiver.support.text import printable

LISTED_FILES = 50


def listing(folder: Path) -> Header:
    """The newest files, and how many there are in all; or why there is no telling."""
    try:
        files = list(_files(folder))
    except OSError as error:
        return {"files": [], "count": 0, "error": printable(f"{folder}: {error.strerror}")}
    newest = heapq.nlargest(LISTED_FILES, files, key=lambda file: file["time"])
    return {"files": newest, "count": len(files)}


def open_file(folder: Path, name: str) -> BinaryIO:
    """Raises OSError for anything that `listing` would not name."""
    if not _is_offered(name):
        raise FileNotFoundError(name)
    # A link could lead out of the folder, and opening a FIFO would wait for ever.
    descriptor = os.open(folder / name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise FileNotFoundError(name)
    return os.fdopen(descriptor, "rb")


def _files(folder: Path) -> Iterator[Header]:
    with os.scandir(folder) as entries:
        for entry in entries:
            with contextlib.suppress(FileNotFoundError):  # It has just been moved away.
                if _is_offered(entry.name) and entry.is_file(follow_symlinks=False):
                    facts = entry.stat(follow_symlinks=False)
                    yield {"name": entry.name, "size_bytes": facts.st_size, "time": facts.st_mtime}


def _is_offered(name: str) -> bool:
    """The receiver keeps its own state under a name that starts with a dot."""
    return bool(name) and name.isprintable() and "/" not in name and not name.startswith(".")
