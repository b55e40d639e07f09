"""The sliding window: when to track, when to search, and how long a hop may be."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cu_receiver.arrays import Floats, Samples
from cu_receiver.detection.cancellation import Decisions
from cu_receiver.detection.response import EMITTERS, Response
from cu_receiver.estimation.acquisition import Acquisition
from cu_receiver.estimation.refinement import show, DEBUG
from cu_receiver.estimation.fit import LEAST_SAMPLES, SHORTEST_SAMPLES, Air, Fit
from cu_receiver.estimation.identity import recognise
from cu_receiver.estimation.paths import merged, unsteady
from cu_receiver.estimation.track import NAMELESS, Track
from cu_receiver.estimation.window import History, Window
from cu_receiver.lanes import whole_lanes
from cu_receiver.waveform import Waveform

_LONGEST_SAMPLES = 81920
_SEARCHING_SAMPLES = 40960
_LEAST_COLUMNS = 64
_GUARD_COLUMNS = 8  # estimated on each side of a hop, so that its own blocks have neighbours
_MOST_PASSES = 8
# The residual power has risen enough to search for the cause, to end the hop, to doubt the tracks.
_RISE, _STEP, _UPHEAVAL = 1.25, 2.5, 4.0
# The longest waits between searches, with room for one more emitter and without.
_SEARCH_SAMPLES = (3 * _SEARCHING_SAMPLES, 32 * _SEARCHING_SAMPLES)
_COASTING_SAMPLES = 16 * _SEARCHING_SAMPLES
_REMEMBERED = 4
PA,PB,OV=4,3,4


@dataclass(frozen=True, eq=False)
class Estimate:
    """One hop: its samples, the channel over them, and tentative decisions. Nothing changes it."""

    sample: int
    end_sample: int
    window: Window
    air: Air
    heard: tuple[bool, ...]
    """For each track: it was on the air, and is not just coasting."""
    response: Response
    decisions: Decisions
    samples: Floats
    """The grid, less tones and the radio's distortion."""
    last: bool

    @property
    def middle_sample(self) -> int:
        """Where the estimate is best: as near the window's centre as the hop reaches."""
        return min(max(self.window.centre_sample, self.sample), self.end_sample)

    @property
    def columns(self) -> slice:
        """The hop's own part of the window's grid."""
        ends = (self.sample, self.end_sample)
        return slice(*(self.window.index_of(end // self.window.period) for end in ends))


class Estimator:
    """Cuts a stream into hops at places that depend on the samples alone, never on their chunks."""

    def __init__(self, waveform: Waveform, first_sample: int) -> None:
        self.anchor_omega: float | None = None
        self._period = waveform.block_samples
        self._longest = self._columns_for(_LONGEST_SAMPLES)
        self.history = History(waveform, first_sample, 4 * self._longest * self._period)
        self._columns = self._columns_for(_SEARCHING_SAMPLES)
        self._sample = self._since = self._calm_since = self._search_at = first_sample
        self._patience_samples = 0
        self._overlap = 1
        self._air: Air | None = None
        self._residual_power = 0.0
        self._was_cut_short = False
        self._departed: list[Track] = []
        self._acquisition = Acquisition()
        self._ids = itertools.count()

    def push(self, samples: Samples) -> Iterator[Estimate]:
        while len(samples):
            samples = samples[self.history.append(samples) :]
            while self._stop_column() * self._period <= self.history.end_sample:
                yield self._hop(last=False)

    def flush(self, last: bool) -> Iterator[Estimate]:
        """Finish the samples held. No window will reach back across this point."""
        while self._sample < self.history.end_sample or last:
            estimate = self._hop(last=last)
            yield estimate
            if estimate.last:
                break
        self._since = self._calm_since = self._search_at = self._sample
        self._patience_samples = 0

    def retune(self, by_omega: float) -> None:
        """The samples from here on have been shifted down by this much."""
        if self._air is not None:
            tracks = tuple(replace(t, omega=t.omega - by_omega) for t in self._air.tracks)
            self._air = replace(self._air, tracks=tracks)

    def _columns_for(self, samples: float) -> int:
        return max(_LEAST_COLUMNS, whole_lanes(round(samples / self._period)))

    def _columns_within(self, samples: float) -> int:
        """Window lengths go by halves, which suits the FFTs."""
        length = _LONGEST_SAMPLES
        while length > max(samples, SHORTEST_SAMPLES):
            length //= 2
        return self._columns_for(length)

    def _stop_column(self) -> int:
        whole = self._calm_since // self._period + self._columns
        return max(whole, self._sample // self._period + self._columns // self._overlap) - _GUARD_COLUMNS

    def _hop(self, last: bool) -> Estimate:
        end = self.history.end_sample
        while True:
            whole = self._stop_column() * self._period <= end
            until = self._stop_column() * self._period if whole else end
            end_sample = until - _GUARD_COLUMNS * self._period if whole else end
            fit, prior, passes = self._track(until)
            if (onset := self._onset(fit, end_sample)) is not None:
                until, end_sample = onset, onset - self._period
                fit, prior, passes = self._track(until)
            if DEBUG: print(f"hop {self._sample/625e3:.4f} cols {fit.window.columns} passes {passes} onset {onset}")
            show("tracked", fit)
            doubted = fit.mean_power > _UPHEAVAL * self._residual_power
            fit = self._search(fit, doubted)
            shorter = self._columns_within(fit.longest_samples())
            if not fit.too_long() or shorter >= self._columns:
                break
            self._columns, self._search_at = shorter, self._sample
        self._was_cut_short = onset is not None and 8 * (onset - self._sample) < self._columns * self._period
        show("final", fit)
        self._identify(fit, prior, doubted)
        heard = tuple(slot in fit.heard_slots() for slot in range(len(fit.tracks)))
        estimate = Estimate(
            self._sample, end_sample, fit.window, fit.air, heard, fit.response, fit.decisions,
            fit.samples, last and end_sample == end,
        )  # fmt: skip
        self._advance(fit, estimate, passes)
        if onset is not None:
            self._calm_since = self._search_at = end_sample
            self._patience_samples = 0
        return estimate

    def _track(self, until: int) -> tuple[Fit, Air, int]:
        """Follow the known channel over the window that ends at `until`."""
        stop = -(-until // self._period)
        start = min(self._sample, max(self._calm_since, until - self._columns * self._period + _GUARD_COLUMNS * self._period))
        if stop != self._stop_column():
            stop += 2  # the last block's column, and its tail
        window = self.history.window(start // self._period - _GUARD_COLUMNS, stop, self._since, until)
        prior = Air.unknown(window) if self._air is None else self._air.carried_to(window)
        fit = Fit(window, prior)
        return fit, prior, fit.settle(_MOST_PASSES)

    def _onset(self, fit: Fit, end_sample: int) -> int | None:
        """Where a disturbance starts that lasts to the window's end: the next hop starts there."""
        window = fit.window
        trusted = np.flatnonzero(window.trusted)
        if not len(trusted):
            return None
        power = fit.power[: trusted[-1] + 1]
        quiet = np.flatnonzero((power <= _STEP * self._residual_power) | ~window.trusted[: len(power)])
        tail = power[quiet[-1] + 1 :]
        onset = (int(quiet[-1]) + 3 - window.index_of(0)) * self._period
        least = self._columns // 8 if self._was_cut_short else 2 * _GUARD_COLUMNS
        if len(tail) and tail.mean() > _UPHEAVAL * self._residual_power:
            return onset if self._sample + least * self._period <= onset < end_sample else None
        return None

    def _search(self, fit: Fit, doubted: bool) -> Fit:
        if fit.window.trusted.sum() * self._period < 2 * LEAST_SAMPLES:
            return fit
        risen = fit.mean_power > _RISE * self._residual_power
        shaky = any(unsteady(track, fit.noise_power) for track in fit.tracks)
        early = max(0, self._patience_samples - _SEARCH_SAMPLES[0]) if shaky else 0
        if not risen and self._sample < self._search_at - early:
            return fit
        if self.anchor_omega is not None:
            self._acquisition.anchor_omega = self.anchor_omega
        elif fit.tracks:
            self._acquisition.anchor_omega = fit.tracks[0].main_omega
        before = fit.cost()
        fit, clean = self._acquisition.improve(fit, eager=doubted or not self._patience_samples)
        heard = len(fit.heard_slots())
        longest = _SEARCH_SAMPLES[heard == EMITTERS or (heard > 0 and not clean)]
        eventful = doubted or fit.cost() < before - math.log(_RISE)
        self._patience_samples = (
            0 if eventful else min(longest, max(_SEARCHING_SAMPLES, 4 * self._patience_samples))
        )
        self._search_at = self._sample + self._patience_samples
        return fit

    def _identify(self, fit: Fit, prior: Air, doubted: bool) -> None:
        """Give new tracks the identity and polarity of the emitters that they continue."""
        for slot in fit.heard_slots() if doubted else ():  # it may have caught another emitter
            fit.tracks[slot] = replace(fit.tracks[slot], id=NAMELESS)
        kept = {track.id for track in fit.tracks}
        self._departed += [track for track in prior.tracks if track.id not in kept]
        slots = [slot for slot, track in enumerate(fit.tracks) if track.id == NAMELESS]
        if slots:
            known = [track.carried_to(fit.window) for track in self._departed]
            matches = recognise([fit.tracks[slot] for slot in slots], known, fit.window)
            for slot, (old, opposite) in zip(slots, matches, strict=True):
                fit.tracks[slot] = replace(fit.tracks[slot], id=old.id if old else next(self._ids))
                if opposite:
                    fit.invert(slot)
        kept = {track.id for track in fit.tracks}
        self._departed = [track for track in self._departed if track.id not in kept][-_REMEMBERED:]

    def _advance(self, fit: Fit, estimate: Estimate, passes: int) -> None:
        elapsed = estimate.end_sample - self._sample
        aged = [
            replace(merged(track), unheard_samples=0 if heard else track.unheard_samples + elapsed)
            for track, heard in zip(fit.tracks, estimate.heard, strict=True)
        ]
        self._departed = [
            *(replace(t, unheard_samples=t.unheard_samples + elapsed) for t in self._departed),
            *(track for track in aged if track.unheard_samples > _COASTING_SAMPLES),
        ]
        tracks = tuple(track for track in aged if track.unheard_samples <= _COASTING_SAMPLES)
        if fit.window.trusted.any():
            self._air, self._residual_power = replace(fit.air, tracks=tracks), fit.mean_power
        elif self._air is not None:
            self._air = replace(self._air, tracks=tracks)
        self._acquisition.earn(elapsed)
        # Many passes mean a poor prediction: slide on by less, and only then shorten the window.
        samples = 1.5 * self._columns * self._period  # the spare half absorbs rounding
        if passes > PA and self._overlap < OV:
            self._overlap *= 2
        elif passes > 6:
            samples /= 2
        elif passes <= PB and self._overlap > 1:
            self._overlap //= 2
        elif passes <= PB:
            samples *= 2
        if not any(estimate.heard):
            samples, self._overlap = _SEARCHING_SAMPLES, 1
        self._columns = self._columns_within(min(samples, fit.longest_samples()))
        self._sample = estimate.end_sample
        self.history.release(self._sample - (self._longest + 4 * _GUARD_COLUMNS) * self._period)
