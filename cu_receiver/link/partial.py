"""The symbols of one file that is still arriving.

They are appended to plain files, one for each segment, so that each reaches the disk once.
A record is a CRC-32 of the rest, the symbol's id, and the symbol.
"""

import contextlib
import os
import shutil
import struct
import zlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from cu_receiver.link.inbox import safe_name, sync
from cu_receiver.link.results import FileStatus
from cu_receiver.link.transfers import (
    MANIFEST_BYTES,
    MAX_FILE_BYTES,
    SYMBOL_BYTES,
    Manifest,
    Symbol,
    Transfer,
    decode_segment,
)

# Each spare symbol makes a failure to decode a hundred times rarer. After this many the symbols
# were chosen to waste our time.
_MAX_SPARE_SYMBOLS = 4
_CRC_BYTES = 4
_RECORD = struct.Struct(f">IH{SYMBOL_BYTES}s")


class UndeterminedError(Exception):
    """The symbols do not determine the file after all, and more are needed."""


def stored_transfers(root: Path) -> list[Transfer]:
    """The transfers that have symbols under `root`. The one heard longest ago comes first."""
    heard_ns: dict[Transfer, int] = {}
    for path in root.glob("*-*/*"):
        with contextlib.suppress(ValueError, OSError):  # Not one of ours, or gone since.
            transfer_id, size = path.parent.name.split("-")
            transfer = Transfer(bytes.fromhex(transfer_id), int(size))
            if transfer.size_bytes <= MAX_FILE_BYTES:
                heard_ns[transfer] = max(heard_ns.get(transfer, 0), path.stat().st_mtime_ns)
    return sorted(heard_ns, key=heard_ns.__getitem__)


class _Segment:
    """Symbols wait in memory until `save` has written them, and count in the meantime."""

    def __init__(self, path: Path, source_symbols: int) -> None:
        self.unsaved = bytearray()
        self._path = path
        self._source_symbols = self._wanted = source_symbols

    @cached_property
    def ids(self) -> set[int]:
        return set(self.read())

    @property
    def missing(self) -> int:
        return max(0, self._wanted - len(self.ids))

    def add(self, symbol_id: int, data: bytes) -> bool:
        """False if the symbol is of no use. Symbol 0 always is, as it may hold the file's name."""
        enough = len(self.ids) >= self._source_symbols + _MAX_SPARE_SYMBOLS
        if symbol_id in self.ids or (enough and symbol_id != 0):
            return False
        checked = _RECORD.pack(0, symbol_id, data)[_CRC_BYTES:]
        self.unsaved += zlib.crc32(checked).to_bytes(_CRC_BYTES) + checked
        self.ids.add(symbol_id)
        return True

    def save(self) -> None:
        if not self.unsaved:
            return
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("ab", buffering=0) as file:
            # A full disk or a power cut may have left part of a record.
            size = os.fstat(file.fileno()).st_size
            if torn := size % _RECORD.size:
                file.truncate(size - torn)
            written = file.write(self.unsaved)
            try:
                while written < len(self.unsaved):
                    written += file.write(self.unsaved[written:])
            finally:
                del self.unsaved[: written - written % _RECORD.size]

    def read(self) -> dict[int, bytes]:
        """The intact symbols, by id."""
        try:
            stored = self._path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            stored = b""
        records = stored[: len(stored) - len(stored) % _RECORD.size] + self.unsaved
        return {
            symbol_id: data
            for crc, symbol_id, data in _RECORD.iter_unpack(records)
            if crc == zlib.crc32(data, zlib.crc32(symbol_id.to_bytes(2)))
        }

    def decode(self) -> bytes:
        symbols = self.read()
        self.ids = set(symbols)
        if source := decode_segment(self._source_symbols, symbols.items()):
            return source
        self._wanted = max(self._source_symbols, len(symbols) + 1)
        if self._wanted > self._source_symbols + _MAX_SPARE_SYMBOLS:
            self.clear()
        raise UndeterminedError

    def clear(self) -> None:
        with contextlib.suppress(OSError):  # What stays on the disk is found again by `decode`.
            self._path.unlink()
        self.unsaved, self.ids, self._wanted = bytearray(), set(), self._source_symbols


class PartialFile:
    """Reads what an earlier run left under `root` when it is first needed."""

    def __init__(self, root: Path, transfer: Transfer) -> None:
        self.transfer = transfer
        self._folder = root / f"{transfer.id.hex()}-{transfer.size_bytes}"
        self._segments = [
            _Segment(self._folder / str(index), symbols)
            for index, symbols in enumerate(transfer.segment_symbols)
        ]

    @cached_property
    def manifest(self) -> Manifest | None:
        head = self._segments[0].read().get(0)
        return self._checked_manifest(head) if head else None

    @property
    def missing_symbols(self) -> int:
        return sum(segment.missing for segment in self._segments)

    @property
    def unsaved_bytes(self) -> int:
        return sum(len(segment.unsaved) for segment in self._segments)

    def add(self, symbol: Symbol) -> bool:
        """Whether the symbol was new and wanted."""
        if (symbol.segment, symbol.id) == (0, 0):
            self.manifest = self.manifest or self._checked_manifest(symbol.data)
        return self._segments[symbol.segment].add(symbol.id, symbol.data)

    def save(self) -> None:
        for segment in self._segments:
            segment.save()

    def sync(self) -> None:
        """Wait until the saved symbols would outlast a power cut."""
        for path in (*self._folder.glob("*"), self._folder, *self._folder.parents[:2]):
            sync(path)

    def drop_unsaved(self) -> None:
        for segment in self._segments:
            if segment.unsaved:
                segment.unsaved = bytearray()
                del segment.ids

    def status(self) -> FileStatus:
        """Until its manifest is heard, a file goes by its transfer's id and has no hash."""
        manifest, transfer = self.manifest, self.transfer
        return FileStatus(
            name=safe_name(manifest.name) if manifest else transfer.id.hex(),
            size_bytes=transfer.size_bytes,
            sha256=manifest.sha256.hex() if manifest else "",
            complete=False,
            missing_bytes=min(self.missing_symbols * SYMBOL_BYTES, transfer.size_bytes),
            path=None,
            transfer_id=transfer.id.hex(),
        )

    def chunks(self) -> Iterator[bytes]:
        """Decode the file, a segment at a time. Raises UndeterminedError if one will not."""
        start, end = MANIFEST_BYTES, MANIFEST_BYTES + self.transfer.size_bytes
        for segment in self._segments:
            data = segment.decode()
            if segment is self._segments[0]:
                self.manifest = self.manifest or self._checked_manifest(data)
            yield data[start:end]
            start, end = 0, end - len(data)

    def discard(self) -> None:
        """Forget every symbol."""
        for segment in self._segments:
            segment.clear()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _checked_manifest(self, head: bytes) -> Manifest | None:
        manifest = Manifest.unpack(head)
        return manifest if manifest.transfer(self.transfer.size_bytes) == self.transfer else None
