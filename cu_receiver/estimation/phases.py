"""What the estimator does with a window in each of its phases, before any search."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

from cu_receiver.estimation.changes import LEAP, first_change, sudden_change
from cu_receiver.estimation.schedule import prediction_misses
from cu_receiver.estimation.tracking.bootstrap import bootstrap, with_one_followed
from cu_receiver.estimation.tracking.fit import Fit, detect
from cu_receiver.estimation.tracking.multipath import KNOT_LOSS
from cu_receiver.estimation.tracking.refinement import TRACKING_PASSES, converge, finished
from cu_receiver.estimation.tracking.state import ChannelState
from cu_receiver.estimation.window import Window

_MIN_SINR_TO_KEEP = 3.0  # 5 dB; a channel that fits noise by chance reaches about 3 dB
_DOUBTFUL_MISS = 0.15  # of the power; from here on, refinement may leave a patch inverted
_INVERTING_MISS = 0.5  # of the power; such a prediction is wrong by over 90 degrees in every fade
_SLIPPED_SHARE = 0.15  # of its power becomes scatter if 4% of an emitter's blocks are inverted


class Phase(Enum):
    SEARCHING = auto()
    """No emitter is known."""
    ACQUIRING = auto()
    """The air has just changed, and what is known may no longer hold."""
    TRACKING = auto()
    COASTING = auto()
    """The known emitters are silent, and are only predicted."""


class Prior(NamedTuple):
    """What earlier windows have left for this one."""

    state: ChannelState
    last_fit: Fit | None
    residual_level: float


class Attempt(NamedTuple):
    fit: Fit
    miss: float = 0.0
    """How far off the prediction was."""
    change: int | None = None
    """One that is known already, and was not worth refining across."""
    fitted: bool = True
    searched: bool = False
    sure: bool = True
    """The search left nothing that looks like an emitter."""

    def finished(self) -> "Attempt":
        return self._replace(fit=finished(self.fit))


def residual_level(fit: Fit) -> float:
    """The residual's typical power, as far as it matters."""
    return max(fit.foreseen_power, fit.tolerable_power)


def searching(window: Window, prior: Prior) -> Attempt:
    """Measure the noise, and follow any tones."""
    return Attempt(converge(detect(window, prior.state.predicted(window)), 2))


def coasting(window: Window, prior: Prior) -> Attempt:
    """Listen for the silent emitters where they are predicted."""
    fit = detect(window, prior.state.predicted(window))
    return Attempt(converge(fit, TRACKING_PASSES if fit.heard_slots else 2))


def tracking(
    window: Window, prior: Prior, may_skip_fit: bool, may_hand_on: bool,
    may_cut_at: Callable[[int, Window], bool],
) -> Attempt:  # fmt: skip
    """Detect with the predicted channel, and refine it."""
    predicted = prior.state.predicted(window, KNOT_LOSS * prior.residual_level)
    first, followed = bootstrap(window, predicted, prior.last_fit)
    state = first.state
    if first.as_expected and state.rigid and may_skip_fit:
        return Attempt(first, fitted=False)
    if (change := sudden_change(first)) and may_cut_at(change, window):
        return Attempt(first, change=change)
    fit = converge(first, TRACKING_PASSES, may_hand_on=may_hand_on and not state.rigid)
    if not state.rigid and (_has_risen(fit, prior) or any(_more_scattered(fit, prior))):
        if _fell_silent(fit) and (change := first_change(fit)) and may_cut_at(change, window):
            return Attempt(fit, change=change)
        fit = finished(fit)
        if followed:  # a loop may slip where a prediction holds
            rival = converge(detect(window, predicted), TRACKING_PASSES, fit.cost)
            if rival.cost < fit.cost:
                fit, state, followed = rival, predicted, set()
    elif fit.decisions is first.decisions and not fit.pending_power:
        return Attempt(fit)
    return _following_the_doubtful(fit, state, followed, prior)


def _following_the_doubtful(
    fit: Fit, first: ChannelState, followed: set[int], prior: Prior
) -> Attempt:
    """A loop may hold where the `first` state was wrong. Some slots were `followed` for that.

    They had the weaker emitters for noise and the paths for a guide. A burst shows a slip.
    """
    misses, risen = prediction_misses(first, fit), _has_risen(fit, prior)
    if followed and fit.has_harmful_bursts:
        fit = finished(fit)  # which may yet clear them
    for slot in () if first.rigid else fit.loudest_first:
        mispredicted = risen or misses[slot] > _DOUBTFUL_MISS
        doubtful = fit.has_harmful_bursts if slot in followed else mispredicted
        if not (doubtful or _more_scattered(fit, prior)[slot]):
            continue
        fit = finished(fit)
        if rival := with_one_followed(fit, slot, prior.last_fit):
            fit = min(fit, converge(rival, TRACKING_PASSES, fit.cost), key=lambda each: each.cost)
            misses = prediction_misses(first, fit)
    return Attempt(fit, miss=max(misses, default=0.0))


def acquiring(window: Window, prior: Prior, power_step: float) -> Fit:
    """Whatever still holds, as it was or after this step of the radio's gain."""
    predicted = prior.state.predicted(window)
    fit, _ = bootstrap(window, predicted, prior.last_fit)
    if predicted.tracks and power_step:
        fit = min(fit, detect(window, predicted.amplified(power_step)), key=lambda fit: fit.cost)
    return converge(fit, TRACKING_PASSES // 2)


def without_stale_tracks(fit: Fit) -> Fit:
    """A search would only bend a track that no longer holds towards the samples."""
    sound = tuple(track for track in fit.heard if track.power > _MIN_SINR_TO_KEEP * fit.left.mean)
    if len(sound) == len(fit.heard):
        return fit
    return detect(fit.window, replace(fit.state, tracks=sound, noise_power=0.0))


def may_be_inverted(attempt: Attempt) -> bool:
    """Bursts in the residual, and no prediction or dominant path to keep the signs through them."""
    fit = attempt.fit
    if attempt.miss > _INVERTING_MISS:
        return fit.left.has_bursts
    return any(fit.sign_risks(slot).any() for slot in fit.heard_slots)


def _fell_silent(fit: Fit) -> bool:
    """An emitter is missing from a tenth of the window. A slip leaves it on the air."""
    return bool(fit.heard_samples.min() < 0.9 * fit.window.trusted_samples)


def _has_risen(fit: Fit, prior: Prior) -> bool:
    return fit.foreseen_power > max(LEAP * prior.residual_level, fit.tolerable_power)


def _more_scattered(fit: Fit, prior: Prior) -> list[bool]:
    """For each slot. A slip that is not left in the residual is fitted as much more scatter."""
    before = (track.channel for track in prior.state.tracks)
    usual = (channel.unsteady_share if channel.diffuse else 0.0 for channel in before)
    return [
        now.channel.scattered_share > share + _SLIPPED_SHARE
        for now, share in zip(fit.state.tracks, usual, strict=True)
    ]
