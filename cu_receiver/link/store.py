"""What the link layer remembers across restarts: one SQLite database beside the files."""

import sqlite3
from pathlib import Path

from cu_receiver.errors import InputError

STATE_FOLDER = ".cu-receiver"
_FORMAT_VERSION = 1
# Another process that holds the database may delay a hop by this much, and no more.
_BUSY_TIMEOUT_S = 0.2

_SCHEMA = f"""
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
    return store
