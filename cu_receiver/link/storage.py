"""All of the link layer's work on the disk, done at once or on a thread of its own."""

import queue
import shutil
import sqlite3
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from cu_receiver.errors import InputError
from cu_receiver.link.deliveries import Deliveries
from cu_receiver.link.files import FileCollector, ReceivedSymbol
from cu_receiver.link.replay import ReplayGuard
from cu_receiver.link.results import FileStatus
from cu_receiver.link.store import (
    STATE_FOLDER,
    drop_legacy,
    legacy_symbols,
    legacy_transfers,
    open_store,
    shrink_pages,
)

# Symbols that wait in memory for a slow disk: 32 MiB, or 11 minutes of the default link.
MAX_BACKLOG_SYMBOLS = 32_768
_PARTIAL_FOLDER = "partial-v1"
_CANNOT_STORE = "cannot store files"


@dataclass
class News:
    """What has happened since the last look, and how far the open files are now."""

    files: list[FileStatus] = field(default_factory=list)
    problems: list[tuple[str, str]] = field(default_factory=list)
    progress: tuple[FileStatus, ...] = ()


class Storage:
    """In the `background`, only `close` waits for the disk. A disk's faults become news."""

    def __init__(self, files_dir: Path | None, *, only_once: bool, background: bool) -> None:
        self._news = News()
        self._lock = threading.Lock()  # Guards the news and the backlog; never held over the disk.
        self._backlog = 0
        self._closed = False
        self._failure: BaseException | None = None
        self._database = open_store(files_dir)
        self.guard = ReplayGuard(self._database)
        self._deliveries = Deliveries(self._database)
        self._scratch = None
        if files_dir is None:
            partial_dir = _scratch_folder()
            self._scratch = weakref.finalize(self, shutil.rmtree, partial_dir, ignore_errors=True)
        else:
            partial_dir = files_dir / STATE_FOLDER / _PARTIAL_FOLDER
        self._collector = FileCollector(
            self._deliveries, files_dir, partial_dir, self._warn, only_once=only_once
        )
        with self._disk_faults_reported():
            self._migrate()
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._thread = None
        if background:
            # A daemon thread, because one that is stuck in the disk must not hold up the exit.
            self._thread = threading.Thread(target=self._work, name="storage", daemon=True)
            self._thread.start()

    def store(self, heard: list[ReceivedSymbol]) -> None:
        """Call at every hop, since what the disk refused earlier is tried again here."""
        with self._lock:
            overflows = self._backlog > MAX_BACKLOG_SYMBOLS
            if not overflows:
                self._backlog += len(heard)
        if overflows and heard:
            self._warn(_CANNOT_STORE, "the disk is slower than the link")
        elif heard or self._jobs.empty():
            self._submit(partial(self._store, heard))

    def list_incomplete(self) -> None:
        """Put the incomplete files in the news, after one more try at those that are whole."""
        self._submit(self._list_incomplete)

    def take_news(self) -> News:
        if self._failure:
            raise self._failure
        with self._lock:
            news, self._news = self._news, News(progress=self._news.progress)
        return news

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        if self._thread:
            self._jobs.put(None)
            self._thread.join()
        self._save()
        self._database.close()
        if self._scratch:
            self._scratch()

    def _submit(self, job: Callable[[], None]) -> None:
        if self._thread:
            self._jobs.put(job)
        else:
            job()

    def _work(self) -> None:
        try:
            while job := self._jobs.get():
                job()
        except BaseException as error:  # A panic in the RaptorQ library is no Exception.
            self._failure = error

    def _store(self, heard: list[ReceivedSymbol]) -> None:
        delivered = []
        for each in heard:
            with self._disk_faults_reported():
                delivered.append(self._collector.add(each))
        delivered += self._deliver_refused(only_due=True)
        self._save()
        self._publish(delivered)
        with self._lock:
            self._backlog -= len(heard)

    def _list_incomplete(self) -> None:
        self._publish(self._deliver_refused(only_due=False), with_incomplete=True)

    def _deliver_refused(self, *, only_due: bool) -> list[FileStatus | None]:
        delivered = []
        for transfer in self._collector.refused(only_due=only_due):
            with self._disk_faults_reported():
                delivered.append(self._collector.deliver(transfer))
        return delivered

    def _save(self) -> None:
        for save in (self._collector.save, self._deliveries.save, self.guard.save):
            with self._disk_faults_reported():
                save()

    def _publish(self, delivered: list[FileStatus | None], with_incomplete: bool = False) -> None:
        incomplete = []
        with self._disk_faults_reported():
            incomplete = self._collector.incomplete()
        with self._lock:
            self._news.files += [*filter(None, delivered), *(incomplete if with_incomplete else ())]
            self._news.progress = tuple(incomplete)

    def _migrate(self) -> None:
        """Move partial files out of a database of release 0.1.0. A full disk only delays it."""
        for transfer in legacy_transfers(self._database):
            file = self._collector.partial(transfer)
            for symbol in legacy_symbols(self._database, transfer):
                file.add(symbol)
            file.save()
            file.sync()
            drop_legacy(self._database, transfer)
        shrink_pages(self._database)

    @contextmanager
    def _disk_faults_reported(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._warn(_CANNOT_STORE, error.strerror or str(error))
        except sqlite3.DatabaseError as error:
            self._warn(_CANNOT_STORE, str(error))

    def _warn(self, subject: str, trouble: str) -> None:
        with self._lock:
            self._news.problems.append((subject, trouble))


def _scratch_folder() -> Path:
    try:
        return Path(tempfile.mkdtemp(prefix="cu-receiver-"))
    except OSError as error:
        raise InputError(f"cannot make a temporary folder ({error}): add --files-dir") from error
