"""One step of refinement: every channel, transmitter and tone, fitted to the decisions."""

from dataclasses import replace

import numpy as np

from cu_receiver.estimation.tones import fit_tone, least_tone_power, residual_for
from cu_receiver.estimation.tracking.band_edge import edge_subcarriers
from cu_receiver.estimation.tracking.fit import MIN_SAMPLES, Fit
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

_PULSE_REACH_SAMPLES = 10  # how far a pulse's tails may reach past the delays within the prefix
_HARMLESS_RESIDUAL = 0.3  # of an emitter's power; with more, over 0.5% of its decisions are wrong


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


def refit(fit: Fit, effort: Effort, noise_power: float) -> tuple[ChannelState, float]:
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
    tones, moved = _refit_tones(fit, effort, least_tone_power(window, noise_power))
    image, change = state.image, change + moved
    if effort is Effort.THOROUGH and fit.heard_slots:
        step, moved = image_step(fit.samples, residual, fit.left.weights)
        # With no carrier offset a transmitter's image is the same thing, and takes a step too.
        image += step / (2 if any(track.distortion for track in tracks) else 1)
        change += moved
    return ChannelState(tuple(tracks), tones, image, state.noise_power), change


def _refit_tones(
    fit: Fit, effort: Effort, least_power: float
) -> tuple[tuple[Multipath, ...], float]:
    """The strongest first, since its error would swamp a weak neighbour's fit."""
    window, residual, change = fit.window, fit.decisions.residual, 0.0
    tones = sorted(fit.state.tones, key=lambda tone: -tone.power)
    for index, tone in enumerate(tones):
        if tone.scatter or effort is not Effort.LIGHT:
            old = _to_fit(tone, effort)
            new = fit_tone(window, old, tones[:index] + tones[index + 1 :], residual, fit.left)
            moved = _change(old, new, fit.left.weights)
            # Keeping a tone that has hardly moved spares cancelling it again.
            if effort.searching or moved > least_power / 10:
                tones[index], change = new, change + moved
                residual = residual_for(tones[index + 1 :], window, residual, old, new)
    return tuple(tone for tone in tones if tone.power > least_power / 2), change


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
