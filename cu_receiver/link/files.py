"""Symbols in, verified files out."""

import hashlib
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from cu_receiver.link import inbox
from cu_receiver.link.deliveries import Deliveries
from cu_receiver.link.partial import PartialFile, UndeterminedError, stored_transfers
from cu_receiver.link.results import FileStatus
from cu_receiver.link.transfers import Symbol, Transfer

MAX_OPEN_TRANSFERS = 16
# Symbols that wait in memory for a full disk: 11 minutes of the default link.
MAX_UNSAVED_BYTES = 32 << 20
# Each try at a file that the disk refused may write most of it, so they grow rarer.
_FIRST_RETRY_S = 1.0
_LAST_RETRY_S = 300.0


@dataclass(frozen=True)
class ReceivedSymbol:
    symbol: Symbol
    burst_id: int
    repeated: bool
    """Its frame was accepted once before. It may fill a hole, but pushes no other file out."""


@dataclass
class _Retry:
    """A whole file that the disk refused. It is tried again after a wait, or after another pass."""

    wait_s: float
    due_s: float
    symbols_left: int


class FileCollector:
    """Symbols are kept under `partial_dir`. `warn` is called with a file's name and its trouble.

    With `only_once`, a file that was delivered is never delivered again. Otherwise it is, if it
    has left the folder since.
    """

    def __init__(
        self,
        deliveries: Deliveries,
        folder: Path | None,
        partial_dir: Path,
        warn: Callable[[str, str], None],
        *,
        only_once: bool,
    ) -> None:
        self._deliveries = deliveries
        self._folder = folder
        self._partial_dir = partial_dir
        self._warn = warn
        self._only_once = only_once
        # The one heard longest ago comes first.
        self._open = {
            each: PartialFile(partial_dir, each) for each in stored_transfers(partial_dir)
        }
        self._heard: set[Transfer] = set()
        self._retries: dict[Transfer, _Retry] = {}
        # Bursts whose remaining frames are of no more use.
        self._settled: deque[tuple[Transfer, int]] = deque(maxlen=MAX_OPEN_TRANSFERS)

    @property
    def unsaved_bytes(self) -> int:
        return sum(partial.unsaved_bytes for partial in self._open.values())

    def add(self, heard: ReceivedSymbol) -> FileStatus | None:
        """Take a symbol. Returns its file if that is now delivered."""
        transfer = heard.symbol.transfer
        if transfer not in self._heard and not self._wants(heard):
            return None
        partial = self.partial(transfer)
        is_new = partial.add(heard.symbol)
        if is_new or not heard.repeated or not partial.missing_symbols:
            self._heard.add(transfer)
            self._open[transfer] = self._open.pop(transfer)
            self._drop_surplus()
        if retry := self._retries.get(transfer):
            retry.symbols_left -= 1
            if retry.symbols_left > 0:
                return None
        delivered = None if partial.missing_symbols else self.deliver(transfer)
        if delivered:
            self._settled.append((transfer, heard.burst_id))
        return delivered

    def partial(self, transfer: Transfer) -> PartialFile:
        """The open transfer, opened if need be."""
        if transfer not in self._open:
            self._open[transfer] = PartialFile(self._partial_dir, transfer)
        return self._open[transfer]

    def save(self) -> None:
        """Write the new symbols. If the disk refuses them they wait in memory, within a limit."""
        try:
            for partial in self._open.values():
                partial.save()
        except OSError:
            for partial in self._open.values():
                if self.unsaved_bytes > MAX_UNSAVED_BYTES:
                    partial.drop_unsaved()
            raise

    def incomplete(self) -> list[FileStatus]:
        """The open transfers that this run has heard, the latest first."""
        return [self._open[each].status() for each in reversed(self._open) if each in self._heard]

    def refused(self, *, only_due: bool) -> list[Transfer]:
        """The whole files that the disk has refused."""
        now_s = time.monotonic()
        return [
            each for each, retry in self._retries.items() if retry.due_s <= now_s or not only_due
        ]

    def deliver(self, transfer: Transfer) -> FileStatus | None:
        """Decode, verify and place a file. If the disk refuses it, its symbols stay."""
        earlier = self._retries.pop(transfer, None)
        try:
            return self._deliver(self._open[transfer])
        except UndeterminedError:
            return None
        except OSError:
            wait_s = min(2 * earlier.wait_s, _LAST_RETRY_S) if earlier else _FIRST_RETRY_S
            symbols = sum(transfer.segment_symbols)
            self._retries[transfer] = _Retry(wait_s, time.monotonic() + wait_s, symbols)
            raise

    def _wants(self, heard: ReceivedSymbol) -> bool:
        transfer = heard.symbol.transfer
        if (transfer, heard.burst_id) in self._settled:
            return False
        if self._was_delivered(transfer):
            self._settled.append((transfer, heard.burst_id))
            return False
        if heard.repeated and transfer not in self._open:
            return len(self._open) < MAX_OPEN_TRANSFERS and not self._deliveries.has_forgotten
        return True

    def _was_delivered(self, transfer: Transfer) -> bool:
        delivered = self._deliveries.find(transfer)
        if delivered is None or self._only_once:
            return delivered is not None
        name, sha256 = delivered
        return self._folder is not None and inbox.holds(self._folder / name, sha256)

    def _deliver(self, partial: PartialFile) -> FileStatus | None:
        # Decoding twice, to verify and then to write, spares the disk and the memory a copy.
        digest = hashlib.sha256()
        for chunk in partial.chunks():
            digest.update(chunk)
        status, manifest = partial.status(), partial.manifest
        if manifest is None or digest.digest() != manifest.sha256:
            # There is no telling which symbol was false. The file stays open, with none of them.
            self._warn(status.name, "its hash is wrong; collecting it again")
            partial.discard()
            return None
        path = None
        if self._folder:
            path = inbox.place(self._folder, status.name, manifest.sha256, partial.chunks())
        self._deliveries.add(partial.transfer, path.name if path else status.name, manifest.sha256)
        self._close(partial.transfer)
        return replace(status, complete=True, path=path)

    def _drop_surplus(self) -> None:
        for transfer in list(self._open)[:-MAX_OPEN_TRANSFERS]:
            name = self._open[transfer].status().name
            self._warn(name, f"dropped: over {MAX_OPEN_TRANSFERS} files are open")
            self._close(transfer)

    def _close(self, transfer: Transfer) -> None:
        self._open.pop(transfer).discard()
        self._heard.discard(transfer)
        self._retries.pop(transfer, None)
