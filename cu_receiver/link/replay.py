"""Which authenticated frames have been accepted already."""

import sqlite3

# Frames are remembered in pages of consecutive sequence numbers, a bit for each.
_PAGE_FRAMES = 4096
MAX_PAGES = 4096


class ReplayGuard:
    """Admits each (burst, sequence) once, in any order, so a repeated burst can fill its holes.

    When memory is full the oldest page goes, and all that is older than the rest is refused:
    forgetting never lets a replay in.
    """

    def __init__(self, store: sqlite3.Connection) -> None:
        self._store = store
        rows = store.execute("SELECT page, bitmap FROM seen_frames")
        self._pages: dict[bytes, int] = {page: int.from_bytes(bitmap) for page, bitmap in rows}
        self._unsaved: set[bytes] = set()

    def admit(self, burst_id: int, sequence: int) -> bool:
        """Whether this frame is new. From now on it is not."""
        page = burst_id.to_bytes(8) + (sequence // _PAGE_FRAMES).to_bytes(4)
        if page not in self._pages and len(self._pages) >= MAX_PAGES:
            if page < (oldest := min(self._pages)):
                return False
            del self._pages[oldest]
            self._unsaved.discard(oldest)
        bitmap, bit = self._pages.get(page, 0), 1 << sequence % _PAGE_FRAMES
        if bitmap & bit:
            return False
        self._pages[page] = bitmap | bit
        self._unsaved.add(page)
        return True

    def save(self) -> None:
        """Apart from `admit`, so that a full disk leaves the guard working from memory."""
        if not self._unsaved:
            return
        rows = [(page, self._pages[page].to_bytes(_PAGE_FRAMES // 8)) for page in self._unsaved]
        with self._store:
            self._store.executemany("REPLACE INTO seen_frames VALUES (?, ?)", rows)
            if len(self._pages) >= MAX_PAGES:
                self._store.execute("DELETE FROM seen_frames WHERE page < ?", [min(self._pages)])
        self._unsaved.clear()
