"""The search for the best explanation of a window.

Every step proposes another fit of the same samples, and the shorter description wins.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cu_receiver.estimation import alternatives, newcomers
from cu_receiver.estimation.allowance import Allowance
from cu_receiver.estimation.blind.conjugate import ConjugateCorrelation, Peak
from cu_receiver.estimation.tones import with_new_tones
from cu_receiver.estimation.tracking.fit import Fit, detect
from cu_receiver.estimation.tracking.independence import share_a_channel
from cu_receiver.estimation.tracking.multipath_fit import Effort
from cu_receiver.estimation.tracking.refinement import WORTHWHILE_NATS, refine
from cu_receiver.estimation.tracking.state import MAX_EMITTERS

_MAX_PASSES = 10  # from one path to a loud jammer's whole channel takes six to eight
_TRIAL_PASSES = 2  # by then a right guess has found its echoes
_CLOSE_NATS = 0.4  # about what one more pass gains for a right guess
_DECISIVE = 0.005  # of its power; no wrong guess leaves as little, so its rivals need no trial
# A wrong optimum leaves peaks of about 1% of the emitter's power; its amplifier leaves under 0.03%.
_SUSPECT_HEIGHT = 1e-3


@dataclass(frozen=True)
class Acquisition:
    allowance: Allowance
    anchor_omega: float
    """Of the frequencies that the statistics allow, the one nearest to this is preferred."""
    earlier_omegas: tuple[float, ...] = ()
    """Those of emitters that were known before. One that comes back is expected at its own."""

    def improve(self, fit: Fit, restarts: bool = True) -> tuple[Fit, bool]:
        """The best fit found, and whether it is beyond doubt.

        With `restarts`, an emitter that leaves too much behind is also sought again.
        """
        best, peaks = self._grow(self._settle(fit) if fit.heard_slots else fit)
        count = len(_suspects(best, peaks)) if restarts else 0
        each_alone = [[rank] for rank in range(count)]
        for ranks in each_alone + ([list(range(count))] if count > 1 else []):
            suspects = _suspects(best, peaks)
            # From nothing, a search would only go the way that it has just gone.
            repeats = not fit.heard_slots and len(ranks) == len(best.heard_slots)
            if not self.allowance.spent and max(ranks) < len(suspects) and not repeats:
                trial, left = self._restart(best, [suspects[rank] for rank in ranks])
                if trial.cost < best.cost - WORTHWHILE_NATS:
                    best, peaks = trial, left
        sure = not (_suspects(best, peaks) if best.heard_slots else peaks)
        return self._unaliased(best) if len(best.heard_slots) == 1 else best, sure

    def _unaliased(self, fit: Fit) -> Fit:
        aliased = partial(alternatives.with_aliased_carrier, anchor_omega=self.anchor_omega)
        return self._try_on_each(fit, aliased)

    def _grow(self, fit: Fit) -> tuple[Fit, list[Peak]]:
        """Add tones and emitters while they pay. Returns the peaks left in the residual too."""
        while True:
            known, residual = fit.detected.tones, fit.decisions.residual
            if tones := with_new_tones(fit.window, known, residual, fit.left):
                state = replace(fit.state, tones=tones)
                fit = self._refine(detect(fit.window, state, fit.starts), _MAX_PASSES)
            correlation = ConjugateCorrelation(fit.window, fit.decisions.residual)
            peaks = _without_misfit(fit, correlation.peaks(min_height=fit.least_noise))
            if len(fit.heard_slots) == MAX_EMITTERS:
                return fit, peaks
            anchors = (self.anchor_omega, *self.earlier_omegas)
            for rivals in newcomers.guesses(fit, correlation, peaks, anchors):
                if fuller := self._best_newcomer(fit, rivals):
                    # Distortion on the wrong carrier would pass for tones and further emitters.
                    fit = self._unaliased(fuller) if len(fuller.heard_slots) > 1 else fuller
                    break
            else:
                return fit, peaks

    def _best_newcomer(self, fit: Fit, rivals: Iterator[Fit]) -> Fit | None:
        # Two emitters that are about as loud can trade places wherever their channels meet, unless
        # they are first held to their sharp paths.
        sharp = bool(newcomers.doubtful_slots(fit))
        if not (best := self._best_guess(fit, rivals, sharp)):
            return None
        # Among emitters that are about as loud, a right guess may take many passes to pay.
        if best.cost > fit.cost + _CLOSE_NATS / 4 and fit.heard and not sharp:
            return None
        if sharp:
            best = self._refine(best, _MAX_PASSES, switching=False, sharp=True)
        best = detect(fit.window, best.state, best.starts)
        best = self._settle(best)
        if best.cost > fit.cost - WORTHWHILE_NATS:
            return None
        # The trial may also have mended the others, or have replaced one that was false.
        real = newcomers.real_slots(best)
        if real != best.heard_slots and (joined := _joined(best, real)):
            best = self._settle(joined)
        elif real != best.heard_slots:
            state = replace(best.state, tracks=tuple(best.state.tracks[slot] for slot in real))
            best = detect(
                fit.window, state, {new: best.starts[old] for new, old in enumerate(real)}
            )
            best = self._refine(best, _MAX_PASSES)
        return best if best.cost < fit.cost - 2 * WORTHWHILE_NATS else None

    def _best_guess(self, fit: Fit, rivals: Iterator[Fit], sharp: bool) -> Fit | None:
        """After a few passes each."""
        trials = []
        while not self.allowance.spent and (guess := next(rivals, None)):
            self.allowance.charge(guess)
            # A poor guess would fall silent, so only a good one may say when it was on the air.
            good = guess.state.tracks[-1].power > 3 * guess.left.floor
            if good:
                guess = detect(fit.window, guess.state, guess.starts)
            trials.append(self._refine(guess, _TRIAL_PASSES, good, sharp))
            if trials[-1].left.mean < guess.state.tracks[-1].power * _DECISIVE:
                break
        if not trials:
            return None
        best, *others = sorted(trials, key=lambda trial: trial.cost)

        # A cross peak's guess starts out as well as an own peak's or better, and then stalls with
        # the beat of two paths rectified into many.
        def margin(trial: Fit) -> float:
            return _CLOSE_NATS * (4 if _path_count(trial) < _path_count(best) else 1)

        close = [trial for trial in others if trial.cost < best.cost + margin(trial)]
        if close and (sharp or best.cost < fit.cost + _CLOSE_NATS):
            pair = (self._refine(t, _TRIAL_PASSES + 1, False, sharp) for t in (best, close[0]))
            best = min(pair, key=lambda trial: trial.cost + WORTHWHILE_NATS * _path_count(trial))
        return best

    def _settle(self, fit: Fit) -> Fit:
        fit = self._refine(fit, _MAX_PASSES)
        fit = self._try_on_each(fit, alternatives.with_other_levels)
        fit = self._try_on_each(fit, alternatives.with_smooth_band)
        fit = self._try_on_each(fit, alternatives.with_comb_as_two_paths)
        fit = self._try_on_each(fit, alternatives.with_echoes_for_scatter, sharp=True)
        fit = self._try_on_each(fit, alternatives.with_signs_from_squares)
        fit = self._try_loops(fit)
        fit = self._try_on_each(fit, alternatives.with_snapshot_followed)
        fit = self._try_on_each(fit, alternatives.without_scatter)
        # Four levels may have won only because they absorbed the errors of a poor first channel.
        return self._try_on_each(fit, alternatives.with_two_levels)

    def _try_loops(self, fit: Fit) -> Fit:
        followed = self._try_on_each(fit, alternatives.with_followed_signs)
        if followed is fit:
            return fit
        # The loop may have slipped itself, which the new paths show.
        by_paths = partial(alternatives.with_followed_signs, signs_from_paths=True)
        followed = self._try_on_each(followed, by_paths)
        return self._try_on_each(followed, alternatives.with_echoes_for_scatter, sharp=True)

    def _try_on_each(
        self, fit: Fit, alternative: Callable[[Fit, int], Fit | None], sharp: bool = False
    ) -> Fit:
        """The loudest emitter first, since its errors show in the others.

        A `sharp` trial is held to its paths until they stop gaining.
        """
        for slot in fit.loudest_first:
            if (
                slot in fit.heard_slots
                and not self.allowance.spent
                and (trial := alternative(fit, slot))
            ):
                self.allowance.charge(trial)
                if sharp:
                    trial = self._refine(trial, _MAX_PASSES, switching=False, sharp=True)
                trial = refine(
                    trial, self.allowance, _TRIAL_PASSES + 1, switching=False, rival_cost=fit.cost
                )
                if trial.cost + _margin(trial, fit, slot) < fit.cost:
                    fit = self._refine(trial, _MAX_PASSES)
        return fit

    def _restart(self, fit: Fit, dropped: list[int]) -> tuple[Fit, list[Peak]]:
        """Find these emitters anew, with the others' channels kept."""
        kept = tuple(fit.state.tracks[slot] for slot in fit.heard_slots if slot not in dropped)
        state = replace(fit.state, tracks=kept, noise_power=0.0)
        return self._grow(detect(fit.window, state, switching=False))

    def _refine(self, fit: Fit, passes: int, switching: bool = True, sharp: bool = False) -> Fit:
        effort = Effort.SHARP if sharp else Effort.THOROUGH
        return refine(fit, self.allowance, passes, effort, switching)


def _margin(trial: Fit, fit: Fit, slot: int) -> float:
    """By how much another reading of an emitter must be cheaper."""
    # More levels always take up some of another emitter, which is not yet a reason.
    margin = (WORTHWHILE_NATS + max(0.0, trial.bit_nats - fit.bit_nats)) / 2
    # Scatter that inverts a patch costs next to nothing, while real scatter would gain much.
    before, after = (each.state.tracks[slot].channel for each in (fit, trial))
    return margin + _CLOSE_NATS * (after.diffuse and not before.diffuse)


def _path_count(trial: Fit) -> int:
    """How many the newcomer has, where more than two or any scatter count as three."""
    channel = trial.state.tracks[-1].channel
    return 3 if channel.diffuse else min(3, max(2, len(channel.paths.omega)))


def _joined(fit: Fit, real: list[int]) -> Fit | None:
    """With a false emitter read as the finer levels of the one whose channel it shares."""
    for weak in set(fit.heard_slots) - set(real):
        for loud in real:
            if share_a_channel(fit, loud, weak):
                return alternatives.with_levels_joined(fit, loud, weak)
    return None


def _without_misfit(fit: Fit, peaks: list[Peak]) -> list[Peak]:
    """An emitter in scatter leaves faint peaks all over its own Doppler spread.

    Under a lone emitter, one of them may yet be the UAV's.
    """
    for track in fit.heard if len(fit.heard) > 1 else ():
        if (scatter := track.channel.scatter) and track.channel.diffuse:
            centre, reach = np.array(2 * scatter.mean_omega), 4 * scatter.spread_omega
            peaks = [
                peak
                for peak in peaks
                if peak.height > _SUSPECT_HEIGHT * track.power
                or not newcomers.meets(centre, peak, fit.window, reach)
            ]
    return peaks


def _suspects(fit: Fit, peaks: list[Peak]) -> list[int]:
    """The emitters whose own errors could have left these peaks, the weakest first."""
    suspects: list[int] = []
    for slot in fit.loudest_first:
        track = fit.state.tracks[slot]
        if any(peak.height > _SUSPECT_HEIGHT * track.power for peak in peaks):
            suspects.insert(0, slot)
        else:
            peaks = newcomers.unexplained(peaks, [track], fit.window)
    return suspects
