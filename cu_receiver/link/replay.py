"""Which authenticated frames have been accepted already."""

import sqlite3
import threading

# Frames are remembered in pages of consecutive sequence numbers, a bit for each.
_PAGE_FRAMES = 4096
MAX_PAGES = 4096
# REPLACE would rewrite the index as well as the row.
_UPSERT = (
    "INSERT INTO seen_frames VALUES (?, ?)"
    " ON CONFLICT (page) DO UPDATE SET bitmap = excluded.bitmap"
)


class ReplayGuard:
    """Admits each (burst, sequence) once, in any order, so a repeated burst can fill its holes.

    When memory is full the oldest page goes, and all that is older than the rest is refused:
    forgetting never lets a replay in. `save` may be called from another thread than the rest.
    """

    def __init__(self, store: sqlite3.Connection) -> None:
        self._store = store
        rows = store.execute("SELECT page, bitmap FROM seen_frames")
        self._pages: dict[bytes, int] = {page: int.from_bytes(bitmap) for page, bitmap in rows}
        self._unsaved: set[bytes] = set()
        self._lock = threading.Lock()
        self.latest_burst_id = int.from_bytes(max(self._pages, default=b"")[:8])

    def admit(self, burst_id: int, sequence: int) -> bool:
        """Whether this frame is new. From now on it is not."""
        if self.has_admitted(burst_id, sequence):
            return False
        page = _page(burst_id, sequence)
        with self._lock:
            if page not in self._pages and len(self._pages) >= MAX_PAGES:
                if page < (oldest := min(self._pages)):
                    return False
                del self._pages[oldest]
                self._unsaved.discard(oldest)
            self._pages[page] = self._pages.get(page, 0) | 1 << sequence % _PAGE_FRAMES
            self._unsaved.add(page)
        self.latest_burst_id = max(self.latest_burst_id, burst_id)
        return True

    def has_admitted(self, burst_id: int, sequence: int) -> bool:
        """False also for a frame that is too old to be remembered."""
        return bool(self._pages.get(_page(burst_id, sequence), 0) >> sequence % _PAGE_FRAMES & 1)

    def save(self) -> None:
        """Apart from `admit`, so that a full or slow disk leaves the guard working from memory."""
        with self._lock:
            bitmaps = {page: self._pages[page] for page in self._unsaved}
            oldest = min(self._pages) if bitmaps and len(self._pages) >= MAX_PAGES else None
        if not bitmaps:
            return
        rows = [(page, bitmap.to_bytes(_PAGE_FRAMES // 8)) for page, bitmap in bitmaps.items()]
        with self._store:
            self._store.executemany(_UPSERT, rows)
            if oldest:
                self._store.execute("DELETE FROM seen_frames WHERE page < ?", [oldest])
        with self._lock:
            self._unsaved -= {page for page in bitmaps if bitmaps[page] == self._pages.get(page)}


def _page(burst_id: int, sequence: int) -> bytes:
    return burst_id.to_bytes(8) + (sequence // _PAGE_FRAMES).to_bytes(4)
