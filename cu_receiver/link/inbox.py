"""Puts a finished file in the folder: at once, under a harmless name, and over nothing else."""

import contextlib
import hashlib
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from cu_receiver.link.store import STATE_FOLDER

# Leaves room, within the usual 255 bytes, for the suffix that tells namesakes apart.
_MAX_NAME_BYTES = 230
_RESERVED_CHARACTERS = '<>:"|?*\ufffd'


def safe_name(sent: bytes) -> str:
    """One visible path component that no shell tool takes for an option."""
    last = sent.replace(b"\\", b"/").rpartition(b"/")[2]
    text = last.decode(errors="replace")
    name = "".join(c if c.isprintable() and c not in _RESERVED_CHARACTERS else "_" for c in text)
    tail = name.encode()[-_MAX_NAME_BYTES:].decode(errors="ignore")
    return tail.lstrip(".- ").rstrip(". ") or "unnamed"


def holds(path: Path, sha256: bytes) -> bool:
    """Whether `path` is a plain file with this hash."""
    try:
        if path.is_symlink() or not path.is_file():
            return False
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest() == sha256
    except PermissionError:
        return False


def place(folder: Path, name: str, sha256: bytes, chunks: Iterable[bytes]) -> Path:
    """Write a file, unless it is there already, and return its path."""
    draft = folder / STATE_FOLDER / f"{sha256.hex()}.part"
    draft.parent.mkdir(parents=True, exist_ok=True)
    try:
        # A draft left by a crash may be linked to a delivered file, which must not be touched.
        draft.unlink(missing_ok=True)
        with draft.open("xb") as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        paths = _candidates(folder / name, sha256)
        path = next(path for path in paths if _claim(draft, path) or holds(path, sha256))
        sync(folder)  # The name must outlast a power cut before the file's symbols may go.
        return path
    finally:
        draft.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Wait until a file, or a folder's names, are on the disk, where the file system can say."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _candidates(path: Path, sha256: bytes) -> Iterator[Path]:
    yield path
    stem = f"{path.stem}-{sha256.hex()[:8]}"
    yield path.with_name(stem + path.suffix)
    for count in itertools.count(2):
        yield path.with_name(f"{stem}-{count}{path.suffix}")


def _claim(draft: Path, path: Path) -> bool:
    """Give the draft this name if it is free. A link, unlike a rename, cannot overwrite."""
    try:
        path.hardlink_to(draft)
    except OSError:
        # The name is taken, or the file system has no links (FAT).
        if os.path.lexists(path):
            return False
        draft.rename(path)
    return True
