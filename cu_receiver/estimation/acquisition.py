"""Finding the emitters that a fit lacks, and starting again where it has gone wrong."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cu_receiver.arrays import Floats
from cu_receiver.detection.grid import column_power
from cu_receiver.detection.response import EMITTERS
from cu_receiver.estimation.association import emitters
from cu_receiver.estimation.budget import Budget
from cu_receiver.estimation.cyclic import Line, Mirror
from cu_receiver.estimation.faults import (
    are_twins,
    carries_data,
    decided_slots,
    is_suspect,
    troubling_lines,
    without_phantoms,
)
from cu_receiver.estimation.fit import LEAST_SAMPLES, Air, Fit
from cu_receiver.estimation.refinement import CLEAR_GAIN, converge, refine
from cu_receiver.estimation.sliding import too_long
from cu_receiver.estimation.window import Window
from cu_receiver.waveform import PULSES

_LEAST_ZOOM_SAMPLES = 4 * LEAST_SAMPLES


@dataclass(frozen=True)
class _Start:
    """One way to look for emitters again."""

    keep: int | None
    """The emitter to keep and cancel first, if any: 0 is the one with the simpler channel."""
    halvings: int = 0
    """Start on a part of the window this much shorter, where close Dopplers are still one."""
    skip: int = 0
    """Pass over this many of the likeliest first lines."""


_STARTS = (
    _Start(0, halvings=3), _Start(keep=0), _Start(0, halvings=2), _Start(None, halvings=2),
    _Start(None), _Start(keep=1), _Start(0, skip=1), _Start(None, skip=1), _Start(1, halvings=2),
    _Start(None, halvings=3),
)  # fmt: skip


class Acquisition:
    def __init__(self) -> None:
        self.anchor_omega = 0.0
        """Of the frequencies that a line allows, the one nearest to this is preferred."""
        self._next_start = 0
        self.budget = Budget()

    def improve(self, fit: Fit, eager: bool, upset: bool = False) -> tuple[Fit, bool]:
        """The best explanation found of the window, and whether its residual is free of lines.

        While lines are left the search starts again: in every way if `eager`, else in the next.
        `upset` says that the residual has just leapt.
        """
        if upset and fit.tracks:
            fit = self._recover(fit)
        best, clean = self._peel(refine(fit, self.budget))
        first = 0 if eager else self._next_start
        for start in _STARTS[first:] if eager else [_STARTS[first]]:
            if clean or too_long(best) or self.budget.spent:
                break
            self._next_start = (_STARTS.index(start) + 1) % len(_STARTS)
            trial = self._start_again(best, start)
            if trial is not None and trial.cost() < best.cost() - CLEAR_GAIN:
                best, clean = trial, not troubling_lines(trial)[1] and not is_suspect(trial)
        return best if clean or too_long(best) else without_phantoms(best), clean

    def _recover(self, fit: Fit) -> Fit:
        """Emitters come before paths here, or a newcomer would be taken for paths of the others."""
        fit.redraw()
        if decided_slots(fit):
            return self._peel(fit)[0]
        fresh = self._start_again(fit, _Start(keep=None))  # the tracks are stale, or drowned
        return fresh if fresh is not None and fresh.cost() < fit.cost() else fit

    def _peel(self, fit: Fit) -> tuple[Fit, bool]:
        """Cancel what is known, and look in the residual for what is not."""
        while True:
            mirror, lines = troubling_lines(fit)
            if not lines or len(fit.heard()) == EMITTERS or too_long(fit):
                return fit, not lines and not is_suspect(fit)
            fuller = self._seed(replace(fit.air, tracks=tuple(fit.heard())), mirror, lines, 0)
            if fuller is None or fuller.cost() > fit.cost() - CLEAR_GAIN:
                return fit, False
            fit = fuller

    def _start_again(self, fit: Fit, start: _Start) -> Fit | None:
        ranked = sorted(
            fit.heard_slots(), key=lambda slot: np.count_nonzero(fit.tracks[slot].tap_power)
        )
        kept = [] if start.keep is None else ranked[start.keep :][:1]
        if start.keep is not None and not kept:
            return None
        rest = fit.samples_less(kept)
        windows = list(_zoom(fit.window, rest, start.halvings))
        if len(windows) <= start.halvings:
            return None
        window = windows.pop()
        mirror = Mirror(window, window.cut_from(fit.window, rest))
        air = replace(fit.air, tracks=tuple(fit.tracks[slot] for slot in kept)).carried_to(window)
        trial = self._seed(air, mirror, mirror.lines(), start.skip)
        if trial is None:
            return None
        trial = self._peel(trial)[0]
        for window in reversed(windows):
            trial = self._settled(window, trial.air.carried_to(window))
        return self._peel(trial)[0] if windows else trial

    def _seed(self, air: Air, mirror: Mirror, lines: list[Line], skip: int) -> Fit | None:
        seeds = emitters(mirror, lines, self.anchor_omega, PULSES["triangle"], skip)
        new = tuple(itertools.islice(seeds, EMITTERS - len(air.tracks)))
        if not new:
            return None
        fit = self._settled(mirror.window, replace(air, tracks=air.tracks + new))
        kept = [fit.tracks[slot] for slot in fit.heard_slots() if carries_data(fit, slot)]
        if len(kept) == EMITTERS and are_twins(fit):
            kept = [max(kept, key=lambda track: track.power)]
        if len(kept) < len(fit.tracks):
            return self._settled(fit.window, replace(fit.air, tracks=tuple(kept)))
        return fit

    def _settled(self, window: Window, air: Air) -> Fit:
        fit = Fit(window, replace(air, noise_power=0.0))
        fit.detect()
        fit.refit()
        converge(fit, self.budget)
        return refine(fit, self.budget)


def _zoom(window: Window, samples: Floats, halvings: int) -> Iterator[Window]:
    """The window, and then ever shorter parts of it about where `samples` are strongest."""
    yield window
    box = np.ones(max(1, window.columns >> halvings))
    peak = int(np.convolve(column_power(samples) * window.trusted, box, "same").argmax())
    for halving in range(1, halvings + 1):
        part = window.part(peak, window.columns >> halving)
        if part.trusted_samples >= _LEAST_ZOOM_SAMPLES:
            yield part
