"""A number with its variance, and how two such are joined."""

from typing import NamedTuple

SIGNIFICANT = 9.0
"""Three standard deviations, as a ratio of powers."""


class Measurement(NamedTuple):
    mean: float
    variance: float

    @property
    def significant(self) -> float:
        """Zero unless it stands out of its own noise."""
        return self.mean if self.mean**2 > SIGNIFICANT * self.variance else 0.0

    @property
    def likely(self) -> float:
        """Zero only if it is well within its own noise. It is for acting on, not for reporting."""
        return self.mean if 2 * self.mean**2 > self.variance else 0.0

    def joined(self, newer: "Measurement") -> "Measurement":
        """Weighted by precision. If the newer one is far off, this one no longer holds."""
        error, both = newer.mean - self.mean, newer.variance + self.variance
        variance = self.variance + max(0.0, error**2 - SIGNIFICANT * both)
        gain = variance / (variance + newer.variance or 1)
        return Measurement(self.mean + gain * error, gain * newer.variance)
