"""Decides when to retune. Frequencies are in units of the waveform's rate."""

import statistics

from cu_receiver.frontend.spectrum import GRID, TOLERANCE, CentreFinder
from cu_receiver.support.arrays import Samples
from cu_receiver.waveform import Waveform

MIN_RATIO = 1.2
"""With less oversampling than this, the link's edges are not in view."""

_FIRST_TOLERANCE = 0.025  # the estimate's own scatter
_STEADY_SPREAD = 0.04
_STEADY_FRAMES = 10
_MAX_STEADY_FRAMES = 320
_RESTING_FRAMES = 4  # skipped after each look that agrees


def on_grid(error: float) -> float:
    """Shifts are coarse, so that a Doppler or a small error leaves the samples as they are."""
    return round(error / GRID) * GRID


class CarrierWatch:
    """Follows the first link that it sees at once, and later only a steady, large change."""

    def __init__(self, ratio: float, offset: float, waveform: Waveform) -> None:
        self._finder = CentreFinder(ratio, offset, waveform)
        self._shift = 0.0
        self._seen = False
        self._resting = 0
        self._disagreeing: list[float] = []
        self._patience = _STEADY_FRAMES

    def update(self, frame: Samples) -> float:
        """The shift for this frame."""
        if self._resting:
            self._resting -= 1
        elif (centre := self._finder.find(frame)) is not None:
            self._weigh(centre)
        return self._shift

    def _weigh(self, centre: float) -> None:
        if not self._seen and abs(centre) > _FIRST_TOLERANCE:
            self._shift = centre
        self._seen = True
        if abs(centre - self._shift) <= TOLERANCE:
            self._disagreeing, self._resting = [], _RESTING_FRAMES
            return
        recent = self._disagreeing = [*self._disagreeing, centre][-self._patience :]
        if len(recent) == self._patience and max(recent) - min(recent) < _STEADY_SPREAD:
            self._shift, self._disagreeing = statistics.median_low(recent), []
            # Each retune costs the lock, so a jammer that hops gets fewer and fewer of them.
            self._patience = min(2 * self._patience, _MAX_STEADY_FRAMES)
