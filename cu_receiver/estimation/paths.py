"""Changing the number of an emitter's paths: finding missed ones, splitting and merging."""

import itertools
import math
from dataclasses import replace

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.detection.grid import MARGIN, as_complex
from cu_receiver.estimation import spectra
from cu_receiver.estimation.association import DOPPLER_SPREAD_CYCLES
from cu_receiver.estimation.fit import Fit
from cu_receiver.estimation.sounding import sound
from cu_receiver.estimation.track import LAG_MARGIN, MOST_PATHS, Track

# Amplitude over the floor, which is itself estimated from 64 bins.
_THRESHOLD = 5.5
# Wrong decisions leave false peaks beside a true one, so only the highest are taken at once.
_WITH_THE_HIGHEST = 0.5
# Phases between the window's centre and its edge. Nearer than this, a path's taps take up another.
_DISTINCT_RAD = 1.5
# What quadratic taps leave of a slide lies beside a path, this near and this strong.
_BESIDE_RAD, _SLIDE_REMAINS = 20.0, 0.15
# Two paths are one if they are this near, or together have this share of the weaker one's power.
_SAME_RAD, _CANCELLING = 0.02, 0.1
# A path is tried as two, this far to each side, if the physical model misses more than this share
# of the power and more than a slide accounts for, which band-limited taps predict only roughly.
_SPLIT_RAD, _SPLIT_MISFIT, _SLIDE_MISFIT = 0.5, 0.002, 1.5


def delay_doppler(
    fit: Fit, slot: int, samples: Array, centre_omega: float, reach: int
) -> tuple[Array, Array, Array]:
    """The magnitude of `samples` correlated with an emitter's decided signal.

    Returns it shaped (lags, frequencies), with the lags and the frequencies in radians a sample.
    A long block's rate is too low for the Doppler spread, so bands of that width are joined.
    """
    window, track = fit.window, fit.tracks[slot]
    period = window.period
    lags = round(track.timing_samples) + np.arange(-reach, reach + 1)
    bands = math.ceil(2 * DOPPLER_SPREAD_CYCLES * period)
    centres = centre_omega + math.tau / period * (np.arange(bands) - (bands - 1) / 2)
    turn = np.exp(1j * np.outer(centres, np.arange(len(lags) + period - 1))).astype(np.complex64)
    echoes, _ = sound(window.ofdm, fit.decisions.symbols[slot], samples, turn, int(lags[0]))
    lowest = centres[0] - math.pi / period
    mixer = np.exp(-1j * lowest * period * np.arange(window.width)).astype(np.complex64)
    series = as_complex(echoes) * (mixer * window.taper * fit.left.weights)
    maps = np.abs(spectra.transform(series[:, MARGIN:-MARGIN], window.columns))
    plane = maps.reshape(bands, len(lags), -1).transpose(1, 0, 2).reshape(len(lags), -1)
    return plane, lags, lowest + math.tau / period * np.arange(plane.shape[1]) / window.columns


def with_missed_paths(fit: Fit, slot: int) -> Track:
    """The emitter's track, itself if the residual shows no further path of it."""
    track, window = fit.tracks[slot], fit.window
    room = MOST_PATHS - len(track.omega)
    if not room:
        return track
    magnitude, lags, omegas = delay_doppler(
        fit, slot, fit.decisions.residual, track.main_omega, window.waveform.prefix + LAG_MARGIN
    )
    if magnitude.max() < _THRESHOLD * magnitude.mean():
        return track
    standing = magnitude * (magnitude > _THRESHOLD * spectra.local_floor(magnitude))
    ridge, share = standing.max(axis=0), window.trusted.sum() / window.columns
    peaks = spectra.strongest(ridge, ridge > _WITH_THE_HIGHEST * ridge.max(), share, room)
    scale = window.period * (window.taper @ fit.left.weights)
    for index in peaks:
        row = standing[:, index].argmax()
        place = spectra.peak_cycles(magnitude[row], index) % 1
        omega, lag = omegas[0] + place * len(omegas) * (omegas[1] - omegas[0]), int(lags[row])
        apart = np.abs(track.omega - omega) * window.half_samples
        beside = track.path_power[apart < _BESIDE_RAD].sum()
        if (magnitude[row, index] / scale) ** 2 < _SLIDE_REMAINS * track.slid * beside:
            continue
        if apart.min() > _DISTINCT_RAD:
            track = track.with_path(omega, lag)
        elif not track.first_lag <= lag < track.first_lag + track.lags:
            track = track.with_path(omega, lag).only(np.arange(len(track.omega)))
    return track


def close_pairs(track: Track, within_rad: float) -> list[tuple[int, int]]:
    """Each pair of paths this near in Doppler, the stronger first; the nearest pair first."""
    omega, power = track.omega.tolist(), track.path_power.tolist()
    pairs = [
        (abs(omega[a] - omega[b]) * track.half_samples, (a, b) if power[a] > power[b] else (b, a))
        for a, b in itertools.combinations(range(len(omega)), 2)
    ]
    return [pair for apart, pair in sorted(pairs) if apart < within_rad]


def joined(track: Track, keep: int, drop: int) -> Track:
    """With one path's taps moved into another's."""
    omega, chirp = track.omega.copy(), track.chirp.copy()
    omega[drop], chirp[drop] = omega[keep], chirp[keep]
    moved = track.retuned(omega, chirp)
    moved.taps[:, keep] += moved.taps[:, drop]
    return moved.only(np.arange(len(omega)) != drop)


def merged(track: Track) -> Track:
    """With two paths made one, if they coincide or only serve to cancel each other."""
    half = track.half_samples
    for keep, drop in close_pairs(track, _DISTINCT_RAD):
        one = joined(track, keep, drop)
        apart = abs(track.omega[keep] - track.omega[drop]) * half
        coincide = apart + abs(track.chirp[keep] - track.chirp[drop]) * half**2 < _SAME_RAD
        if coincide or one.path_power[keep - (drop < keep)] < _CANCELLING * track.path_power[drop]:
            return one
    return track


def unsteady(track: Track, noise_power: float) -> bool:
    """Whether its taps change more than the physical model says, as with two close Dopplers."""
    return (
        track.misfit
        > _SPLIT_MISFIT * max(1, noise_power / track.power) + _SLIDE_MISFIT * track.slid
    )


def split(track: Track) -> Track:
    """With its least steady path made two."""
    path = int(np.square(np.abs(track.taps[1:])).sum(axis=(0, 2)).argmax())
    finer = track.only(np.append(np.arange(len(track.omega)), path))
    middle, slope = track.taps_at(0)[path], track.taps[1, path]
    for index, side in ((path, _SPLIT_RAD), (-1, -_SPLIT_RAD)):
        finer.omega[index] += side / track.half_samples
        finer.taps[:, index] = 0
        finer.taps[0, index] = (middle + slope / (1j * side)) / 2
    return replace(finer, misfit=0.0, prior=np.ones_like(finer.prior))
