"""Refinement by decisions: fit the model to the decisions, detect with it, and repeat."""

import math
from dataclasses import replace

from cu_receiver.detection.bands import NARROW_SUBCARRIERS
from cu_receiver.estimation.allowance import Allowance
from cu_receiver.estimation.tracking.fit import Fit, detect
from cu_receiver.estimation.tracking.multipath_fit import Effort
from cu_receiver.estimation.tracking.refit import refit
from cu_receiver.estimation.tracking.state import ChannelState

WORTHWHILE_NATS = 0.04
"""A change that saves less in each sample, which is 0.17 dB of noise, changes few decisions."""

TRACKING_PASSES = 6
"""Scatter 6 dB under a jammer that is 20 dB up is cancelled in five."""

_NEGLIGIBLE_BER = 1.5e-4  # every code rate corrects far more
_DECIDED_ENERGY = 0.7  # of soft symbols; BPSK has more at any SNR that it can be found at
_PASS_GAIN = 10.0  # about the most that a pass takes the residual down by
_MAX_FORESEEN_FALL = 4.0  # to a tolerable residual, from one 11 dB under the weakest emitter
# At a window's ends, where a long response is extrapolated, passes can feed on their own errors.
_DIVERGING = 1.25  # of the last pass's residual
_MAX_GAIN_GROWTH = 1.5  # of a later pass's gain over this one's


def converge(
    fit: Fit, max_passes: int, rival_cost: float = math.inf, may_hand_on: bool = False,
    effort: Effort = Effort.ROUTINE,
) -> Fit:  # fmt: skip
    """Passes for as long as they save bits, and can beat a rival of this cost.

    The first has this `effort`, and a routine one always fits the channel. With `may_hand_on`, a
    detection that is sure to leave a tolerable residual is left for `finished`.
    """
    fit = fit.as_detected()
    for done in range(max_passes):
        reachable = min(max(fit.expected_noise, fit.left.floor / _PASS_GAIN), fit.left.floor)
        enough = _is_enough(fit, reachable)
        if enough and effort is Effort.LIGHT:
            break
        state, change = refit(fit, effort, reachable)
        if enough or _is_negligible(change, fit):
            return replace(fit, state=state)
        if may_hand_on and _will_be_tolerable(change, fit):
            return fit.with_pending(state, change)
        before, fit, effort = fit, _detected_again(fit, state), Effort.LIGHT
        if _has_converged(before, fit, change):
            break
        if _is_hopeless(before, fit, max_passes - done - 1, rival_cost):
            break
    return fit


def finished(fit: Fit) -> Fit:
    """With the detection that `converge` has handed on, and any passes that still save bits."""
    if not fit.pending_power:
        return fit
    after = _detected_again(fit, replace(fit.state, noise_power=fit.left.floor))
    if _has_converged(fit.as_detected(), after, fit.pending_power):
        return after
    return converge(after, TRACKING_PASSES - 1, effort=Effort.LIGHT)


def refine(
    fit: Fit, allowance: Allowance, max_passes: int, effort: Effort = Effort.THOROUGH,
    switching: bool = True, rival_cost: float = math.inf,
) -> Fit:  # fmt: skip
    """A search's passes, for as long as they gain. Every other thorough one is only routine."""
    fit = fit.as_detected()
    for done in range(max_passes):
        routine = effort is Effort.THOROUGH and done % 2
        state, change = refit(fit, Effort.ROUTINE if routine else effort, fit.left.floor)
        if _is_negligible(change, fit) and _is_decided(fit):
            return replace(fit, state=state)
        before, fit = fit, detect(fit.window, state, fit.starts, switching, fit)
        allowance.charge(fit)
        if done and fit.left.mean > _DIVERGING * before.left.mean:
            return before
        if allowance.spent or _is_hopeless(before, fit, max_passes - done - 1, rival_cost):
            break
        if done and (_stalled(before, fit) or fit.left.mean < fit.harmless_power):
            break
        del before  # a fit of wide scatter holds 25 MB
    return fit


def _detected_again(fit: Fit, state: ChannelState) -> Fit:
    again = detect(fit.window, state, fit.starts, earlier=fit, undecided_power=fit.undecided_power)
    return replace(again, expected_noise=fit.expected_noise)


def _has_converged(before: Fit, after: Fit, change_power: float) -> bool:
    """After a step as small as the noise, the next would be lost in it."""
    noise_power = min(after.left.floor, 2 * after.expected_noise)
    return change_power < 1.5 * noise_power or _stalled(before, after)


def _will_be_tolerable(change_power: float, fit: Fit) -> bool:
    """The change tells what it will take out only if nearly all of the decisions were right."""
    left, tolerable = fit.left, fit.tolerable_power
    all_heard = fit.heard_throughout and len(fit.heard) == len(fit.state.tracks)
    near = left.typical < _MAX_FORESEEN_FALL * tolerable
    return all_heard and near and left.mean - change_power < tolerable


def _is_enough(fit: Fit, reachable_power: float) -> bool:
    """Whether to leave the residual as it is. In fading, errors go in proportion to its power."""
    if fit.left.typical > fit.tolerable_power:
        return False
    # A stuck symbol hardly raises a wide block's residual, so its soft values show fewer errors.
    wider = max(1.0, fit.window.waveform.subcarriers / NARROW_SUBCARRIERS)
    return wider * fit.worst_ber * (1 - reachable_power / fit.left.mean) < _NEGLIGIBLE_BER


def _is_negligible(change_power: float, fit: Fit) -> bool:
    return change_power < max(WORTHWHILE_NATS * fit.left.mean, fit.harmless_power / 8)


def _stalled(before: Fit, after: Fit) -> bool:
    fall = math.log(before.left.mean / after.left.mean) / 2
    return max(before.cost - after.cost, fall) < WORTHWHILE_NATS


def _is_hopeless(before: Fit, after: Fit, passes_left: int, rival_cost: float) -> bool:
    """A pass seldom gains more than the one before it."""
    return after.cost - _MAX_GAIN_GROWTH * passes_left * (before.cost - after.cost) > rival_cost


def _is_decided(fit: Fit) -> bool:
    """Dense constellations harden slowly, and go on doing so under the same channel."""
    return all(fit.symbol_energy(slot) >= _DECIDED_ENERGY for slot in fit.heard_slots)
