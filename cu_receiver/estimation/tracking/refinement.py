"""Refinement by decisions: fit the model to the decisions, detect with it, and repeat."""

import math
from dataclasses import replace

import numpy as np

from cu_receiver.detection.bands import NARROW_SUBCARRIERS
from cu_receiver.estimation.allowance import Allowance
from cu_receiver.estimation.tones import fit_tone, least_tone_power
from cu_receiver.estimation.tracking.band_edge import edge_subcarriers
from cu_receiver.estimation.tracking.fit import MIN_SAMPLES, Fit, detect
from cu_receiver.estimation.tracking.image import image_step
from cu_receiver.estimation.tracking.least_squares import least_squares, pilots_of
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.multipath_fit import Effort, fit_multipath
from cu_receiver.estimation.tracking.state import ChannelState, Track
from cu_receiver.estimation.tracking.transmitter_fit import fit_transmitter
from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, larger, load, smaller, splat, store, total
from cu_receiver.model.grid import MARGIN
from cu_receiver.support.arrays import Array, Floats
from cu_receiver.waveform import Waveform

WORTHWHILE_NATS = 0.04
"""A change that saves less in each sample, which is 0.17 dB of noise, changes few decisions."""

TRACKING_PASSES = 6
"""Scatter 6 dB under a jammer that is 20 dB up is cancelled in five."""

_PULSE_REACH_SAMPLES = 10  # how far a pulse's tails may reach past the delays within the prefix
_NEGLIGIBLE_BER = 3e-4  # every code rate corrects far more
_DECIDED_ENERGY = 0.7  # of soft symbols; BPSK has more at any SNR that it can be found at
_PASS_GAIN = 10.0  # about the most that a pass takes the residual down by
_MAX_FORESEEN_FALL = 4.0  # to a tolerable residual, from one 11 dB under the weakest emitter
_MAX_GAIN_GROWTH = 1.5  # of a later pass's gain over this one's
_HARMLESS_RESIDUAL = 0.3  # of an emitter's power; with more, over 0.5% of its decisions are wrong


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
        state, change = _refit(fit, effort, reachable)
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
        state, change = _refit(fit, Effort.ROUTINE if routine else effort, fit.left.floor)
        if _is_negligible(change, fit) and _is_decided(fit):
            return replace(fit, state=state)
        before, fit = fit, detect(fit.window, state, fit.starts, switching, fit)
        allowance.charge(fit)
        if allowance.spent or _is_hopeless(before, fit, max_passes - done - 1, rival_cost):
            break
        if done and (_stalled(before, fit) or fit.left.mean < fit.harmless_power):
            break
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


def tap_reach(waveform: Waveform) -> int:
    """How many samples from an emitter's timing its taps may lie."""
    return waveform.prefix + _PULSE_REACH_SAMPLES


def lags_to_fit(window: Window, track: Track, effort: Effort) -> Array:
    """Those that are occupied, their neighbours and those that are expected, or else all."""
    channel = track.channel
    centre = round(channel.paths.mean_lag)
    reach = tap_reach(window.waveform)
    own = channel.taps.lags.tolist()
    bound = MARGIN // 2 * window.period  # no track may leave the grid
    lags = set(range(max(centre - reach, 1 - bound), min(centre + reach + 1, bound)))
    if not effort.searching:
        near = 1 if channel.paths.rigid or effort is Effort.LIGHT else 2
        beside = {lag + step for lag in own for step in range(-near, near + 1)}
        lags &= beside.union(track.expected_lags)
    return np.array(sorted(lags.union(own)))


def _refit(fit: Fit, effort: Effort, noise_power: float) -> tuple[ChannelState, float]:
    """Everything fitted to the present decisions, and about how much power that changes."""
    window, state, residual = fit.window, fit.state, fit.decisions.residual
    if window.trusted_samples < MIN_SAMPLES:
        return state, 0.0
    tracks, change = list(state.tracks), 0.0
    loudest = max((track.power for track in fit.heard), default=0.0)
    for slot in fit.loudest_first:
        # One that was decided under a much louder emitter's error waits for the next pass.
        if tracks[slot].power > min(change / _HARMLESS_RESIDUAL, _HARMLESS_RESIDUAL * loudest):
            tracks[slot], moved = _refit_track(fit, slot, effort, noise_power)
            change += moved
    tones = []
    for tone in state.tones:
        if tone.scatter or effort is not Effort.LIGHT:
            old = _to_fit(tone, effort)
            new = fit_tone(window, old, residual, fit.left)
            moved = _change(old, new, fit.left.weights)
            # Keeping a tone that has hardly moved spares cancelling it again.
            if effort.searching or moved > least_tone_power(window, noise_power) / 10:
                tone, change = new, change + moved
        tones.append(tone)
    tones = [tone for tone in tones if tone.power > least_tone_power(window, noise_power) / 2]
    image = state.image
    if effort is Effort.THOROUGH and fit.heard_slots:
        step, moved = image_step(fit.samples, residual, fit.left.weights)
        # With no carrier offset a transmitter's image is the same thing, and takes a step too.
        image += step / (2 if any(track.distortion for track in tracks) else 1)
        change += moved
    return ChannelState(tuple(tracks), tuple(tones), image, state.noise_power), change


def _refit_track(fit: Fit, slot: int, effort: Effort, noise_power: float) -> tuple[Track, float]:
    window, track, left = fit.window, fit.state.tracks[slot], fit.left
    symbols, weights = fit.decisions.symbols_of(slot), np.empty(window.width, np.float32)
    energy, weight = _weigh_pilots(
        symbols, fit.decisions.active[slot], window.trusted_weights, left.by_column, left.weights,
        _HARMLESS_RESIDUAL * track.power, weights,
    )  # fmt: skip
    energy /= len(window.waveform.used)
    if energy * window.period < MIN_SAMPLES / 2:
        return track, 0.0
    old, change = _to_fit(track.channel, effort), 0.0
    # Inverted decisions at the band's edge would be fitted as well as right ones. Left out of the
    # pilots, the response there is measured by the neighbours' side lobes.
    edge_may_slip = effort is Effort.ROUTINE and (track.id is None or not old.paths.rigid)
    erased = edge_subcarriers(window.waveform, old.taps.carrier) if edge_may_slip else ()
    pilots = pilots_of(window, symbols, erased)
    if effort is Effort.THOROUGH:
        track, change = fit_transmitter(fit, slot, pilots, weights)
    raw = least_squares(
        window, old.taps, lags_to_fit(window, track, effort), pilots, energy / weight,
        fit.decisions.residual, left.by_column, weights, erased=erased,
    )  # fmt: skip
    channel = fit_multipath(old, raw, noise_power, effort, quiet=fit.as_expected)
    return replace(track, channel=channel), change + _change(old, channel, weights)


@lean_kernel
def _weigh_pilots(
    symbols: Floats, active: Floats, trusted: Floats, residual: Floats, believed: Floats,
    harmless: float, weights: Floats,
) -> tuple[float, float]:  # fmt: skip
    """A burst that is harmless to this emitter costs no weight. Returns the energy and weight."""
    energy = weight = splat(0)
    for column in range(0, len(weights), LANES):
        tolerated = smaller(1, harmless / load(residual, (column,))) * load(trusted, (column,))
        share = larger(load(believed, (column,)), tolerated) * load(active, (column,))
        store(weights, (column,), share)
        weight += share
    for rail in range(len(symbols)):
        for carrier in range(symbols.shape[1]):
            for column in range(0, len(weights), LANES):
                symbol = load(symbols, (rail, carrier, column))
                energy += symbol * symbol * load(weights, (column,))
    return float(total(energy)), float(total(weight))


def _to_fit(channel: Multipath, effort: Effort) -> Multipath:
    return channel.on_finest_knots() if effort.searching else channel


def _change(old: Multipath, new: Multipath, weights: Floats) -> float:
    """The mean power of the difference between two channels. `weights` are by column."""
    knots = new.taps.knots
    summed = new.taps.distance(old.taps, knots.means(weights))
    return summed * knots.stride / (knots.width * knots.segments)
