"""Named threads that report how they ended, how busy they are, and whether they are stuck."""

import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

# Longer than any honest step, and than the silence after which a radio says that it is waiting.
STALL_S = 3.0

_Item = TypeVar("_Item")


class ThreadFailedError(RuntimeError):
    """A thread met a fault that is not the input's. The cause is chained."""


@dataclass
class Liveness:
    """A thread's sign of life. Only that thread writes to it."""

    busy_since: float | None = None
    """When its present step began; None while it waits for work."""
    cpu_s: float = 0.0

    def beat(self) -> None:
        self.busy_since = time.monotonic()
        self.cpu_s = time.thread_time()

    def rest(self) -> None:
        self.busy_since = None

    def steps(self, work: Iterable[_Item]) -> Iterator[_Item]:
        """`work`, with a beat for each item and a rest between them."""
        for item in work:
            self.beat()
            yield item
            self.rest()

    @property
    def stalled(self) -> bool:
        since = self.busy_since
        return since is not None and time.monotonic() - since > STALL_S


class Workers:
    def __init__(self) -> None:
        self.running: set[str] = set()
        self.failure: Exception | None = None
        """The first failure of any thread."""
        self.stop_asked = False
        self._ended: queue.SimpleQueue[str] = queue.SimpleQueue()

    def start(self, name: str, job: Callable[[], None]) -> None:
        def work() -> None:
            try:
                job()
            except Exception as error:
                error.add_note(f"in the {name} thread")
                self.failure = self.failure or error
            finally:
                self._ended.put(name)

        self.running.add(name)
        # A daemon thread, because one that is stuck in a driver must not hold up the exit.
        threading.Thread(target=work, name=name, daemon=True).start()

    def ask_to_stop(self) -> None:
        """Safe in a signal handler, as a SimpleQueue is and an Event is not."""
        self.stop_asked = True
        self._ended.put("")

    def wait(self, timeout_s: float) -> None:
        """Sleep until a thread ends, a stop is asked for, or the time is up."""
        try:
            self.running.discard(self._ended.get(timeout=max(0.0, timeout_s)))
        except queue.Empty:
            return

    def join(self, names: set[str], deadline: float) -> None:
        while self.running & names and (left_s := deadline - time.monotonic()) > 0:
            self.wait(left_s)
