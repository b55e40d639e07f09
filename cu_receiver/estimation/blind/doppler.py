"""Algorithm 2: from the CCCMs' lines to the Doppler shifts of each emitter.

Paths k and h of one emitter make a line at nu_k + nu_h. The printed search over permutations needs
the number of paths, and every one of their lines. But a weak path's own line falls with the square
of its gain, and is lost long before the path stops costing bits. So an emitter is grown from the
own line of its strongest path, by the cross line that each other path makes with that one.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from cu_receiver.estimation.blind.cccm import SlidingCccm, cycle_turns
from cu_receiver.estimation.blind.cycle_frequencies import Line, find_lines
from cu_receiver.support.arrays import Array

MAX_EMITTERS = 2  # the paper's model, eq. (2)
MAX_PATHS = 4

_MIN_EMITTER_SNR = 1.6  # a false emitter costs more than a false path; noise reaches about 1.3
_TRIED_LINES = 4  # as an emitter's first; of three equal paths, only the cross lines are higher
_MAX_CROSS_HEIGHT = 3.0  # over the strongest path's own line: 2, and room for the pulse's loss
_SAME_LINE_BINS = 0.4  # three standard deviations, for a line that is barely detected
_HEIGHT_ERROR = 2.5  # how far noise and the pulse take a line's height from what its paths give
_SURELY_SEEN = 3.0  # a line of this many times the least detected power is missed once in 10^4
_TAPER_BINS = 2.0  # the main lobe of a Hann taper
_BEAT_SNR = 7.0  # noise passes it at one of the lags once in a hundred tests
_MIN_BEAT_SHARE = 0.35  # of the height that is due; the pulse alone may leave 0.6 of it


@dataclass(frozen=True, eq=False)
class Shifts:
    """One emitter's paths, the strongest first."""

    nu: Array
    """In cycles a block. Lines fix them only up to a common multiple of 1/2."""
    delay_sums: list[int]
    """Each path's delay plus the first's, in samples, modulo 2 P."""


def doppler_shifts(window: SlidingCccm) -> list[Shifts]:
    """The emitters that the window's lines make up, the strongest first."""
    lines, beats, emitters = find_lines(window), _Beats(window), list[Shifts]()
    while len(emitters) < MAX_EMITTERS and any(line.snr > _MIN_EMITTER_SNR for line in lines):
        grown = (_PathPair(first, lines, beats) for first in lines[:_TRIED_LINES])
        best = max(grown, key=lambda emitter: emitter.merit)
        emitters.append(best.shifts())
        lines = [line for line in lines if line not in best.explained]
    return emitters


class _Beats:
    """The ordinary cyclic correlation, which has a line at nu_k - nu_h for paths of one emitter.

    It tells a weak path's cross line from another emitter's own line. The CCCMs cannot.
    """

    def __init__(self, window: SlidingCccm) -> None:
        self._window, self.blocks = window, window.blocks
        self._known: dict[float, tuple[float, float]] = {}

    @cached_property
    def _tapered(self) -> tuple[Array, Array]:
        series, taper = self._window.autocorrelation(), np.hanning(self.blocks)
        series -= series.mean(axis=1, keepdims=True)
        series *= (taper / taper.sum()).astype(np.float32)
        return series, np.linalg.norm(series.astype(complex), axis=1)

    def has_line(self, alpha: float, height: float) -> bool:
        alpha = abs(alpha)
        if alpha not in self._known:
            series, noise = self._tapered
            turns = cycle_turns(alpha, 0, self.blocks)
            found = np.abs([series @ turns, series @ turns.conj()])  # at negative lags too
            self._known[alpha] = float(found.max()), float(np.max(found / noise)) ** 2
        found_height, snr = self._known[alpha]
        return snr > _BEAT_SNR and found_height > _MIN_BEAT_SHARE * height


class _PathPair:
    """What follows from taking one line for the own line of an emitter's strongest path."""

    def __init__(self, first: Line, lines: list[Line], beats: _Beats) -> None:
        self._first, self._lines, self._beats = first, lines, beats
        self._crosses = [first]
        self.explained = {first: (0, 0)}
        """Each line with its two paths."""
        for line in sorted(lines, key=lambda line: not self._has_own_line(line)):
            if line not in self.explained and len(self._crosses) < MAX_PATHS:
                self._try_path(line)

    @property
    def merit(self) -> float:
        """Of two that explain the same lines, the one with fewer paths wins."""
        heights = sum(line.height for line in self.explained)
        return heights * (1 - 1e-3 * len(self._crosses))

    def shifts(self) -> Shifts:
        """Step 5, eq. (37), with each line weighted by its precision."""
        identity = np.eye(len(self._crosses))
        b = np.array([identity[k] + identity[h] for k, h in self.explained.values()])
        nu = self._first.alpha / 2 + np.array([self._offset(line) for line in self._crosses])
        errors = (np.array([line.alpha for line in self.explained]) - b @ nu + 0.5) % 1 - 0.5
        weights = np.sqrt([line.snr for line in self.explained])
        nu += np.linalg.lstsq(b * weights[:, None], errors * weights)[0]
        return Shifts(nu, [line.delay_sum for line in self._crosses])

    def _try_path(self, cross: Line) -> None:
        if cross.height > _MAX_CROSS_HEIGHT * self._first.height:
            return
        if not self._has_own_line(cross) and not self._is_weak_path(cross):
            return
        self.explained[cross] = (0, len(self._crosses))
        self._crosses.append(cross)
        for k, h in combinations_with_replacement(range(1, len(self._crosses)), 2):
            if line := self._line_of(self._crosses[k], self._crosses[h]):
                self.explained.setdefault(line, (k, h))

    def _has_own_line(self, cross: Line) -> bool:
        return self._line_of(cross, cross) not in (None, cross, self._first)

    def _is_weak_path(self, cross: Line) -> bool:
        """Whether its own line is too low or too near to be seen, and it beats with the first."""
        offset = self._offset(cross)
        if abs(offset) * self._beats.blocks < _TAPER_BINS:
            return True
        own_snr = cross.snr * (cross.height / (4 * self._first.height)) ** 2
        return own_snr < _SURELY_SEEN and self._beats.has_line(offset, cross.height / 2)

    def _line_of(self, one: Line, other: Line) -> Line | None:
        """The line of the two paths that make these cross lines, if it was found."""
        alpha = one.alpha + other.alpha - self._first.alpha
        height = one.height * other.height / self._first.height / (4 if one is other else 2)
        for line in self._lines:
            near = abs(math.remainder(line.alpha - alpha, 1)) * self._beats.blocks < _SAME_LINE_BINS
            if near and height / _HEIGHT_ERROR < line.height < height * _HEIGHT_ERROR:
                return line
        return None

    def _offset(self, line: Line) -> float:
        return math.remainder(line.alpha - self._first.alpha, 1)
