"""Events that come from the program and not from the signal. Any thread may raise them."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

from cu_receiver.daemon.log import QUIET_S, Log

_QUEUED = 64  # More can pile up only behind a stuck detector, and then the latest matter.
_REMEMBERED_SUBJECTS = 64  # A subject may be a name from the air, so there must be a limit.


class Notices:
    """They wait here for the detector thread, which numbers and publishes every message."""

    def __init__(self, log: Log) -> None:
        self.problems = 0
        self.wake: Callable[[], object] = lambda: None
        """Tells the detector thread that a notice is waiting."""
        self._log = log
        self._waiting: deque[tuple[str, str]] = deque(maxlen=_QUEUED)
        self._told_at: dict[str, float] = {}
        self._lock = threading.Lock()

    def announce(self, kind: str, text: str) -> None:
        self._waiting.append((kind, text))
        self.wake()

    def problem(self, text: str, *, announce: bool = True) -> None:
        """Count a trouble that does not stop reception, and tell of it now and then.

        Troubles are told apart by what comes before their first colon.
        """
        subject, now = text.partition(":")[0], time.monotonic()
        with self._lock:
            self.problems += 1
            self._told_at = {key: at for key, at in self._told_at.items() if now - at < QUIET_S}
            if subject in self._told_at or len(self._told_at) >= _REMEMBERED_SUBJECTS:
                return
            self._told_at[subject] = now
        self._log.error("problem", message=text, problems=self.problems)
        if announce:
            self.announce("problem", text)

    def take(self) -> Iterator[tuple[str, str]]:
        """The kind and the text of each one that is waiting."""
        while self._waiting:
            yield self._waiting.popleft()
