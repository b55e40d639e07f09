"""Excision within the estimator: blindly before a window is fitted, and again on its residual."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from cu_receiver.detection.noise import ResidualPower
from cu_receiver.estimation.acquisition import Acquisition
from cu_receiver.estimation.interference_optima import inverted_at, without_faint_paths
from cu_receiver.estimation.tones import with_new_tones
from cu_receiver.estimation.tracking.fit import MIN_SAMPLES, Fit, cleaned, detect, least_noise_of
from cu_receiver.estimation.tracking.image import without_image
from cu_receiver.estimation.tracking.refinement import converge
from cu_receiver.estimation.tracking.state import ChannelState, Track
from cu_receiver.estimation.window import Window
from cu_receiver.interference.excision import Excision
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.model.grid import MARGIN, to_grid
from cu_receiver.support.arrays import Floats

# Residual powers, as shares of the weakest emitter's.
_TOLERABLE_SHARE = 0.004  # it costs next to no bits, and shows another emitter 20 dB down
_HARMFUL_SHARE = 0.2  # with BPSK, it inverts one bit in a thousand
# And as shares of the loudest emitter's.
_WRONG_SYMBOLS_SHARE = 0.0015  # what its symbols under the jammer leave; measured at equal powers
_LOOSE_SHARES = (0.2, 0.05, 0.01)  # tolerated in turn; one wrong symbol in a block leaves 0.2
_MAX_LEFT_SHARE = 0.5  # a prediction that leaves more no longer holds
# Powers, as shares of the jammer's.
_DEEPEST_CANCELLATION = 1e-4  # what is left below it is the jammer's, and no channel's misfit
_LOUD_SHARE = 0.1  # what a weaker emitter hides is 30 dB under the jammer, and out of reach

_NEAR_LEAST = 1.5  # times the least residual that there can be; a wrong optimum leaves twice it
_MAX_REFITS = 4  # a jammer as loud as an OFDM one beside it is peeled off in three or four
_REFIT_PASSES = 2
_MIN_FALL = 1.3  # of the residual, for another refit to be worth its cost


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


def with_loud_tones(window: Window, state: ChannelState) -> ChannelState:
    """With the new lines that stand out of the samples, if those then hold no other jammer.

    Left in, they would pass for pulses or FM as they beat, or be taken up by an emitter's symbols.
    But the lines of a periodic jammer must not be cancelled one by one.
    """
    if window.trusted_samples < MIN_SAMPLES:
        return state
    known = replace(state, tracks=()).predicted(window)
    view = cleaned(window, known)
    left = ResidualPower.of(view, window.trusted, least_noise_of(window))
    if not (tones := with_new_tones(window, known.tones, view, left)):
        return state
    view = cleaned(window, replace(known, tones=tones))
    return replace(state, tones=tones) if _excised(window, view, state.image) is window else state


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
    given = fit
    if len(fit.heard) > 1 and _may_drown_others(fit):
        fit = _annealed(fit)
    for _ in range(_MAX_REFITS):
        if not _needs_refit(fit):
            break
        before, fit = fit, _refitted_once(fit, 0.0, _REFIT_PASSES)
        if before.left.mean < _MIN_FALL * fit.left.mean:
            break
    return fit if excision_of(given.window) or _clears(fit, given) else given


def _clears(excised: Fit, plain: Fit) -> bool:
    """What a poor fit leaves can look like a jammer, but subtracting that clears little.

    In a long block, a wrong symbol is as good a carrier as any.
    """
    excision = excision_of(excised.window)
    least_fall = _MIN_FALL if excision and excision.carrier else 1.0
    return least_fall * excised.left.mean < plain.left.mean


def _refitted_once(fit: Fit, loose_power: float, passes: int) -> Fit:
    window = _excised_again(fit, loose_power)
    if window is fit.window:
        return fit
    new = replace(detect(window, fit.state, fit.starts), expected_noise=fit.expected_noise)
    return converge(new, passes)


def _annealed(fit: Fit) -> Fit:
    """Refitted loosely at first: a close follower takes up wrong symbols, so they stay wrong."""
    loudest, excision = _loudest_power(fit), excision_of(fit.window)
    for share in _LOOSE_SHARES if excision and excision.carrier else ():
        fit = _refitted_once(fit, share * loudest, 1)
    return _refitted_once(fit, 0.0, _REFIT_PASSES)


def _may_drown_others(fit: Fit) -> bool:
    """An emitter is about as loud as the jammer, and what they leave could drown a weaker one."""
    excision, loudest = excision_of(fit.window), _loudest_power(fit)
    loud = excision is not None and 0 < _LOUD_SHARE * excision.subtracted_power < loudest
    return loud and fit.left.mean > 2 * _WRONG_SYMBOLS_SHARE * loudest


def _loudest_power(fit: Fit) -> float:
    return max((track.power for track in fit.heard), default=0.0)


def searched(acquisition: Acquisition, fit: Fit, restarts: bool) -> tuple[Fit, bool]:
    """`Acquisition.improve`, and then a look under a lone emitter that may be a jammer too."""
    fit, sure = _improved(acquisition, fit, restarts)
    if len(fit.heard) == 1 and _may_drown_others(fit) and not acquisition.allowance.spent:
        fuller, _ = acquisition.improve(_annealed(fit), restarts=False)
        if len(fuller.heard) > 1:
            return refitted(fuller), True
    return fit, sure


def _improved(acquisition: Acquisition, fit: Fit, restarts: bool) -> tuple[Fit, bool]:
    """Searched, and again if a refit of the jammers shows that it missed something.

    An emitter can hide a jammer, and a blind estimate of a jammer hides weak emitters and wrong
    optima.
    """
    if fit.heard_slots and excision_of(fit.window) and _is_explained(fit):
        clearer = refitted(fit)
        return (clearer, True) if _is_explained(clearer) else acquisition.improve(clearer, restarts)
    fit, sure = acquisition.improve(fit, restarts)
    if not restarts:
        return fit, sure
    if (excision := excision_of(fit.window)) and excision.notch:
        for slot in fit.loudest_first:
            if mended := inverted_at(excision.notch.centre_omega, fit, slot, acquisition.allowance):
                fit, sure = mended, True
    clearer = refitted(without_faint_paths(fit))
    if not excision_of(clearer.window):
        return fit, sure
    if _is_explained(clearer) or clearer.left.mean * _MIN_FALL > fit.left.mean:
        return clearer, sure
    fuller, still_sure = acquisition.improve(clearer)
    return refitted(fuller), still_sure and (sure or len(fuller.heard) > len(fit.heard))


def _margin(track: Track) -> float:
    """The power of an error that carries a symbol to the next decision boundary."""
    return track.power * CONSTELLATIONS[track.modulation].half_step ** 2


def _is_explained(fit: Fit) -> bool:
    return fit.left.typical < _NEAR_LEAST * fit.least_noise


def _needs_refit(fit: Fit) -> bool:
    window, heard = fit.window, fit.heard
    if not (heard or fit.state.tones) or as_received(window).trusted_samples < MIN_SAMPLES:
        return False
    if not isinstance(window, ExcisedWindow):
        return fit.left.mean > 2 * _tolerable_power(fit)
    stale = window.cancelled < len(heard) and window.samples is not window.received.samples
    return stale or fit.left.floor > _HARMFUL_SHARE * min(map(_margin, heard), default=math.inf)


def _tolerable_power(fit: Fit) -> float:
    return _TOLERABLE_SHARE * min((track.power for track in fit.heard), default=0.0)


def _excised_again(fit: Fit, loose_power: float = 0.0) -> Window:
    """The window as it was received, less the jammers that show with the emitters cancelled."""
    window, received, image = fit.window, as_received(fit.window), fit.detected.image
    view = fit.decisions.residual
    if window.samples is not received.samples:
        view = view + without_image(received.samples - window.samples, image)
    expected = isinstance(window, ExcisedWindow) and window.excision.carrier is not None
    return _excised(
        received, view, image, max(loose_power, _tolerable_power(fit)), fit.heard, expected
    )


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
        parts["uncertain_power"] = max(
            found.uncertain_power, _WRONG_SYMBOLS_SHARE * cancelled_power, remains
        )
    if found.pulses:
        parts["trusted"] = window.trusted & ~found.pulses.hit
    return ExcisedWindow(**parts, received=window, excision=found, cancelled=len(cancelled))
