"""The state machine that turns a stream of samples into hops, each with its channel estimate."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cu_receiver.estimation import phases
from cu_receiver.estimation.acquisition import Acquisition
from cu_receiver.estimation.allowance import Allowance
from cu_receiver.estimation.changes import LEAP, first_change
from cu_receiver.estimation.estimate import Estimate
from cu_receiver.estimation.interference import (
    as_received,
    excised,
    excision_of,
    refitted,
    searched,
    with_loud_tones,
)
from cu_receiver.estimation.phases import Attempt, Phase, Prior, residual_level
from cu_receiver.estimation.schedule import (
    FIRST_WINDOW_SAMPLES,
    FULL_WINDOW_SAMPLES,
    SHORT_WINDOW_SAMPLES,
    SearchBackoff,
    WindowLength,
    has_harmful_clock_offset,
    shortened_for_clocks,
)
from cu_receiver.estimation.tracking.fit import MIN_SAMPLES, Fit
from cu_receiver.estimation.tracking.identity import Identities
from cu_receiver.estimation.tracking.refinement import WORTHWHILE_NATS
from cu_receiver.estimation.tracking.state import ChannelState, Track
from cu_receiver.estimation.window import History, Window
from cu_receiver.support.arrays import Samples
from cu_receiver.waveform import Waveform

_GUARD_COLUMNS = 16  # fitted on each side of a hop, since a fit is poorest at its ends
_LEAD_COLUMNS = 48  # a window needs so many before a change, to tell that it is one
_LATE_COLUMNS = 20  # the Doppler filter spreads a change, which may lie this far after it shows
_MAX_UNFITTED_HOPS = 7  # over so many windows, predicting rigid paths adds under 0.1 dB of noise
_CLEAR_NATS = 5 * WORTHWHILE_NATS  # 0.9 dB; less may be due to the windows' lengths alone
_USUAL_SWING = 1.25  # 1 dB, which is how far scatter moves the residual from window to window
_NOTABLE_RISE = 1.6  # an emitter that can pay for its bits doubles the residual
_LOST_RISE = 10.0  # of the mean residual; stuck symbols leave less, and a stale channel far more
# A gap up to this long is filled with zeros. A longer one is reported in hops of the second length.
_BRIDGED_SAMPLES = FULL_WINDOW_SAMPLES // 4
_MISSING_HOP_SAMPLES = 500_000


class _Outcome(NamedTuple):
    attempt: Attempt
    end_sample: int
    """Of the hop."""
    cut: bool
    """A change ends the hop early."""


def _is_convincing(fit: Fit, before: ChannelState) -> bool:
    """Unlike a wrong optimum, which shows as a lone emitter, as many paths, or as scatter.

    True scatter leaves little, and is wider than two close paths or a slipped sign could make it.
    A short window cannot show its width, but the one `before` may have.
    """
    if len(fit.heard) == 1:
        return False
    if fit.state.rigid and all(len(track.paths.omega) < 3 for track in fit.heard):
        return True
    wide = {track.id for track in (*before.tracks, *fit.heard) if track.channel.has_wide_scatter}
    # Slow fading has had its signs checked, so a burst there is only a symbol stuck in a null.
    calm = not fit.left.has_bursts or all(track.channel.is_slow_rician for track in fit.heard)
    clean = calm and fit.left.mean < fit.tolerable_power
    return clean and all(
        track.id in wide and track.channel.has_dominant_path for track in fit.heard
    )


class TrackingEstimator:
    """Cuts a stream into hops at places that depend on the samples alone, never on their chunks."""

    def __init__(self, waveform: Waveform, first_sample: int) -> None:
        self.hint_omega: float | None = None
        self.phase = Phase.ACQUIRING
        self._waveform, self._period = waveform, waveform.block_samples
        self._length, self._backoff = WindowLength(waveform), SearchBackoff()
        self._allowance, self._identities = Allowance(), Identities()
        columns = self._length.columns_for(FULL_WINDOW_SAMPLES) + 4 * _GUARD_COLUMNS
        self._reach_samples = columns * self._period
        self.history = History(waveform, first_sample, 6 * self._reach_samples)
        self._sample = first_sample
        # Windows reach back to the last change at most, and see nothing from before the last break.
        self._change_sample = self._break_sample = first_sample
        self._state = ChannelState()
        self._residual_power, self._unfitted_hops = 0.0, 0
        self._excising = False

    def push(self, samples: Samples) -> Iterator[Estimate]:
        while len(samples):
            samples = samples[self.history.append(samples) :]
            while self._stop_sample() <= self.history.end_sample:
                if estimate := self._hop(last=False):
                    yield estimate

    def flush(self, last: bool) -> Iterator[Estimate]:
        """Finish the samples held, as the stream breaks or ends here."""
        while self._sample < self.history.end_sample or last:
            if estimate := self._hop(last):
                last &= not estimate.last
                yield estimate
        self._break_sample = self._sample
        self._note_change()

    def skip(self, samples: int) -> Iterator[Estimate]:
        """Pass over a gap of known length. Windows bridge a short one, and tracks coast a long."""
        if samples <= _BRIDGED_SAMPLES:
            yield from self.push(np.zeros(samples, np.complex64))
            return
        yield from self.flush(last=False)
        end = self._sample + samples
        self.history.skip_to(end)
        while self._sample < end:
            yield self._missing_hop(min(self._sample + _MISSING_HOP_SAMPLES, end))
        self._change_sample = self._break_sample = end

    def retune(self, by_omega: float) -> None:
        """The samples from here on have been shifted down by this much."""
        self._identities.retune(by_omega)
        tracks = self._identities.carry_on(None, 0)
        self._state = replace(self._state, tracks=tracks, tones=())

    @property
    def _prior(self) -> Prior:
        return Prior(self._state, self._identities.last_fit, self._residual_power)

    def _hop(self, last: bool) -> Estimate | None:
        """None if the hop is held back, to be decided in a longer window."""
        first_look = (
            self.phase is Phase.ACQUIRING and self._stop_sample() <= self.history.end_sample
        )
        attempt, end_sample, cut = self._best_attempt()
        fit = self._identities.assign(attempt.fit, anew=attempt.searched)
        self._learn(fit, attempt)
        # A longer window parts close Dopplers, which is where most first searches fail.
        doubtful = attempt.searched and not (attempt.sure and _is_convincing(fit, self._state))
        if first_look and doubtful and not cut:
            if not fit.heard_slots:  # no clock or prediction limits the window yet
                self._length.set(FULL_WINDOW_SAMPLES)
            if self._length.is_longer_than(fit.window):
                self._advance(self._sample, fit)
                self._backoff.reset()
                return None
        last &= end_sample == self.history.end_sample
        estimate = Estimate(self._sample, end_sample, fit.window, fit.state, fit, last)
        self._advance(end_sample, fit)
        if cut:
            self._note_change()
        return estimate

    def _best_attempt(self) -> _Outcome:
        """Clock offsets and drifts that defeat a search may not show in a short window."""
        with self._allowance.keeping(1 / 3):
            best = self._up_to_change()
        acquiring = self.phase is Phase.ACQUIRING
        if acquiring and (samples := shortened_for_clocks(best.attempt.fit)):
            # Inverted patches cost the longer fit next to nothing, so it must be clearly better.
            best = self._acquired_in(samples, best, best.attempt.fit.cost + _CLEAR_NATS)
        attempt = best.attempt
        doubtful = not attempt.sure or (acquiring and has_harmful_clock_offset(attempt.fit))
        if doubtful and attempt.fit.window.trusted_samples >= 1.5 * SHORT_WINDOW_SAMPLES:
            return self._acquired_in(SHORT_WINDOW_SAMPLES, best, attempt.fit.cost - _CLEAR_NATS)
        return best

    def _acquired_in(self, samples: int, otherwise: _Outcome, max_cost: float) -> _Outcome:
        """Start again in a window of this length, and keep to it if its fit costs less."""
        length, phase = copy.copy(self._length), self.phase
        self._length.set(samples)
        self.phase = Phase.ACQUIRING
        shorter = self._up_to_change()
        if shorter.attempt.fit.cost < max_cost:
            return shorter
        self._length, self.phase = length, phase
        return otherwise

    def _up_to_change(self) -> _Outcome:
        """The next window's fit, and its hop.

        The window after a change starts with it, so a new emitter is decoded from its first block.
        """
        stop, held = self._stop_sample(), self.history.end_sample
        end = stop - _GUARD_COLUMNS * self._period if stop <= held else held
        attempt, cut = self._fit(min(stop, held)), False
        if self._outlasts_its_prediction(attempt):
            self._length.halve()
            return self._up_to_change()
        while (change := attempt.change or first_change(attempt.fit)) and self._may_cut_at(
            change, attempt.fit.window
        ):
            if attempt.fit.pending_power:  # the rise may be only the prediction's error
                attempt = attempt.finished()
                continue
            if not (cut or attempt.change) and self._may_defer(change, attempt.fit):
                end = change - _LEAD_COLUMNS * self._period
                break
            self._allowance.charge(attempt.fit)
            attempt, end, cut = self._fit(change), change - self._period, True
        if change and not cut and stop <= held and change >= end:
            # It lies in the guard. At the next window's very start, it would not show as a change.
            halfway = (self._sample + end) // (2 * self._period) * self._period
            end = max(change - _LEAD_COLUMNS * self._period, halfway)
        return _Outcome(attempt if attempt.searched else self._search_if_due(attempt), end, cut)

    def _outlasts_its_prediction(self, attempt: Attempt) -> bool:
        """The paths' drift has changed. A quarter turn from its prediction, a bit inverts."""
        fit = attempt.fit
        if self._length.is_long:
            return not self._is_steady(fit)
        may_halve = self.phase is Phase.TRACKING and self._length.may_halve
        left = fit.left.mean - fit.pending_power
        lost = left > _LOST_RISE * max(self._residual_power, fit.left.floor)
        return may_halve and lost and not (attempt.change or first_change(fit))

    def _is_steady(self, fit: Fit) -> bool:
        """Rigid paths leave no more than the last window's noise."""
        return fit.state.rigid and fit.left.mean < _USUAL_SWING * self._state.noise_power

    def _may_defer(self, change: int, fit: Fit) -> bool:
        """In scatter, a rise at the window's end is more often a slip. The next one will tell."""
        stop, lead = self._stop_sample(), _LEAD_COLUMNS * self._period
        at_the_end = max(stop - 3 * lead, self._sample + 2 * lead) < change
        in_scatter = any(track.channel.diffuse for track in fit.heard)
        return in_scatter and at_the_end and stop <= self.history.end_sample

    def _may_skip(self) -> bool:
        """A window of full length was fitted lately, and this is not the stream's last."""
        lately = self._unfitted_hops < _MAX_UNFITTED_HOPS
        return self._length.is_full and lately and self._stop_sample() <= self.history.end_sample

    def _may_cut_at(self, sample: int, window: Window) -> bool:
        """Both parts must be long enough to fit, and a change in the guard is the next hop's."""
        guard = _GUARD_COLUMNS * self._period
        stop = min(window.centre_sample + window.half_samples, self.history.end_sample)
        last = stop - (MIN_SAMPLES if self._stop_sample() > self.history.end_sample else guard)
        return not self._allowance.spent and self._sample + guard <= sample < last

    def _fit(self, until: int) -> Attempt:
        """Of the window that ends at this sample."""
        stop = -(-until // self._period)
        if until != self._stop_sample():
            stop += 2  # for the blocks that end with the samples
        since = max(self._change_sample, self._sample - FULL_WINDOW_SAMPLES)
        earliest = since // self._period - _GUARD_COLUMNS
        latest = self._sample // self._period - _GUARD_COLUMNS
        start = min(max(earliest, stop - self._length.columns), latest)
        window = self.history.window(start, stop, self._break_sample, until)
        if self._change_sample > self._break_sample:
            window = window.trusting_from(self._change_sample + _LATE_COLUMNS * self._period)
        if self.phase is Phase.ACQUIRING:
            prior = self._prior._replace(state=with_loud_tones(window, self._state))
            fit = phases.acquiring(excised(window, prior.state), prior, self._power_step())
            fit = fit if self._allowance.spent else phases.without_stale_tracks(fit)
            return self._search(fit, restarts=True)
        if not self._excising:
            return self._follow_on(window)
        attempt = self._follow_on(excised(window, self._state))
        return attempt._replace(fit=refitted(attempt.fit), change=None)

    def _follow_on(self, window: Window) -> Attempt:
        match self.phase:
            case Phase.SEARCHING:
                return phases.searching(window, self._prior)
            case Phase.TRACKING:
                # An excision is refitted to the residual, so it cannot wait for the detector.
                skip, hand_on = self._may_skip(), not self._excising
                return phases.tracking(window, self._prior, skip, hand_on, self._may_cut_at)
            case _:
                return phases.coasting(window, self._prior)

    def _search_if_due(self, attempt: Attempt) -> Attempt:
        # Once a loud emitter is cancelled better, a weaker one may show.
        uncovered = LEAP * residual_level(attempt.fit) < self._residual_power
        due = self._backoff.is_due(self._sample) or (uncovered and len(attempt.fit.heard) == 1)
        if attempt.fit.pending_power and (due or phases.may_be_inverted(attempt)):
            attempt = attempt.finished()
        fit = attempt.fit
        rise = fit.foreseen_power / (self._residual_power or 1e-30)
        urgent = rise > LEAP or due
        if urgent or rise > _NOTABLE_RISE or phases.may_be_inverted(attempt):
            fit = fit if self._excising else refitted(fit)
            return self._search(fit, restarts=urgent)._replace(miss=attempt.miss)
        return attempt

    def _search(self, fit: Fit, restarts: bool) -> Attempt:
        if fit.window.trusted_samples < 2 * MIN_SAMPLES or self._allowance.spent:
            return Attempt(fit)
        known = tuple(track.paths.main_omega for track in self._state.tracks)
        anchor = next(iter(known), 0.0) if self.hint_omega is None else self.hint_omega
        found, sure = searched(Acquisition(self._allowance, anchor, known), fit, restarts)
        better = residual_level(fit) > _USUAL_SWING * residual_level(found)
        fruitful = better and (len(found.heard_slots) > len(fit.heard_slots) or not sure)
        # Many paths that are neither rigid nor in scatter may yet be parted in a later window.
        merged = any(
            len(t.paths.omega) > 2 and not (t.paths.rigid or t.channel.diffuse) for t in found.heard
        )
        explained = sure and not merged and found.left.mean < found.tolerable_power
        self._backoff.searched(self._sample, len(found.heard_slots), fruitful, explained)
        return Attempt(found, searched=True, sure=sure or not restarts)

    def _power_step(self) -> float:
        """The input's power just after the last change, over that just before it; 0 if unknown."""
        near, at = 4 * _GUARD_COLUMNS * self._period, self._change_sample
        if not self._break_sample + near <= at <= self.history.end_sample - near:
            return 0.0
        spans = (self.history.between(start, start + near) for start in (at - near, at))
        with np.errstate(all="ignore"):
            before, after = (np.vdot(span, span).real for span in spans)
            return float(np.nan_to_num(after / before, posinf=0))

    def _stop_sample(self) -> int:
        """Where the next window ends, if nothing cuts it short."""
        first = self._change_sample // self._period + self._length.columns
        later = self._sample // self._period + max(self._length.stride_columns, 3 * _GUARD_COLUMNS)
        return (max(first, later) - _GUARD_COLUMNS) * self._period

    def _learn(self, fit: Fit, attempt: Attempt) -> None:
        """What this window says of the next one."""
        if fit.window.trusted_samples:
            # It rises only with a search, so that a slow creep is noticed too.
            usual = min(self._residual_power or math.inf, _USUAL_SWING * residual_level(fit))
            self._residual_power = residual_level(fit) if attempt.searched else usual
            self._excising = excision_of(fit.window) is not None
        received = as_received(fit.window)
        self._length.adapt(received, fit.predictable_tracks, attempt.miss, self._is_steady(fit))
        self._unfitted_hops = 0 if attempt.fitted else self._unfitted_hops + 1

    def _advance(self, end_sample: int, fit: Fit) -> None:
        tracks = self._elapse(end_sample, fit)
        self._state = replace(
            fit.state if fit.window.trusted_samples else self._state, tracks=tracks
        )
        self.history.release(self._sample - self._reach_samples)
        if fit.heard_slots:
            self.phase = Phase.TRACKING
        else:
            self.phase = Phase.COASTING if tracks else Phase.SEARCHING

    def _missing_hop(self, end: int) -> Estimate:
        """It must cost next to nothing, or a receiver that lost samples would never catch up."""
        start = self._sample
        columns = (end - start) // self._period + 2 * _GUARD_COLUMNS
        window = Window.missing(self._waveform, start // self._period - _GUARD_COLUMNS, columns)
        self._state = replace(self._state, tracks=self._elapse(end, None))
        return Estimate(start, end, window, self._state, None)

    def _elapse(self, end_sample: int, fit: Fit | None) -> tuple[Track, ...]:
        elapsed, self._sample = end_sample - self._sample, end_sample
        self._allowance.earn(elapsed)
        return self._identities.carry_on(fit, elapsed)

    def _note_change(self) -> None:
        self._change_sample, self.phase = self._sample, Phase.ACQUIRING
        # After a change most of the air is as it was, and a shorter window finds the rest.
        self._length.set(FIRST_WINDOW_SAMPLES // (2 if self._state.tracks else 1))
        self._backoff.reset()
