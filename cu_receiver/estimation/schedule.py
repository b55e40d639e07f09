"""How long a window is, how far it slides, and when a search is worth its cost."""

from cu_receiver.detection.response import EMITTERS
from cu_receiver.estimation.fit import Fit
from cu_receiver.estimation.paths import unsteady
from cu_receiver.estimation.sliding import SHORTEST_SAMPLES, longest_samples
from cu_receiver.lanes import whole_lanes

# Lengths are in samples, since those set both the accuracy and the work for each Python call.
LONGEST_SAMPLES = 81920
_SEARCHING_SAMPLES = 40960
_LEAST_COLUMNS = 64
# A hop's passes tell how good its prediction was.
_EASY_PASSES, _HARD_PASSES, _TOO_MANY_PASSES = 3, 5, 7
_MOST_OVERLAP = 4
# The longest waits between searches: while something may be missing, and while nothing can be.
_WATCHFUL_SAMPLES, _RELAXED_SAMPLES = 4 * _SEARCHING_SAMPLES, 32 * _SEARCHING_SAMPLES


class Pace:
    def __init__(self, period: int) -> None:
        self._period = period
        self._samples, self._overlap = _SEARCHING_SAMPLES, 1

    @property
    def columns(self) -> int:
        """The window's length."""
        return self.columns_for(self._samples)

    @property
    def stride_columns(self) -> int:
        return self.columns // self._overlap

    def columns_for(self, samples: int) -> int:
        return max(_LEAST_COLUMNS, whole_lanes(samples // self._period))

    def shorten_for(self, fit: Fit) -> bool:
        """Go by halves, which suit the FFTs, until the sliding clocks fit. True if that helped."""
        before = self.columns
        while self._samples > max(longest_samples(fit), SHORTEST_SAMPLES):
            self._samples //= 2
        return self.columns < before

    def lengthen_for(self, fit: Fit) -> bool:
        """Double the window, to resolve closer Dopplers. False if it may not be."""
        if 2 * self._samples > min(LONGEST_SAMPLES, longest_samples(fit)):
            return False
        self._samples *= 2
        return True

    def begin_anew(self) -> None:
        """Something has changed, and a search is cheaper on a shorter window."""
        self._samples = min(self._samples, _SEARCHING_SAMPLES)

    def adapt(self, fit: Fit, passes: int) -> None:
        """When prediction is poor, slide on by less, and only then shorten the window."""
        if not fit.heard_slots():
            self._samples, self._overlap = _SEARCHING_SAMPLES, 1
        elif passes >= _HARD_PASSES and self._overlap < _MOST_OVERLAP:
            self._overlap *= 2
        elif passes >= _TOO_MANY_PASSES:
            self._samples = max(self._samples // 2, SHORTEST_SAMPLES)
        elif passes <= _EASY_PASSES and self._overlap > 1:
            self._overlap //= 2
        elif passes <= _EASY_PASSES:
            self._samples = min(2 * self._samples, LONGEST_SAMPLES)
        self.shorten_for(fit)


class Patience:
    """Searches come ever more rarely while they find nothing."""

    def __init__(self) -> None:
        self._last_sample = self._wait_samples = 0

    @property
    def fresh(self) -> bool:
        return not self._wait_samples

    def reset(self) -> None:
        self._wait_samples = 0

    def is_due(self, sample: int, fit: Fit) -> bool:
        shaky = any(unsteady(track, fit.noise_power) for track in fit.tracks)
        wait = min(self._wait_samples, _WATCHFUL_SAMPLES) if shaky else self._wait_samples
        return sample >= self._last_sample + wait

    def searched(self, sample: int, fit: Fit, clean: bool, fruitful: bool) -> None:
        """With an emitter heard, lines that stay unexplained are no reason to hurry either."""
        heard = len(fit.heard_slots())
        longest = (
            _RELAXED_SAMPLES if heard == EMITTERS or (heard and not clean) else _WATCHFUL_SAMPLES
        )
        self._last_sample = sample
        self._wait_samples = (
            0 if fruitful else min(longest, 4 * self._wait_samples or _SEARCHING_SAMPLES)
        )
