"""What an estimator hands to the detector."""

from dataclasses import dataclass, replace
from functools import cached_property

from cu_receiver.estimation.tracking.fit import Fit
from cu_receiver.estimation.tracking.refinement import finished
from cu_receiver.estimation.tracking.state import ChannelState
from cu_receiver.estimation.window import Window


@dataclass(frozen=True, eq=False)
class Estimate:
    """One hop: its samples, the channel over them, and tentative decisions. Nothing changes it."""

    sample: int
    end_sample: int
    window: Window
    state: ChannelState
    fit: Fit | None
    """None within a gap."""
    last: bool = False

    def finished(self) -> "Estimate":
        """With the passes that were left for the detector's thread."""
        if not (self.fit and self.fit.pending_power):
            return self
        fit = finished(self.fit)
        return replace(self, state=fit.state, fit=fit)

    @property
    def heard_slots(self) -> list[int]:
        """The tracks that were on the air. The others are coasting."""
        return self.fit.heard_slots if self.fit else []

    @property
    def middle_sample(self) -> int:
        """Where the estimate is best: as near the window's centre as the hop reaches."""
        return min(max(self.window.centre_sample, self.sample), self.end_sample)

    @cached_property
    def columns(self) -> slice:
        """The hop's own part of the window's grid."""
        ends = (self.sample, self.end_sample)
        return slice(*(self.window.index_of(end // self.window.period) for end in ends))
