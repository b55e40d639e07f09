"""Excision within the estimator: blindly before a window is fitted, and again on its residual."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from cu_receiver.arrays import Floats
from cu_receiver.estimation.acquisition import Acquisition
from cu_receiver.estimation.tracking.fit import MIN_SAMPLES, Fit, cleaned, detect
from cu_receiver.estimation.tracking.image import without_image
from cu_receiver.estimation.tracking.refinement import refine
from cu_receiver.estimation.tracking.state import ChannelState
from cu_receiver.estimation.window import Window
from cu_receiver.interference.excision import Excision
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.model.grid import MARGIN, to_grid

# Residual powers, as shares of the weakest emitter's.
_TOLERABLE_SHARE = 0.004  # it costs next to no bits, and shows another emitter 20 dB down
_HARMFUL_SHARE = 0.2  # with BPSK, it inverts one bit in a thousand

_HIDING_SHARE = 0.1  # of a jammer's power; what a weaker emitter hides is 30 dB under the jammer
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


def excision_of(window: Window) -> Excision | None:
    return window.excision if isinstance(window, ExcisedWindow) else None


def as_received(window: Window) -> Window:
    return window.received if isinstance(window, ExcisedWindow) else window


def excised(window: Window, predicted: ChannelState) -> Window:
    """Without whatever stands out of the emitters. `predicted` gives the tones and the image."""
    if window.trusted_samples < MIN_SAMPLES:
        return window
    predicted = replace(predicted, tracks=()).predicted(window)
    return _excised(window, cleaned(window, predicted), predicted.image)


def refitted(fit: Fit) -> Fit:
    """With the jammers found again while the emitters are cancelled, for as long as that pays."""
    for _ in range(_MAX_REFITS):
        if not _needs_refit(fit):
            break
        before, fit = fit, _refitted_once(fit)
        if before.left.mean < _MIN_FALL * fit.left.mean:
            break
    return fit


def searched(acquisition: Acquisition, fit: Fit, restarts: bool) -> tuple[Fit, bool]:
    """`Acquisition.improve`, and again if a refit of the jammers shows that it missed something.

    An emitter can hide a jammer, and a blind estimate of the jammer hides weak emitters and wrong
    optima.
    """
    sure = True
    if not (fit.heard_slots and excision_of(fit.window) and _is_explained(fit)):
        fit, sure = acquisition.improve(fit, restarts)
    if not restarts or not (fit.heard_slots or fit.state.tones):
        return fit, sure
    clearer = refitted(_refitted_once(fit))
    if not excision_of(clearer.window):
        return fit, sure
    if not _is_explained(clearer):
        clearer, sure = acquisition.improve(clearer)
    elif not _needs_refit(fit):
        return fit, True
    if _needs_refit(fit):
        return refitted(clearer), sure
    # The next windows may do without a refit, and their residual is compared with this one's.
    return refitted(refine(detect(fit.window, clearer.state, clearer.starts), None, 1)), sure


def _refitted_once(fit: Fit) -> Fit:
    """The same fit if there is nothing to cancel, or nothing to find."""
    window, received, image = fit.window, as_received(fit.window), fit.detected.image
    tolerable = _TOLERABLE_SHARE * min((track.power for track in fit.heard), default=0.0)
    if window is received:
        needless = fit.left.mean < 2 * tolerable
    else:
        needless = not (fit.heard_slots or fit.state.tones)
    if needless or received.trusted_samples < MIN_SAMPLES:
        return fit
    view = fit.decisions.residual
    if window.samples is not received.samples:
        view = view + without_image(received.samples - window.samples, image)
    again = _excised(received, view, image, tolerable, sum(track.power for track in fit.heard))
    if again is window:
        return fit
    new = replace(detect(again, fit.state, fit.starts), expected_noise=fit.expected_noise)
    return refine(new, None, _REFIT_PASSES)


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
    """A blind estimate will do if it costs few bits, and can hide no other emitter."""
    excision, heard = excision_of(fit.window), fit.heard
    if not excision or not heard:
        return not excision
    margin = min(track.power * CONSTELLATIONS[track.modulation].half_step ** 2 for track in heard)
    hiding = 0 < _HIDING_SHARE * excision.subtracted_power < max(track.power for track in heard)
    return fit.left.floor > (2 * _TOLERABLE_SHARE if hiding else _HARMFUL_SHARE) * margin


def _excised(
    window: Window, view: Floats, image: complex, tolerable_power: float = 0.0,
    cancelled_power: float = 0.0,
) -> Window:  # fmt: skip
    """`view` is the window's grid, less whatever is known to be no jammer of these kinds."""
    found = Excision.find(
        window.waveform, view, window.valid, window.trusted, tolerable_power, cancelled_power
    )
    if found is None:
        return window
    parts = {field.name: getattr(window, field.name) for field in fields(Window)}
    if (subtracted := found.subtracted) is not None:
        edge = MARGIN * window.period
        # The jammer was found with the radio's image undone, and was received with it.
        grid = without_image(to_grid(subtracted[edge:-edge], window.period), -image)
        grid[:, :, ~window.valid] = 0
        parts["samples"] = np.subtract(window.samples, grid, out=grid)
        parts["uncertain_power"] = max(found.uncertain_power, tolerable_power)
    if found.pulses:
        parts["trusted"] = window.trusted & ~found.pulses.hit
    return ExcisedWindow(**parts, received=window, excision=found)
