"""Excision within the estimator: blindly before a window is fitted, and again on its residual."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from cu_receiver.arrays import Floats
from cu_receiver.estimation.acquisition import Acquisition
from cu_receiver.estimation.allowance import Allowance
from cu_receiver.estimation.tracking.fit import MIN_SAMPLES, Fit, cleaned, detect
from cu_receiver.estimation.tracking.image import without_image
from cu_receiver.estimation.tracking.multipath import Effort, Multipath
from cu_receiver.estimation.tracking.refinement import WORTHWHILE_NATS, refine
from cu_receiver.estimation.tracking.state import ChannelState, Track
from cu_receiver.estimation.window import Window
from cu_receiver.interference.excision import Excision
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.model.grid import MARGIN, to_grid

# Residual powers, as shares of the weakest emitter's.
_TOLERABLE_SHARE = 0.004  # it costs next to no bits, and shows another emitter 20 dB down
_HARMFUL_SHARE = 0.2  # with BPSK, it inverts one bit in a thousand

_DEEPEST_CANCELLATION = 1e-4  # what is left below it is the jammer's, and no channel's misfit
_MAX_LEFT_SHARE = 0.5  # of the emitters' power; a prediction that leaves more no longer holds
_TRIAL_PASSES = 4
_NEAR_LEAST = 1.5  # times the least residual that there can be; a wrong optimum leaves twice it
_MAX_REFITS = 4  # a jammer as loud as an OFDM one beside it is peeled off in three or four
_REFIT_PASSES = 2
_MIN_FALL = 1.3  # of the residual, for another refit to be worth its cost

# A symbol that has lost the share s of its energy is wrong with probability 0.25 s^2.5, however
# well it seems to fit. Measured on sweeps, hoppers, FM, FSK and narrowband noise.
_ERROR_WHEN_LOST = 0.25
_ERROR_EXPONENT = 2.5


@dataclass(frozen=True, eq=False, kw_only=True)
class ExcisedWindow(Window):
    """Its samples are less the jammer, and its columns under pulses are decided but not trusted."""

    received: Window
    excision: Excision
    cancelled: int
    """How many emitters were cancelled when the jammers were found."""


def excision_of(window: Window) -> Excision | None:
    return window.excision if isinstance(window, ExcisedWindow) else None


def as_received(window: Window) -> Window:
    return window.received if isinstance(window, ExcisedWindow) else window


def excised(window: Window, state: ChannelState) -> Window:
    """Without the jammers: found blindly, and then with the emitters of `state` cancelled.

    A blind estimate takes part of the emitters along, which a fit would take for their channel.
    """
    if window.trusted_samples < MIN_SAMPLES:
        return window
    tones = replace(state, tracks=()).predicted(window)
    blind = _excised(window, cleaned(window, tones), state.image)
    if not state.tracks or blind.samples is window.samples:
        return blind
    fit = detect(blind, state.predicted(blind))
    holds = fit.left.floor < _MAX_LEFT_SHARE * sum(track.power for track in fit.heard)
    return _excised_again(fit) if holds else blind


def refitted(fit: Fit) -> Fit:
    """With the jammers found again while the emitters are cancelled, for as long as that pays."""
    for _ in range(_MAX_REFITS):
        if not _needs_refit(fit) or (window := _excised_again(fit)) is fit.window:
            break
        before, fit = fit, detect(window, fit.state, fit.starts)
        fit = refine(replace(fit, expected_noise=before.expected_noise), None, _REFIT_PASSES)
        if before.left.mean < _MIN_FALL * fit.left.mean:
            break
    return fit


def searched(acquisition: Acquisition, fit: Fit, restarts: bool) -> tuple[Fit, bool]:
    """`Acquisition.improve`, and again if a refit of the jammers shows that it missed something.

    An emitter can hide a jammer, and a blind estimate of a jammer hides weak emitters and wrong
    optima.
    """
    if fit.heard_slots and excision_of(fit.window) and _is_explained(fit):
        clearer = refitted(fit)
        return (clearer, True) if _is_explained(clearer) else acquisition.improve(clearer, restarts)
    fit, sure = acquisition.improve(fit, restarts)
    if not restarts:
        return fit, sure
    for slot in fit.loudest_first:
        if mended := _mended_across_notch(fit, slot, acquisition.allowance):
            fit, sure = mended, True
    clearer = refitted(_without_faint_paths(fit))
    if not excision_of(clearer.window):
        return fit, sure
    if _is_explained(clearer) or clearer.left.mean * _MIN_FALL > fit.left.mean:
        return clearer, sure
    fuller, still_sure = acquisition.improve(clearer)
    return refitted(fuller), still_sure and (sure or len(fuller.heard) > len(fit.heard))


def _without_faint_paths(fit: Fit) -> Fit:
    """What a periodic jammer's blind estimate takes along is periodic, and has passed for paths."""
    window, tracks = fit.window, list(fit.state.tracks)
    for slot, track in enumerate(tracks):
        kept = track.paths.power >= min(window.uncertain_power / 2, track.paths.power.max())
        if not kept.all() and track.channel.scattered_power < window.uncertain_power:
            channel = Multipath.of(track.paths.only(kept), window, fit.left.floor)
            tracks[slot] = replace(track, channel=channel)
    if tuple(tracks) == fit.state.tracks:
        return fit
    return detect(window, replace(fit.state, tracks=tuple(tracks)), fit.starts)


def _mended_across_notch(fit: Fit, slot: int, allowance: Allowance) -> Fit | None:
    """Nothing joins the signs on the two sides of a notch but the blocks' edges, so try both."""
    window, excision, track = fit.window, excision_of(fit.window), fit.state.tracks[slot]
    if not (excision and excision.notch) or track.id is not None or allowance.spent:
        return None
    reach = window.waveform.subcarriers
    paths = track.paths.on_lags(round(track.paths.mean_lag) + np.arange(-reach, reach))
    notch = math.remainder(excision.notch.centre_omega - paths.main_omega, math.tau)
    signs = np.where(math.tau * np.fft.fftfreq(2 * reach) < notch, -1, 1)
    paths = replace(paths, taps=np.fft.ifft(signs * np.fft.fft(paths.taps)))
    tracks, starts = list(fit.state.tracks), fit.starts
    tracks[slot] = Track(Multipath.of(paths, window, fit.left.floor), track.modulation)
    del starts[slot]
    trial = detect(window, replace(fit.state, tracks=tuple(tracks)), starts, switching=False)
    trial = refine(trial, allowance, _TRIAL_PASSES, Effort.THOROUGH)
    return trial if trial.cost < fit.cost - WORTHWHILE_NATS else None


def limit_soft_bits(fit: Fit, slot: int, soft: Floats) -> Floats:
    """An emitter's `Decisions.soft_bits`, no surer than the part of each symbol that is left.

    A jammer's estimate takes up the error of a wrong symbol at its own frequency, so the residual
    cannot show it.
    """
    excision, track = excision_of(fit.window), fit.state.tracks[slot]
    size = fit.window.waveform.subcarriers
    omega = np.arange(size, dtype=np.float32) * (math.tau / size) + float(
        track.channel.taps.carrier
    )
    lost = excision.lost(omega, round(track.paths.mean_lag)) if excision else None
    if lost is None:
        return soft
    lost = np.clip(lost * (CONSTELLATIONS[track.modulation].levels - 1), 1e-9, 1)
    limit = (-math.log(_ERROR_WHEN_LOST) - _ERROR_EXPONENT * np.log(lost))[:, None]
    return np.asarray(np.maximum(np.minimum(soft, limit), -limit))


def _is_explained(fit: Fit) -> bool:
    return math.exp(fit.left.mean_log) < _NEAR_LEAST * fit.least_noise


def _needs_refit(fit: Fit) -> bool:
    window, heard = fit.window, fit.heard
    if not (heard or fit.state.tones) or as_received(window).trusted_samples < MIN_SAMPLES:
        return False
    if not isinstance(window, ExcisedWindow):
        return fit.left.mean > 2 * _tolerable_power(fit)
    margins = (track.power * CONSTELLATIONS[track.modulation].half_step ** 2 for track in heard)
    stale = window.cancelled < len(heard) and window.samples is not window.received.samples
    return stale or fit.left.floor > _HARMFUL_SHARE * min(margins, default=math.inf)


def _tolerable_power(fit: Fit) -> float:
    return _TOLERABLE_SHARE * min((track.power for track in fit.heard), default=0.0)


def _excised_again(fit: Fit) -> Window:
    """The window as it was received, less the jammers that show with the emitters cancelled."""
    window, received, image = fit.window, as_received(fit.window), fit.detected.image
    view = fit.decisions.residual
    if window.samples is not received.samples:
        view = view + without_image(received.samples - window.samples, image)
    expected = isinstance(window, ExcisedWindow) and window.excision.carrier is not None
    return _excised(received, view, image, _tolerable_power(fit), fit.heard, expected)


def _excised(
    window: Window, view: Floats, image: complex, tolerable_power: float = 0.0,
    cancelled: Sequence[Track] = (), expected: bool = False,
) -> Window:  # fmt: skip
    """`view` is the window's grid, less whatever is known to be no jammer of these kinds."""
    cancelled_power = sum(track.power for track in cancelled)
    found = Excision.find(
        window.waveform, view, window.valid, window.trusted, tolerable_power, cancelled_power,
        expected,
    )  # fmt: skip
    if found is None:
        return window
    parts = {field.name: getattr(window, field.name) for field in fields(Window)}
    if (subtracted := found.subtracted) is not None:
        edge = MARGIN * window.period
        # The jammer was found with the radio's image undone, and was received with it.
        grid = without_image(to_grid(subtracted[edge:-edge], window.period), -image)
        grid[:, :, ~window.valid] = 0
        parts["samples"] = np.subtract(window.samples, grid, out=grid)
        remains = min(_DEEPEST_CANCELLATION * found.subtracted_power, 3 * tolerable_power)
        parts["uncertain_power"] = max(found.uncertain_power, tolerable_power, remains)
    if found.pulses:
        parts["trusted"] = window.trusted & ~found.pulses.hit
    return ExcisedWindow(**parts, received=window, excision=found, cancelled=len(cancelled))
