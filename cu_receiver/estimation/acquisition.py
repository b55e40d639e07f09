"""Explaining a window: finding the tones, emitters and paths that a fit still lacks."""

import itertools
from dataclasses import replace

import numpy as np

from cu_receiver.detection.response import EMITTERS
from cu_receiver.estimation.association import emitters
from cu_receiver.estimation.cyclic import Line, Mirror
from cu_receiver.estimation.fit import LEAST_SAMPLES, Air, Fit
from cu_receiver.estimation.paths import merged, with_missed_paths
from cu_receiver.estimation.tones import with_new_tones
from cu_receiver.estimation.track import Track
from cu_receiver.estimation.window import Window
from cu_receiver.waveform import PULSES
import os
DEBUG = os.environ.get("CUDEBUG")

_MOST_PASSES = 24
_MOST_PEELS = 3
_FRESH_STARTS = 3
# Nats a sample. A smaller gain than this is no reason to prefer one fit to another.
_CLEAR_GAIN = 0.02
# Independent symbols correlate by a few hundredths over a window.
_TWIN_CORRELATION = 0.3


def show(tag, fit):
    if DEBUG:
        f = fit.window.waveform.rate_hz / 2 / np.pi
        print(f"   {tag:8} res {10*np.log10(fit.mean_power):.1f} cost {fit.cost():.2f} tones {np.round(fit.tones.omega*f)}", *(f"[{t.id} t{t.timing_samples:.1f} L{t.lags} on{fit.heard_samples(s)/2/fit.window.half_samples:.2f} sl{t.slide*1e6:.0f} mf{10*np.log10(t.misfit+1e-9):.0f} " + " ".join(f"{o*f:.1f}/{c*f*f*2*np.pi:.0f}:{10*np.log10(p+1e-20):.0f}" for o, c, p in zip(t.omega, t.chirp, t.path_power)) + "]" for s, t in enumerate(fit.tracks)))


def acquire(fit: Fit, anchor_omega: float, doubted: bool) -> tuple[Fit, bool]:
    """The best explanation found of the fit's window, and whether no line is left in its residual.

    The fit itself is built on first. If lines are left, or the caller doubts its tracks, the search
    starts afresh, from another line each time.
    """
    window, held = fit.window, bool(fit.tracks)
    best, clean = _complete(fit, anchor_omega, 0)
    for skip in range(0 if held else 1, _FRESH_STARTS):
        if clean and not (held and doubted and skip == 0):
            break
        fresh = Fit(window, replace(Air.unknown(window), image=best.air.image))
        fresh.detect()
        other, other_clean = _complete(fresh, anchor_omega, skip)
        if other.cost() < best.cost() - _CLEAR_GAIN:
            best, clean = other, other_clean
    return best, clean


def _complete(fit: Fit, anchor_omega: float, skip: int) -> tuple[Fit, bool]:
    """Peel: cancel what is known, and look in the residual for what is not."""
    show("start", fit)
    _grow(fit)
    for _ in range(_MOST_PEELS):
        mirror = Mirror(fit.window, fit.decisions.residual)
        lines = mirror.lines()
        if not lines:
            return fit, True
        fuller = _with_new_emitters(fit, mirror, lines, anchor_omega, skip)
        if fuller is None or fuller.cost() > fit.cost() - _CLEAR_GAIN:
            break
        fit, skip = fuller, 0
    return fit, False


def _with_new_emitters(
    fit: Fit, mirror: Mirror, lines: list[Line], anchor_omega: float, skip: int
) -> Fit | None:
    if DEBUG: print("   lines", [(round(l.alpha*625e3/fit.window.period/2), l.lag_sum, round(10*np.log10(l.snr))) for l in lines])
    heard = _heard(fit)
    seeds = emitters(mirror, lines, anchor_omega, PULSES["triangle"], skip)
    new = list(itertools.islice(seeds, EMITTERS - len(heard)))
    if not new:
        return None
    # Told of no noise, the first pass takes every emitter to be present, however disturbed.
    fuller = Fit(fit.window, replace(fit.air, tracks=(*heard, *new), noise_power=0.0))
    fuller.detect()
    show("seeded", fuller)
    _grow(fuller, settled=False)
    kept = _heard(fuller)
    if len(kept) == EMITTERS and _twins(fuller):
        kept = [max(kept, key=lambda track: track.power)]
    if len(kept) < len(fuller.tracks):
        fuller.restart(kept)
        fuller.detect()
        _grow(fuller, settled=False)
    return fuller


def _grow(fit: Fit, settled: bool = True) -> None:
    """Add tones and paths, and refine, until neither helps."""
    for _ in range(_MOST_PASSES):
        before = fit.mean_power
        if not settled:
            fit.noise_power = min(fit.noise_power, 0.1 * fit.mean_power)
            fit.refit()
            fit.tracks = [merged(track) for track in fit.tracks]
            fit.redraw()
            fit.noise_power = min(fit.noise_power, 0.1 * fit.mean_power)
            fit.detect()
        known = (fit.tones, *fit.tracks)
        fit.tones = with_new_tones(fit.tones, fit.window, fit.decisions.residual)
        fit.tracks = [
            with_missed_paths(fit, slot) if fit.heard_samples(slot) >= LEAST_SAMPLES else track
            for slot, track in enumerate(fit.tracks)
        ]
        unchanged = known == (fit.tones, *fit.tracks)
        show("grow", fit)
        if settled and unchanged:
            return
        if not settled and fit.mean_power > (0.98 if unchanged else 0.995) * before:
            break
        settled = False
    fit.refit()
    fit.settle(2)
    show("grown", fit)


def _heard(fit: Fit) -> list[Track]:
    return [t for slot, t in enumerate(fit.tracks) if fit.heard_samples(slot) >= LEAST_SAMPLES]


def _twins(fit: Fit) -> bool:
    """Whether both tracks have latched on to paths of one emitter."""
    first, second = fit.decisions.symbols * fit.weights
    norm = np.sqrt((first**2).sum(axis=1) * (second**2).sum(axis=1)).sum()
    overlaps = (np.abs((first * np.roll(second, by, 1)).sum(axis=1)).sum() for by in (-1, 0, 1))
    return bool(max(overlaps) > _TWIN_CORRELATION * norm)
