"""A cap on the work spent escaping wrong optima, so that a hopeless scene cannot hog the CPU.

Work is counted, in samples times taps, and not timed: results must not depend on the machine.
"""

from cu_receiver.estimation.fit import Fit

# On the machine of the benchmark these are about a second, and a fifth of a core.
_MOST, _INCOME_PER_S = 400e6, 80e6
_FIXED_TAPS = 12  # what the FFTs and the decisions of a pass cost beside the filters


class Budget:
    def __init__(self) -> None:
        self._left = _MOST

    @property
    def spent(self) -> bool:
        return self._left <= 0

    def earn(self, seconds: float) -> None:
        self._left = min(self._left + _INCOME_PER_S * seconds, _MOST)

    def charge_pass(self, fit: Fit) -> None:
        work = 2 * fit.window.half_samples * (len(fit.response.rows) + _FIXED_TAPS)
        self._left = max(self._left - work, -_MOST)
