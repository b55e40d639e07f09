"""The stored pieces of one file that is still arriving."""

import sqlite3
from collections.abc import Iterator

from cu_receiver.link.inbox import safe_name
from cu_receiver.link.results import FileStatus
from cu_receiver.link.transfers import (
    MANIFEST_BYTES,
    SYMBOL_BYTES,
    Manifest,
    Symbol,
    Transfer,
    decode_segment,
)

# Each spare symbol makes a failure to decode a hundred times rarer. After this many the symbols
# were chosen to waste our time.
_MAX_SPARE_SYMBOLS = 4


class PartialFile:
    """A view of one transfer's rows in the store, which it creates if need be.

    A segment is kept as symbols until they determine it, and as plain bytes from then on.
    """

    def __init__(self, store: sqlite3.Connection, transfer: Transfer) -> None:
        self._store = store
        self.transfer = transfer
        identity = (transfer.id, transfer.size_bytes)
        query = "SELECT number FROM transfers WHERE id = ? AND size_bytes = ?"
        if row := store.execute(query, identity).fetchone():
            self._number = row[0]
            return
        insert = "INSERT INTO transfers (id, size_bytes) VALUES (?, ?)"
        self._number = store.execute(insert, identity).lastrowid
        self.restart()

    def restart(self) -> None:
        """Mark every segment as wholly missing."""
        for segment, needed in enumerate(self.transfer.segment_symbols):
            self._run("REPLACE INTO segments VALUES (?, ?, ?, NULL)", segment, needed)

    def add(self, symbol: Symbol) -> None:
        self._run(
            "UPDATE transfers SET heard = (SELECT ifnull(max(heard), 0) + 1 FROM transfers)"
            " WHERE number = ?"
        )
        if (symbol.segment, symbol.id) == (0, 0):
            self._learn_manifest(symbol.data)
        missing = self._missing_symbols().get(symbol.segment)
        if missing is None:
            return
        insert = "INSERT OR IGNORE INTO symbols VALUES (?, ?, ?, ?)"
        if not self._run(insert, symbol.segment, symbol.id, symbol.data).rowcount:
            return
        self._set_missing(symbol.segment, missing - 1)
        if missing <= 1:
            self._try_to_decode(symbol.segment, spare_symbols=1 - missing)

    @property
    def is_decoded(self) -> bool:
        return not self._missing_symbols()

    @property
    def manifest(self) -> Manifest | None:
        (packed,) = self._run("SELECT manifest FROM transfers WHERE number = ?").fetchone()
        return Manifest.unpack(packed) if packed else None

    def status(self) -> FileStatus:
        """Until its manifest is heard, a file goes by its transfer's id and has no hash."""
        manifest, transfer = self.manifest, self.transfer
        symbols = sum(max(1, missing) for missing in self._missing_symbols().values())
        return FileStatus(
            name=safe_name(manifest.name) if manifest else transfer.id.hex(),
            size_bytes=transfer.size_bytes,
            sha256=manifest.sha256.hex() if manifest else "",
            complete=False,
            missing_bytes=min(symbols * SYMBOL_BYTES, transfer.size_bytes),
            path=None,
            transfer_id=transfer.id.hex(),
        )

    def chunks(self) -> Iterator[bytes]:
        """The decoded file, a segment at a time."""
        start, end = MANIFEST_BYTES, MANIFEST_BYTES + self.transfer.size_bytes
        for (data,) in self._run("SELECT data FROM segments WHERE transfer = ? ORDER BY segment"):
            yield data[start:end]
            start, end = 0, end - len(data)

    def discard(self) -> None:
        self._run("DELETE FROM transfers WHERE number = ?")

    def _try_to_decode(self, segment: int, spare_symbols: int) -> None:
        needed = self.transfer.segment_symbols[segment]
        rows = "FROM symbols WHERE transfer = ? AND segment = ?"
        data = decode_segment(needed, self._run(f"SELECT id, data {rows}", segment).fetchall())
        if data is None and spare_symbols < _MAX_SPARE_SYMBOLS:
            return
        self._run(f"DELETE {rows}", segment)
        self._set_missing(segment, None if data else needed, data)
        if data and segment == 0:
            self._learn_manifest(data)

    def _learn_manifest(self, head: bytes) -> None:
        manifest = Manifest.unpack(head)
        if manifest.transfer(self.transfer.size_bytes) == self.transfer:
            self._run("UPDATE transfers SET manifest = ?2 WHERE number = ?1", manifest.pack())

    def _missing_symbols(self) -> dict[int, int]:
        """For each segment not yet decoded. Zero or less means that its symbols were dependent."""
        query = "SELECT segment, missing_symbols FROM segments WHERE transfer = ?"
        return {segment: missing for segment, missing in self._run(query) if missing is not None}

    def _set_missing(self, segment: int, missing: int | None, data: bytes | None = None) -> None:
        update = (
            "UPDATE segments SET missing_symbols = ?3, data = ?4"
            " WHERE transfer = ?1 AND segment = ?2"
        )
        self._run(update, segment, missing, data)

    def _run(self, statement: str, *values: object) -> sqlite3.Cursor:
        """Execute a statement whose first parameter is this transfer's number."""
        return self._store.execute(statement, (self._number, *values))
