"""Other readings of one emitter that refinement cannot reach by small steps.

Each returns a fit to try, or None where there is no reason to doubt the present one.
"""

import math
from dataclasses import replace

import numpy as np

from cu_receiver.estimation.blind.aliases import MAX_ALIAS_OMEGA, alias_subcarriers
from cu_receiver.estimation.blind.follower import flattest_column, follow
from cu_receiver.estimation.blind.snapshot import snapshot
from cu_receiver.estimation.blind.squaring import follow_by_squares, suits_squares
from cu_receiver.estimation.tracking.band_edge import edge_subcarriers
from cu_receiver.estimation.tracking.band_turns import with_bands_turned_back
from cu_receiver.estimation.tracking.bootstrap import MIN_SINR_TO_FOLLOW
from cu_receiver.estimation.tracking.fit import Fit, detect
from cu_receiver.estimation.tracking.multipath import KNOT_LOSS, Multipath
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.tracking.refit import tap_reach
from cu_receiver.estimation.tracking.state import Track
from cu_receiver.estimation.tracking.subcarrier_fit import fit_to_subcarriers
from cu_receiver.estimation.tracking.transmitter_fit import distortion_by_carrier
from cu_receiver.estimation.window import Window
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.support.arrays import Floats
from cu_receiver.waveform import Modulation

_MIN_PATCH_SHARE = 0.005  # of the symbols; a loop is unsure of about half as many in fades
_MIN_BLURRED_SHARE = 0.03  # of the power, which inverting under 1% of the symbols gives
_MIN_BLURRED_SINR = 30.0  # 15 dB; a fit that leaves more has gone wrong in more than its signs
_MAX_TURNED_SINR = 100.0  # 20 dB; a turned part of the band leaves more in the blocks' edges
_MAX_LOOP_RAD = 0.2  # of the scatter's spread, in a block
_MAX_SNAPSHOT_RAD = 0.12  # of the whole channel's, which then holds still for a few blocks
_AT_ANCHOR_OMEGA = 2e-3  # 200 Hz at 625 kS/s; an alias falls so near by chance once in 100
_MIN_GAIN = 0.002  # of the residual; a transmitter's terms take a quarter of this by chance
_FOUR_LEVELS = {Modulation.BPSK: Modulation.PAM4, Modulation.QPSK: Modulation.QAM16}
_TWO_LEVELS = {four: two for two, four in _FOUR_LEVELS.items()}


def with_other_levels(fit: Fit, slot: int) -> Fit | None:
    """Four levels for two, or two for four."""
    return with_two_levels(fit, slot) or _with_four_levels(fit, slot)


def with_two_levels(fit: Fit, slot: int) -> Fit | None:
    """A two-level signal that is read as four uses only the outer levels, or only the inner."""
    track = fit.state.tracks[slot]
    if track.modulation not in _TWO_LEVELS or 0.7 < (energy := fit.symbol_energy(slot)) < 1.2:
        return None
    channel = track.channel.scaled(math.sqrt(energy))
    return _replaced(fit, slot, Track(channel, _TWO_LEVELS[track.modulation], id=track.id))


def _with_four_levels(fit: Fit, slot: int) -> Fit | None:
    """A four-level signal that is read as two leaves a quarter of that power, on its own rails."""
    track, decisions, used = fit.state.tracks[slot], fit.decisions, fit.window.waveform.used
    if track.modulation not in _FOUR_LEVELS:
        return None
    along = fit.noise.profile[decisions.rails.first[slot], used].mean()
    if fit.left.typical < track.power / 8 or (track.modulation is Modulation.BPSK and along < 1.15):
        return None
    channel = track.channel.scaled(math.sqrt(5) / 2)
    return _replaced(fit, slot, Track(channel, _FOUR_LEVELS[track.modulation], id=track.id))


def with_levels_joined(fit: Fit, loud: int, weak: int) -> Fit | None:
    """Four levels are also two emitters of two, with one channel and the second 6 dB down."""
    track, other = fit.state.tracks[loud], fit.state.tracks[weak]
    if track.modulation not in _FOUR_LEVELS or not 2 < track.power / other.power < 8:
        return None
    joined = Track(track.channel.scaled(math.sqrt(5) / 2), _FOUR_LEVELS[track.modulation])
    rest = [fit.state.tracks[slot] for slot in fit.heard_slots if slot not in (loud, weak)]
    state = replace(fit.state, tracks=(*rest, replace(joined, id=track.id)))
    return detect(fit.window, state, switching=False)


def with_smooth_band(fit: Fit, slot: int) -> Fit | None:
    """With the symbols turned in part of the band, a long response still explains the bodies."""
    window, track = fit.window, fit.state.tracks[slot]
    size, ways = window.waveform.subcarriers, 2 * CONSTELLATIONS[track.modulation].rails
    paths = with_bands_turned_back(track.paths, size, ways, tap_reach(window.waveform))
    if paths is None:
        return None
    channel = Multipath.of(paths, window, fit.left.floor)
    return _replaced(fit, slot, Track(channel, track.modulation, id=track.id))


def without_scatter(fit: Fit, slot: int) -> Fit | None:
    """False scatter can hold a few wrong blocks in place, which then stand out of the residual."""
    track = fit.state.tracks[slot]
    uneven = fit.left.has_bursts and fit.left.mean > fit.harmless_power / 2
    weak = track.channel.scatter and track.channel.scattered_share < 0.1
    if not (uneven and weak) or _has_sure_signs(track):
        return None
    return _replaced(fit, slot, _unscattered(fit, track))


def with_echoes_for_scatter(fit: Fit, slot: int) -> Fit | None:
    """Inverted patches blur three or more paths of like power, which then pass for scatter.

    That scatter holds the patches in place. Without it, they shrink as the paths are found.
    """
    track = fit.state.tracks[slot]
    blurred = len(track.paths.omega) > 2 and track.channel.scattered_share > _MIN_BLURRED_SHARE
    clear = track.power > _MIN_BLURRED_SINR * fit.left.floor
    if not (blurred and clear) or track.channel.has_dominant_path:
        return None
    return _replaced(fit, slot, _unscattered(fit, track))


def with_comb_as_two_paths(fit: Fit, slot: int) -> Fit | None:
    """Symbols that turn over at each half of two paths' beat leave a comb of paths about them.

    With the paths' gains A and B, the square wave's first harmonics give the comb's middle tooth as
    2 (A + B) / pi, and its two neighbours as 2 (A - B / 3) / pi and 2 (B - A / 3) / pi, once the
    wave's phase is taken out.
    """
    track = fit.state.tracks[slot]
    paths = track.paths
    if len(paths.omega) < 4:
        return None
    middle, one, other = np.argsort(-paths.power)[:3]
    spacing, opposite = paths.omega[[one, other]] - paths.omega[middle]
    if abs(spacing + opposite) > min(1 / paths.half_samples, abs(spacing) / 10):
        return None
    # Referred to the time of arrival, a delay turns every tooth alike.
    teeth = paths.taps[0] * np.exp(1j * np.outer(paths.omega, paths.lags))
    turns = np.exp(1j * np.linspace(0, math.tau, 64, endpoint=False))[:, None]
    misfit = teeth[one] / turns + teeth[other] * turns - 2 / 3 * teeth[middle]
    turn = turns[np.linalg.norm(misfit, axis=1).argmin(), 0]
    half_apart = 3 / 8 * (teeth[one] / turn - teeth[other] * turn)
    signs = np.array([[1], [-1]])
    omega = paths.omega[middle] + signs[:, 0] * spacing / 2
    taps = math.pi / 2 * (teeth[middle] / 2 + signs * half_apart) * np.sqrt(turn) ** signs
    taps *= np.exp(-1j * np.outer(omega, paths.lags))
    pair = Paths.steady(paths.centre_sample, paths.half_samples, omega, paths.lags, taps)
    channel = Multipath.of(pair, fit.window, fit.left.floor)
    return _replaced(fit, slot, Track(channel, track.modulation, id=track.id))


def with_followed_signs(fit: Fit, slot: int, signs_from_paths: bool = False) -> Fit | None:
    """Inverted patches show as scatter or as false paths, and a tracking loop disagrees there.

    `signs_from_paths` believes the paths, which is safe once a loop's symbols have been fitted. So
    is a dominant path that has held since an earlier window.
    """
    window, track = fit.window, fit.state.tracks[slot]
    channel, weights = track.channel, window.trusted * fit.decisions.active[slot]
    scattered = channel.scatter if fit.left.has_bursts else channel.diffuse
    outruns = channel.diffuse and channel.has_dominant_path and _is_too_fast(channel, window)
    simple = len(channel.paths.omega) <= 2 and (outruns or not scattered)
    if simple or track.power < MIN_SINR_TO_FOLLOW * fit.left.floor or _has_sure_signs(track):
        return None
    signs_from_paths |= track.id is not None and channel.diffuse and channel.has_dominant_path
    known = channel.frozen_at(window, flattest_column(window, channel.taps, weights))
    guide = channel if signs_from_paths else None
    return _followed_from(known, fit, slot, fit.residual_with([slot]), guide)


def with_snapshot_followed(fit: Fit, slot: int) -> Fit | None:
    """Where echoes outweigh the path that was guessed, subcarriers stay turned and leave much.

    A loop would start from the same error, so it gets a start that owes nothing to the decisions.
    """
    window, track = fit.window, fit.state.tracks[slot]
    constellation, sinr = CONSTELLATIONS[track.modulation], track.power / fit.left.floor
    # Turned subcarriers leave a little false scatter, which is very wide.
    channel = track.channel if track.channel.diffuse else replace(track.channel, scatter=None)
    slow = channel.spread_omega * window.period < _MAX_SNAPSHOT_RAD
    if constellation.levels > 2 or _has_sure_signs(track):
        return None
    if not slow or not MIN_SINR_TO_FOLLOW < sinr < _MAX_TURNED_SINR:
        return None
    samples, weights = fit.residual_with([slot]), window.trusted * fit.decisions.active[slot]
    known = snapshot(window, samples, track.channel.taps, 2 * constellation.rails, weights)
    return _followed_from(known, fit, slot, samples, None)


def _followed_from(
    known: Paths, fit: Fit, slot: int, samples: Floats, guide: Multipath | None
) -> Fit | None:
    """With the emitter in these `samples` fitted to a loop's symbols. None if they are the same."""
    window, track = fit.window, fit.state.tracks[slot]
    unscattered, weights = _unscattered(fit, track), window.trusted * fit.decisions.active[slot]
    usual = replace(track.channel.taps, carrier=unscattered.channel.taps.carrier)
    followed = follow(window, samples, usual, known, CONSTELLATIONS[track.modulation], weights)
    mended = fit_to_subcarriers(window, unscattered, followed, weights, fit.left.mean, guide)
    return _replaced(fit, slot, mended) if _differ(followed.symbols, fit, slot) else None


def with_signs_from_squares(fit: Fit, slot: int) -> Fit | None:
    """Follow a slow Rician emitter anew, with its paths to say which signs are right.

    The symbols cannot be compared at the band's edge, so a harmful burst is reason enough to try.
    """
    window, track = fit.window, fit.state.tracks[slot]
    constellation = CONSTELLATIONS[track.modulation]
    audible = track.power >= MIN_SINR_TO_FOLLOW * fit.left.floor
    if not (audible and suits_squares(constellation) and track.channel.is_slow_rician):
        return None
    knots = track.channel.knots_for(window, KNOT_LOSS * fit.left.mean)
    paths = Multipath.of(track.paths, window, fit.left.floor, knots)
    usual = replace(track.channel.taps, carrier=paths.taps.carrier)
    weights = window.trusted * fit.decisions.active[slot]
    followed = follow_by_squares(window, fit.residual_with([slot]), usual, constellation, weights)
    mended = fit_to_subcarriers(
        window, replace(track, channel=paths), followed, weights, fit.left.mean, track.channel
    )
    doubtful = fit.has_harmful_bursts or _differ(followed.symbols, fit, slot)
    return _replaced(fit, slot, mended) if doubtful else None


def _differ(symbols: Floats, fit: Fit, slot: int) -> bool:
    """In patches, from the fit's own. Lone errors are none, so a few blocks are summed."""
    track = fit.state.tracks[slot]
    products = (symbols * fit.decisions.symbols_of(slot)).sum(axis=0)
    products[list(edge_subcarriers(fit.window.waveform, track.channel.taps.carrier))] = 0
    agreement = products.reshape(-1, 8).sum(axis=1)
    usual_share = _MIN_PATCH_SHARE + fit.left.floor / track.power / 4
    return bool((agreement[agreement != 0] < 0).mean() >= usual_share)


def with_aliased_carrier(fit: Fit, slot: int, anchor_omega: float) -> Fit | None:
    """A carrier some subcarriers away gives the same samples, but for any distortion.

    More of that is explained at each step towards the true one.
    """
    track, waveform = fit.state.tracks[slot], fit.window.waveform
    off_omega = track.paths.main_omega - anchor_omega
    expected = abs(off_omega) < _AT_ANCHOR_OMEGA
    if track.id is not None or not track.distortion or expected or waveform.unused:
        return None
    ways = 2 * CONSTELLATIONS[track.modulation].rails
    step_omega = math.tau / waveform.subcarriers * alias_subcarriers(waveform, ways)
    explained, steps = distortion_by_carrier(fit, slot), 0
    for direction in (-1, 1) if off_omega > 0 else (1, -1):
        while abs(off_omega + (further := (steps + direction) * step_omega)) < MAX_ALIAS_OMEGA:
            if explained(further) < explained(steps * step_omega) + _MIN_GAIN * fit.left.floor:
                break
            steps += direction
        if steps:
            channel = track.channel.aliased(steps * step_omega, waveform.prefix)
            return _replaced(fit, slot, Track(channel, track.modulation))
    return None


def _has_sure_signs(track: Track) -> bool:
    """Its squares and its paths check them. QPSK's paths may have been fitted to turned symbols."""
    return track.modulation is Modulation.BPSK and track.channel.is_slow_rician


def _is_too_fast(channel: Multipath, window: Window) -> bool:
    """For a tracking loop, which then slips in every fade."""
    return bool(channel.scatter and channel.scatter.spread_omega * window.period > _MAX_LOOP_RAD)


def _unscattered(fit: Fit, track: Track) -> Track:
    return replace(track, channel=Multipath.of(track.paths, fit.window, fit.left.floor))


def _replaced(fit: Fit, slot: int, track: Track) -> Fit:
    """With this track in one emitter's place, and its symbols decided anew."""
    state = replace(fit.state.with_track(slot, track), noise_power=0.0)
    return detect(fit.window, state, fit.starts_without(slot), switching=False)
