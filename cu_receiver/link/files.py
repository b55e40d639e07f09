"""Symbols in, verified files out."""

import hashlib
import sqlite3
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from cu_receiver.link import inbox
from cu_receiver.link.partial import PartialFile
from cu_receiver.link.results import FileStatus
from cu_receiver.link.transfers import Symbol, Transfer

MAX_OPEN_TRANSFERS = 16
_MAX_DELIVERED = 100_000


class FileCollector:
    """`warn` is called with a file's name and what went wrong with it.

    With `only_once`, a file that was delivered is never delivered again. Otherwise it is, if it
    has left the folder since.
    """

    def __init__(
        self,
        store: sqlite3.Connection,
        folder: Path | None,
        warn: Callable[[str, str], None],
        *,
        only_once: bool,
    ) -> None:
        self._store = store
        self._folder = folder
        self._warn = warn
        self._only_once = only_once
        self._heard: set[Transfer] = set()
        # Bursts whose remaining frames are of no more use.
        self._settled: deque[tuple[Transfer, int]] = deque(maxlen=MAX_OPEN_TRANSFERS)

    def add(self, symbol: Symbol, burst_id: int) -> FileStatus | None:
        """Store a symbol. Returns its file if that is now complete."""
        transfer = symbol.transfer
        if (transfer, burst_id) in self._settled:
            return None
        if transfer not in self._heard and (name := self._delivered_as(transfer)):
            self._settled.append((transfer, burst_id))
            self._warn(name, "sent again, but already delivered")
            return None
        with self._store:
            partial = PartialFile(self._store, transfer)
            partial.add(symbol)
            self._drop_surplus()
        self._heard.add(transfer)
        return self._deliver(partial, burst_id) if partial.is_decoded else None

    def incomplete(self) -> list[FileStatus]:
        """The open transfers that this run has heard."""
        heard = [transfer for transfer in self._open_transfers() if transfer in self._heard]
        return [PartialFile(self._store, transfer).status() for transfer in heard]

    def _open_transfers(self) -> list[Transfer]:
        """The most recently heard come first."""
        rows = self._store.execute("SELECT id, size_bytes FROM transfers ORDER BY heard DESC")
        return [Transfer(*row) for row in rows]

    def _drop_surplus(self) -> None:
        for transfer in self._open_transfers()[MAX_OPEN_TRANSFERS:]:
            partial = PartialFile(self._store, transfer)
            self._warn(partial.status().name, f"dropped: over {MAX_OPEN_TRANSFERS} files are open")
            partial.discard()
            self._heard.discard(transfer)

    def _delivered_as(self, transfer: Transfer) -> str | None:
        query = "SELECT name, sha256 FROM delivered WHERE id = ?"
        for name, sha256 in self._store.execute(query, [transfer.id]).fetchall():
            if self._only_once or (self._folder and inbox.holds(self._folder / name, sha256)):
                return str(name)
        return None

    def _deliver(self, partial: PartialFile, burst_id: int) -> FileStatus | None:
        status, manifest = partial.status(), partial.manifest
        digest = hashlib.sha256()
        for chunk in partial.chunks():
            digest.update(chunk)
        if manifest is None or digest.digest() != manifest.sha256:
            # There is no telling which symbol was false. The file stays open, with none of them.
            self._warn(status.name, "its hash is wrong; collecting it again")
            with self._store:
                partial.restart()
            return None

        # If the disk refuses the file, its pieces stay and the next burst tries again.
        self._settled.append((partial.transfer, burst_id))
        path = None
        if self._folder:
            path = inbox.place(self._folder, status.name, manifest.sha256, partial.chunks())
        self._record_delivery(partial, path.name if path else status.name, manifest.sha256)
        return replace(status, complete=True, path=path)

    def _record_delivery(self, partial: PartialFile, name: str, sha256: bytes) -> None:
        with self._store:
            partial.discard()
            insert = "REPLACE INTO delivered VALUES (?, ?, ?)"
            row = self._store.execute(insert, (partial.transfer.id, name, sha256)).lastrowid
            self._store.execute("DELETE FROM delivered WHERE rowid <= ? - ?", (row, _MAX_DELIVERED))
        self._heard.discard(partial.transfer)
