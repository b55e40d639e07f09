"""The capture thread: from the source into the ring."""

import math
import threading
import time
from collections.abc import Callable

from cu_receiver.daemon.log import Log
from cu_receiver.daemon.ring import Ring
from cu_receiver.daemon.workers import Liveness
from cu_receiver.sources.base import Gap, Source, Waiting
from cu_receiver.support.arrays import Samples

BATCH_S = 0.025
"""Samples move between threads in pieces of this length: few wake-ups, and little delay."""


class Capture:
    """A live source is never made to wait, and a recording is never dropped from."""

    def __init__(
        self,
        source: Source,
        ring: Ring,
        log: Log,
        announce: Callable[[str, str], None],
        *,
        paced: bool,
    ) -> None:
        self.liveness = Liveness()
        self.samples = 0
        self.lost_samples = 0
        self.gaps = 0
        self.overruns = 0
        self.overrun_at = -math.inf
        self.waiting: str | None = "waiting for the first samples"
        """Why there are no samples, or None while they flow."""
        self._source = source
        self._ring = ring
        self._log = log
        self._announce = announce
        self._paced = paced
        self._due = 0.0
        self._warned: set[str] = set()

    def run(self, stop: threading.Event) -> None:
        self.liveness.beat()
        try:
            for item in self._source.read(stop):
                self.liveness.beat()
                if isinstance(item, Waiting):
                    self._wait(item.reason)
                elif isinstance(item, Gap):
                    self.gaps += 1
                    self.lost_samples += item.samples or 0
                    self._ring.gap(item)
                else:
                    self._take(item, stop)
                if stop.is_set():
                    break
            self._pass_on_warnings()
        finally:
            self._ring.close()
            self._source.close()
            self.liveness.rest()

    def _wait(self, reason: str) -> None:
        if reason != self.waiting:
            self.waiting = reason
            self._log.warning("source_waiting", message=reason)
            self._announce("source_waiting", reason)

    def _take(self, samples: Samples, stop: threading.Event) -> None:
        if self.waiting is not None:
            self.waiting, self._due = None, time.monotonic()
            self._log.info("source_up", message=self._source.description)
            if self._source.live:
                self._announce("source_up", self._source.description)
        self._pass_on_warnings()
        self.samples += len(samples)
        if self._source.live:
            self._offer(samples)
        elif self._paced:
            self._pace(samples, stop)
        else:
            self._ring.write(samples)

    def _offer(self, samples: Samples) -> None:
        if dropped := self._ring.offer(samples):
            self.lost_samples += dropped
            self.overrun_at = time.monotonic()
            self.overruns += 1
            self.gaps += 1
            text = "the receiver is slower than the radio: its backlog was dropped"
            self._log.warning("overrun", message=text, throttle=True)

    def _pace(self, samples: Samples, stop: threading.Event) -> None:
        rate_hz = self._source.rate_hz
        assert rate_hz, "a source that has given samples knows its rate"
        size = round(BATCH_S * rate_hz)
        for start in range(0, len(samples), size):
            piece = samples[start : start + size]
            self._due += len(piece) / rate_hz
            if stop.wait(max(0.0, self._due - time.monotonic())):
                return
            self._ring.write(piece)
            self.liveness.beat()

    def _pass_on_warnings(self) -> None:
        for warning in self._source.warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                self._log.warning("source_warning", message=warning)
