"""How much a fit leaves unexplained, column by column."""

from dataclasses import dataclass

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.grid import column_power
from cu_receiver.jit import lean_kernel

BLUR_COLUMNS = 3
"""A column's power is the mean over this many on each side of it."""

# A column is disturbed if its power is this many times the lower quartile.
_DISTURBED = 2.0
_UNEVEN = 1.5
_QUARTILE_FROM = 128  # columns, spread over the window


@dataclass(frozen=True, eq=False)
class Unexplained:
    power: Floats
    ceiling: float
    """The most that an undisturbed column holds."""
    mean_power: float
    quiet_power: float
    """The mean with the disturbed columns capped: the best guess of the noise."""
    weights: Floats
    """For least squares: 1 where undisturbed, less where disturbed, 0 where not trusted."""

    @property
    def uneven(self) -> bool:
        """Whether it is less steady over the window than noise would be."""
        return self.mean_power > _UNEVEN * self.quiet_power

    @staticmethod
    def of(residual: Floats, trusted: Array, least_power: float) -> "Unexplained":
        power, weights = np.zeros((2, len(trusted)), np.float32)
        _blur(column_power(residual), trusted, power)
        step = 1 + len(trusted) // _QUARTILE_FROM
        levels = power[::step][trusted[::step]]
        levels.sort()
        ceiling = max(
            _DISTURBED * float(levels[len(levels) // 4]) if len(levels) else 0, least_power
        )
        mean, quiet = weigh(power, trusted, ceiling, np.inf, weights)
        return Unexplained(power, ceiling, max(mean, least_power), max(quiet, least_power), weights)


@lean_kernel
def _blur(power: Floats, trusted: Array, blurred: Floats) -> None:
    for column in range(len(power)):
        power[column] *= trusted[column] / (2 * BLUR_COLUMNS + 1)
    inner = blurred[BLUR_COLUMNS:-BLUR_COLUMNS]
    for shift in range(2 * BLUR_COLUMNS + 1):
        shifted = power[shift:]
        for column in range(len(inner)):
            inner[column] += shifted[column]


@lean_kernel
def weigh(
    power: Floats, trusted: Array, ceiling: float, limit: float, weights: Floats
) -> tuple[float, float]:
    """Weights that fall above `ceiling` and vanish from `limit`; the mean and the capped mean."""
    count = total = capped = 0.0
    for column in range(len(power)):
        level = power[column] * trusted[column]
        weights[column] = (trusted[column] & (level < limit)) * ceiling / max(level, ceiling)
        count, total, capped = count + trusted[column], total + level, capped + min(level, ceiling)
    return total / max(count, 1), capped / max(count, 1)
