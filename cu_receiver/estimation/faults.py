"""The marks of a fit that is incomplete or wrong."""

import itertools
import math
from dataclasses import replace

import numpy as np

from cu_receiver.detection.response import EMITTERS
from cu_receiver.estimation.cyclic import Line, Mirror
from cu_receiver.estimation.fit import Fit
from cu_receiver.estimation.paths import close_pairs
from cu_receiver.estimation.signs import has_ragged_edges
from cu_receiver.estimation.track import NAMELESS, Track

# Independent symbols correlate by a few hundredths over a window. More than this between two
# emitters makes them one, and more than that between neighbouring subcarriers makes them no data.
_TWIN_CORRELATION, _COPIED = 0.3, 0.6
# Phases between the window's centre and its edge.
_MIDWAY_RAD, _CLOSE_RAD = 0.5, 6.0
# A line this far under the noise is rounding. So far under the weaker of two emitters, harmless.
_HARMLESS_LINE = 0.003
# An emitter is decided well if it is this many times the residual's power.
_DECIDED = 3.0
# How many times the highest line, and the residual, a new track's power must be in an unclean fit.
_OVER_LINES, _OVER_RESIDUAL = 6.0, 2.5


def decided_slots(fit: Fit) -> list[int]:
    """The emitters that stand far enough above the residual to be decided well."""
    floor = _DECIDED * fit.left.quiet_power
    return [slot for slot in fit.heard_slots() if fit.tracks[slot].power > floor]


def without_phantoms(fit: Fit) -> Fit:
    """In an unclean fit, a new track that does not stand clear of the rest is another waveform."""
    lines = _lines_without(fit, decided_slots(fit))[1]
    least = _OVER_LINES * max((line.height for line in lines), default=0.0)
    if len(fit.heard()) == EMITTERS:  # two in quadrature can pass for any signal at all
        least = max(least, _OVER_RESIDUAL * fit.left.quiet_power)
    kept = [track for track in fit.tracks if track.id != NAMELESS or track.power > least]
    if len(kept) == len(fit.tracks):
        return fit
    fewer = Fit(fit.window, replace(fit.air, tracks=tuple(kept)))
    fewer.settle(1)
    return fewer


def troubling_lines(fit: Fit) -> tuple[Mirror, list[Line]]:
    """The lines that no track accounts for. A new track must prove itself by cancelling its own."""
    new = [slot for slot in fit.heard_slots() if fit.tracks[slot].id == NAMELESS]
    return _lines_without(fit, sorted({*new, *decided_slots(fit)}))


def _lines_without(fit: Fit, clear: list[int]) -> tuple[Mirror, list[Line]]:
    """With the `clear` emitters cancelled, and the others' lines passed over.

    Subtracting what are only guesses would make lines of its own.
    """
    window, heard = fit.window, fit.heard_slots()
    mirror = Mirror(
        window, fit.decisions.residual if len(clear) == len(fit.tracks) else fit.samples_less(clear)
    )
    weakest = min(track.power for track in fit.heard()) if len(heard) == EMITTERS else 0.0
    lines = mirror.lines(_HARMLESS_LINE * max(weakest, fit.noise_power))
    for slot in heard:
        if slot not in clear:
            alphas = np.add.outer(*[fit.tracks[slot].omega] * 2) * window.period / math.tau
            lines = [line for line in lines if not mirror.is_among(line, alphas)]
    return mirror, lines


def is_suspect(fit: Fit) -> bool:
    """Whether the fit has the marks of a wrong optimum that leaves no lines."""
    tracks = fit.heard()
    tangled = any(close_pairs(track, _CLOSE_RAD) for track in tracks) and fit.left.uneven
    return tangled or any(map(is_combed, tracks)) or has_ragged_edges(fit)


def is_combed(track: Track) -> bool:
    """Whether its strongest path lies midway between two others.

    That comes of starting from a cross line: the symbols' sign then flips with the beat of the two
    true paths, and a comb of false paths flips it back almost perfectly.
    """
    others = np.delete(track.omega, track.path_power.argmax()) - track.main_omega
    pairs = itertools.combinations(others * track.half_samples, 2)
    return any(abs(a + b) < _MIDWAY_RAD for a, b in pairs)


def carries_data(fit: Fit, slot: int) -> bool:
    """A pulse of either sign once a block is our waveform too, but with all subcarriers alike."""
    symbols = fit.decisions.symbols[slot] * fit.left.weights
    alike = np.abs((symbols[1:] * symbols[:-1]).sum(axis=1)).sum()
    return bool(alike < _COPIED * np.square(symbols).sum())


def are_twins(fit: Fit) -> bool:
    """Whether both tracks have latched on to paths of one emitter."""
    first, second = fit.decisions.symbols * fit.left.weights
    norm = np.sqrt((first**2).sum(axis=1) * (second**2).sum(axis=1)).sum()
    overlaps = (np.abs((first * np.roll(second, by, 1)).sum(axis=1)).sum() for by in (-1, 0, 1))
    return bool(max(overlaps) > _TWIN_CORRELATION * norm)
