"""The record of delivered files and accepted frames: one SQLite database beside the files."""

import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cu_receiver.errors import InputError
from cu_receiver.link.transfers import SYMBOL_BYTES, Symbol, Transfer

STATE_FOLDER = ".cu-receiver"
_FORMAT_VERSION = 1
# Another process that holds the database may delay a hop by this much, and no more.
_BUSY_TIMEOUT_S = 0.2

# Each hop commits one page, so a page should be no larger than the symbols of a hop.
_PAGE_BYTES = 1024
# Bounds the room that the write-ahead log takes, at the cost of an fsync every few seconds.
_CHECKPOINT_PAGES = 256

# Release 0.1.0 kept partial files in the first three tables. They stay, empty, so that it can still
# open the database when an upgrade is undone.
_SCHEMA = f"""
PRAGMA page_size = {_PAGE_BYTES};
PRAGMA auto_vacuum = FULL;
PRAGMA journal_mode = WAL;
BEGIN;
CREATE TABLE transfers (
    number INTEGER PRIMARY KEY, id BLOB, size_bytes INTEGER, manifest BLOB, heard INTEGER,
    UNIQUE (id, size_bytes));
CREATE TABLE segments (
    transfer INTEGER REFERENCES transfers ON DELETE CASCADE, segment INTEGER,
    missing_symbols INTEGER, data BLOB, PRIMARY KEY (transfer, segment));
CREATE TABLE symbols (
    transfer INTEGER REFERENCES transfers ON DELETE CASCADE, segment INTEGER,
    id INTEGER, data BLOB, PRIMARY KEY (transfer, segment, id));
CREATE TABLE delivered (id BLOB UNIQUE, name TEXT, sha256 BLOB);
CREATE TABLE seen_frames (page BLOB PRIMARY KEY, bitmap BLOB);
PRAGMA user_version = {_FORMAT_VERSION};
COMMIT;
"""


def open_store(files_dir: Path | None) -> sqlite3.Connection:
    """The folder's database, made if need be. With no folder, one that vanishes when closed."""
    if files_dir is None:
        return _connect("")
    path = files_dir / STATE_FOLDER / "link.sqlite"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return _connect(str(path))
    except OSError as error:
        raise InputError(f"cannot keep files in {files_dir}: {error.strerror}") from error
    except sqlite3.OperationalError as error:
        raise InputError(f"cannot keep files in {files_dir}: {error}") from error
    except sqlite3.DatabaseError as error:
        raise InputError(f"cannot use {path}: {error}; delete it to start afresh") from error


def _connect(path: str, *, exclusive: bool = False) -> sqlite3.Connection:
    # The daemon builds its stages in one thread and runs each in another.
    store = sqlite3.connect(path, timeout=_BUSY_TIMEOUT_S, check_same_thread=False)
    if exclusive:
        store.execute("PRAGMA locking_mode = EXCLUSIVE")
    try:
        (version,) = store.execute("PRAGMA user_version").fetchone()
    except sqlite3.OperationalError as error:
        store.close()
        if not error.sqlite_errorname.startswith("SQLITE_IOERR_SHM"):
            raise
        # A full disk has no room for the index that processes share. Alone, we need none.
        return _connect(path, exclusive=True)
    if version == 0:
        store.executescript(_SCHEMA)
    elif version != _FORMAT_VERSION:
        raise sqlite3.DatabaseError(f"its format, version {version}, is from a later release")
    # A commit then survives a crash of the process without waiting for the disk.
    store.executescript("PRAGMA synchronous = NORMAL; PRAGMA foreign_keys = ON;")
    store.execute(f"PRAGMA wal_autocheckpoint = {_CHECKPOINT_PAGES}")
    return store


def shrink_pages(store: sqlite3.Connection) -> None:
    """Give a database of release 0.1.0 today's page size, if the disk and other users allow."""
    if store.execute("PRAGMA page_size").fetchone() != (_PAGE_BYTES,):
        with suppress(sqlite3.OperationalError):
            store.executescript(
                f"PRAGMA journal_mode = DELETE; PRAGMA page_size = {_PAGE_BYTES}; VACUUM;"
            )
    with suppress(sqlite3.OperationalError):
        store.execute("PRAGMA journal_mode = WAL")


def legacy_transfers(store: sqlite3.Connection) -> list[Transfer]:
    """The partial files of release 0.1.0. The one heard longest ago comes first."""
    rows = store.execute("SELECT id, size_bytes FROM transfers ORDER BY heard")
    return [Transfer(*row) for row in rows]


def legacy_symbols(store: sqlite3.Connection, transfer: Transfer) -> Iterator[Symbol]:
    """A segment that was already decoded comes back as its source symbols."""
    rows = "WHERE transfer = (SELECT number FROM transfers WHERE id = ? AND size_bytes = ?)"
    identity = (transfer.id, transfer.size_bytes)
    for row in store.execute(f"SELECT segment, id, data FROM symbols {rows}", identity):
        yield Symbol(transfer, *row)
    for segment, data in store.execute(f"SELECT segment, data FROM segments {rows}", identity):
        for index, start in enumerate(range(0, len(data or b""), SYMBOL_BYTES)):
            yield Symbol(transfer, segment, index, data[start : start + SYMBOL_BYTES])


def drop_legacy(store: sqlite3.Connection, transfer: Transfer) -> None:
    with store:
        delete = "DELETE FROM transfers WHERE id = ? AND size_bytes = ?"
        store.execute(delete, (transfer.id, transfer.size_bytes))
