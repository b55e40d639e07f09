"""The work that the estimator may do. It is counted and not timed, so that replays stay exact."""

from collections.abc import Iterator
from contextlib import contextmanager

from cu_receiver.estimation.tracking.fit import Fit

# Work is in samples times taps. On one Zen 3 core, 10^8 of it takes about half a second.
_MAX_PER_HOP = 3e8
_INCOME_PER_SAMPLE = 500
_FIXED_TAPS = 20  # what a pass's FFTs and decisions cost beside its filters
_FIXED_SAMPLES = 10_000  # and likewise its Python


class Allowance:
    """Elapsed samples earn work, and no hop may spend more than a fixed amount of it."""

    def __init__(self) -> None:
        self._left = _MAX_PER_HOP
        self._kept = 0.0

    @property
    def spent(self) -> bool:
        return self._left <= self._kept

    @contextmanager
    def keeping(self, share: float) -> Iterator[None]:
        """Hold back this share of what is left, for a later use."""
        self._kept = share * max(0.0, self._left)
        try:
            yield
        finally:
            self._kept = 0.0

    def earn(self, samples: int) -> None:
        self._left = min(self._left + _INCOME_PER_SAMPLE * samples, _MAX_PER_HOP)

    def charge(self, fit: Fit, passes: float = 1) -> None:
        """For passes like the one that made this fit."""
        samples = 2 * fit.window.half_samples + _FIXED_SAMPLES
        self._left -= passes * samples * (len(fit.response.rows) + _FIXED_TAPS)
