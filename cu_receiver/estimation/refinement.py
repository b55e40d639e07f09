"""Improving a fit's tracks: more paths and tones, and the moves that escape a wrong optimum."""

from cu_receiver.estimation.budget import Budget
from cu_receiver.estimation.faults import is_combed
from cu_receiver.estimation.fit import Fit
from cu_receiver.estimation.paths import (
    close_pairs,
    joined,
    merged,
    split,
    unsteady,
    with_missed_paths,
)
from cu_receiver.estimation.signs import likely_signs
from cu_receiver.estimation.sliding import too_long
from cu_receiver.estimation.tones import with_new_tones
from cu_receiver.estimation.track import MOST_PATHS, Track

CLEAR_GAIN = 0.02
"""In nats a sample. A smaller gain than this is no reason to prefer one fit to another."""

_MOST_ADDITIONS = 6
_MOST_PASSES = 8
_TRIAL_PASSES = 4
_JOIN_RAD = 4.0  # between the window's centre and its edge
_SPLIT_GAIN = 4.0  # times less misfit
_MENDING_GAIN = 0.005  # in nats a sample: one subcarrier's sign changes little
# Of a poor fit's residual. Any more, and its emitters would be taken for absent.
_NOISE_SHARE = 0.1


def refine(fit: Fit, budget: Budget) -> Fit:
    """The best fit with the same emitters. `fit` must have settled, and may be changed."""
    fit.redraw()
    for _ in range(_MOST_ADDITIONS):
        if too_long(fit):  # more paths would only mimic the slide
            return fit
        if any(map(is_combed, fit.heard())) and fit.left.uneven:  # only a new start mends that
            return fit
        before = fit.cost()
        fit = _with_signs_mended(fit, budget)
        if _add_paths(fit):
            fit.refit()
            converge(fit, budget)
        if fit.cost() > before - CLEAR_GAIN or budget.spent:
            break
    return _with_paths_split(_with_paths_joined(fit))


def converge(fit: Fit, budget: Budget) -> None:
    """Like `Fit.settle`, for a fit so far off that its residual says little about the noise."""
    for _ in range(_MOST_PASSES):
        before = fit.cost()
        fit.noise_power = min(fit.noise_power, _NOISE_SHARE * fit.left.mean_power)
        budget.charge_pass(fit)
        fit.detect()
        fit.refit()
        tracks = [merged(track) for track in fit.tracks]
        if tracks != fit.tracks:
            fit.tracks = tracks
            fit.redraw()
        if fit.cost() > before - CLEAR_GAIN:
            break
    fit.detect()
    fit.refit()


def _add_paths(fit: Fit) -> bool:
    known = (fit.tones, *fit.tracks)
    fit.tones = with_new_tones(fit.tones, fit.window, fit.decisions.residual)
    for slot in fit.heard_slots():
        fit.tracks[slot] = with_missed_paths(fit, slot)
    return known != (fit.tones, *fit.tracks)


def _with_signs_mended(fit: Fit, budget: Budget) -> Fit:
    for slot in fit.heard_slots():
        for signs in likely_signs(fit, slot):
            if budget.spent:
                return fit
            trial = fit.copy()
            trial.decisions.symbols[slot] *= signs[:, None]
            trial.redraw()
            trial.refit(only=slot)
            converge(trial, budget)
            if trial.cost() < fit.cost() - _MENDING_GAIN:
                fit = trial
                break
    return fit


def _with_paths_split(fit: Fit) -> Fit:
    """Two close Dopplers can pass for one path with changing taps, but that predicts badly."""
    for slot in fit.heard_slots():
        track = fit.tracks[slot]
        if unsteady(track, fit.noise_power) and len(track.omega) < MOST_PATHS:
            trial = _tried(fit, slot, split(track))
            finer = trial.tracks[slot]
            tidy = finer.misfit < track.misfit / _SPLIT_GAIN and merged(finer) is finer
            if tidy and trial.cost() < fit.cost() + CLEAR_GAIN:
                fit = trial
    return fit


def _with_paths_joined(fit: Fit) -> Fit:
    """And a path that is not needed beside another makes both uncertain."""
    for slot in fit.heard_slots():
        while pairs := close_pairs(fit.tracks[slot], _JOIN_RAD):
            trial = _tried(fit, slot, joined(fit.tracks[slot], *pairs[0]))
            if (
                unsteady(trial.tracks[slot], fit.noise_power)
                or trial.cost() > fit.cost() + CLEAR_GAIN
            ):
                break
            fit = trial
    return fit


def _tried(fit: Fit, slot: int, track: Track) -> Fit:
    trial = fit.copy()
    trial.tracks[slot] = track
    trial.redraw()
    for _ in range(_TRIAL_PASSES):
        trial.refit(only=slot)
    return trial
