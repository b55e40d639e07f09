"""Which files have been delivered."""

import sqlite3

from cu_receiver.link.transfers import Transfer

MAX_DELIVERED = 100_000


class Deliveries:
    """An entry counts from `add` on, even while a full disk keeps `save` from writing it."""

    def __init__(self, store: sqlite3.Connection) -> None:
        self._store = store
        self._unsaved: dict[bytes, tuple[str, bytes]] = {}

    def add(self, transfer: Transfer, name: str, sha256: bytes) -> None:
        self._unsaved[transfer.id] = (name, sha256)

    def find(self, transfer: Transfer) -> tuple[str, bytes] | None:
        """The name that a file was given, and its hash."""
        query = "SELECT name, sha256 FROM delivered WHERE id = ?"
        return (
            self._unsaved.get(transfer.id) or self._store.execute(query, [transfer.id]).fetchone()
        )

    @property
    def has_forgotten(self) -> bool:
        (rows,) = self._store.execute("SELECT max(rowid) FROM delivered").fetchone()
        return bool(rows and rows > MAX_DELIVERED)

    def save(self) -> None:
        with self._store:
            for transfer_id, (name, sha256) in self._unsaved.items():
                insert = "REPLACE INTO delivered VALUES (?, ?, ?)"
                row = self._store.execute(insert, (transfer_id, name, sha256)).lastrowid
                delete = "DELETE FROM delivered WHERE rowid <= ? - ?"
                self._store.execute(delete, (row, MAX_DELIVERED))
        self._unsaved.clear()
