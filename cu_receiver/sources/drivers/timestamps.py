"""Finds and sizes a radio's lost samples from the timestamps of its reads."""

from cu_receiver.sources.base import Gap

# A stream that is silent this long has been reopened, so a longer jump is a clock being set.
_MAX_GAP_SECONDS = 10.0


class GapFinder:
    """Timestamps come first: an overflow carries no size, and some losses raise no overflow."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._stamp_ns: int | None = None
        self._samples_since_stamp = 0
        self._overflowed = False

    def note_overflow(self) -> None:
        self._overflowed = True

    def before(self, count: int, time_ns: int | None) -> Gap | None:
        """What was lost just before a read of `count` samples that begins at `time_ns`."""
        gap = Gap(None) if self._overflowed else None
        if time_ns is not None:
            if self._stamp_ns is not None:
                gap = self._measure(time_ns - self._stamp_ns)
            self._stamp_ns, self._samples_since_stamp = time_ns, 0
        elif self._overflowed:
            self._stamp_ns = None  # Or the next timestamp would count this loss again.
        self._samples_since_stamp += count
        self._overflowed = False
        return gap

    def _measure(self, elapsed_ns: int) -> Gap | None:
        lost = round(elapsed_ns * self._rate_hz / 1e9) - self._samples_since_stamp
        if lost == 0:
            return None
        return Gap(lost if 0 < lost <= _MAX_GAP_SECONDS * self._rate_hz else None)
