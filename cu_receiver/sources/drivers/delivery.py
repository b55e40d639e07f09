"""Compares the rate at which a radio delivers with the clock, for radios without timestamps."""

from cu_receiver.support.units import format_rate

# Four times the longest wait for one buffer, so that a single late one cannot pass for a slow rate.
_WINDOW_S = 2.0
_MIN_RATE_RATIO = 0.6
_MAX_RATE_RATIO = 1.4


class RateCheck:
    """Make one when a stream starts. Times are in seconds, from a monotonic clock."""

    def __init__(self, rate_hz: float, now_s: float) -> None:
        self._rate_hz = rate_hz
        self._started_s = now_s
        self._samples = self._window_samples = 0
        self._waited_s = 0.0

    def add(self, samples: int, asked_s: float, now_s: float) -> None:
        """Count one read, and raise OSError if the rate is far off.

        A slow radio shows in the time spent waiting for it. The time between reads does not count,
        or a slow reader would pass for a slow radio.
        """
        self._samples += samples
        self._window_samples += samples
        self._waited_s += now_s - asked_s
        if self._waited_s >= _WINDOW_S:
            rate_hz = self._window_samples / self._waited_s
            self._window_samples, self._waited_s = 0, 0.0
            if rate_hz < _MIN_RATE_RATIO * self._rate_hz:
                raise self._error(rate_hz)
        elapsed_s = now_s - self._started_s
        if elapsed_s >= _WINDOW_S and self._samples > _MAX_RATE_RATIO * self._rate_hz * elapsed_s:
            raise self._error(self._samples / elapsed_s)

    def _error(self, rate_hz: float) -> OSError:
        delivered, expected = float(f"{rate_hz:.2g}"), float(f"{self._rate_hz:.4g}")
        return OSError(f"it delivers about {format_rate(delivered)}, not {format_rate(expected)}")
