"""Whether the receiver keeps up, judged by the wall clock."""

import time
from typing import NamedTuple

from cu_receiver.daemon.capture import Capture
from cu_receiver.daemon.ring import Ring
from cu_receiver.outputs.tally import Tally

WINDOW_S = 10.0
"""Rates are means over this long, and an overrun counts as overload for as long."""

_BACKLOG_S = 1.5  # Over the second or so that an acquisition may honestly take to make up.
_BACKLOG_FILL = 0.5  # For a ring that is shorter than twice that.


class Counts(NamedTuple):
    """Totals at one moment, or what was added to them between two."""

    time_s: float
    read_samples: int
    lost_samples: int
    decoded_samples: int
    """At the source's rate, like the other two."""
    locked_bits: int
    payload_bytes: int
    frames: int
    foreign_frames: int


class Load:
    """The supervising thread calls `tick`. Any thread may ask."""

    def __init__(
        self, capture: Capture, ring: Ring, tally: Tally, rate_hz: float, *, in_real_time: bool
    ) -> None:
        self._capture = capture
        self._ring = ring
        self._tally = tally
        self._in_real_time = in_real_time
        self._rate_hz = rate_hz
        self._most_fill = min(_BACKLOG_FILL, _BACKLOG_S * rate_hz / ring.capacity)
        self._history: tuple[Counts, ...] = (self._counts(),)

    @property
    def dropping(self) -> bool:
        """Whether a backlog has lately been dropped."""
        return time.monotonic() - self._capture.overrun_at < WINDOW_S

    @property
    def overloaded(self) -> bool:
        return self._in_real_time and (self.dropping or self._ring.fill > self._most_fill)

    def tick(self) -> None:
        now = self._counts()
        # Time without a source says nothing about how fast we are.
        kept = () if self._capture.waiting else self._history
        self._history = (*(it for it in kept if now.time_s - it.time_s < WINDOW_S), now)

    def lately(self, seconds: float = WINDOW_S) -> Counts:
        """What was added in about so many seconds."""
        now, history = self._counts(), self._history
        then = next((it for it in history if now.time_s - it.time_s <= seconds), history[-1])
        return Counts._make(new - old for new, old in zip(now, then, strict=True))

    def decoded_share(self, lately: Counts) -> float:
        return lately.decoded_samples / (lately.time_s * self._rate_hz)

    def _counts(self) -> Counts:
        link = self._tally.link
        repeated = link.frames_repeated if link else 0
        return Counts(
            time_s=time.monotonic(),
            read_samples=self._capture.samples,
            lost_samples=self._capture.lost_samples,
            decoded_samples=self._ring.taken_samples,
            locked_bits=self._tally.locked_bits,
            payload_bytes=link.payload_bytes if link else 0,
            frames=link.frames + repeated if link else 0,
            foreign_frames=link.frames_rejected - repeated if link else 0,
        )
