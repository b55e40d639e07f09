"""Changing the number of an emitter's paths: finding missed ones, splitting and merging."""

import math
from dataclasses import replace

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.detection.grid import MARGIN, as_complex
from cu_receiver.estimation import spectra
from cu_receiver.estimation.association import DOPPLER_SPREAD_CYCLES
from cu_receiver.estimation.fit import Fit
from cu_receiver.estimation.sounding import sound
from cu_receiver.estimation.track import LAG_MARGIN, Track

MOST_PATHS = 8
# Amplitude over the floor, which is itself estimated from 64 bins.
_THRESHOLD = 5.5
# Wrong decisions leave false peaks beside a true one, so only the highest are taken at once.
_WITH_THE_HIGHEST = 0.5
# Phases between the window's centre and its edge. Nearer than this, a path's taps take up another.
_DISTINCT_RAD = 1.5
_SAME_RAD = 0.02
_SPLIT_RAD = 0.5
_SPLIT_MISFIT = 0.002


def delay_doppler(fit: Fit, slot: int, samples: Array, centre_omega: float, reach: int) -> tuple[Array, Array, Array]:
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
    series = as_complex(echoes) * (mixer * window.taper() * fit.weights)
    maps = np.abs(spectra.transform(series[:, MARGIN:-MARGIN], window.columns))
    joined = maps.reshape(bands, len(lags), -1).transpose(1, 0, 2).reshape(len(lags), -1)
    return joined, lags, lowest + math.tau / period * np.arange(joined.shape[1]) / window.columns


def with_missed_paths(fit: Fit, slot: int) -> Track:
    """The emitter's track, itself if the residual shows no further path of it."""
    track, window = fit.tracks[slot], fit.window
    room = MOST_PATHS - len(track.omega)
    if not room:
        return track
    magnitude, lags, omegas = delay_doppler(fit, slot, fit.decisions.residual, track.main_omega, window.waveform.prefix + LAG_MARGIN)
    if magnitude.max() < _THRESHOLD * magnitude.mean():
        return track
    standing = magnitude * (magnitude > _THRESHOLD * spectra.local_floor(magnitude))
    ridge, share = standing.max(axis=0), window.trusted.sum() / window.columns
    peaks = spectra.strongest(ridge, ridge > _WITH_THE_HIGHEST * ridge.max(), share, room)
    for index in peaks:
        row = standing[:, index].argmax()
        place = spectra.peak_cycles(magnitude[row], index) % 1
        omega, lag = omegas[0] + place * len(omegas) * (omegas[1] - omegas[0]), int(lags[row])
        if np.abs(track.omega - omega).min() * window.half_samples > _DISTINCT_RAD:
            track = track.with_path(omega, lag)
        elif not track.first_lag <= lag < track.first_lag + track.lags:
            track = track.with_path(omega, lag).only(np.arange(len(track.omega)))
    return track


def merged(track: Track) -> Track:
    """With two paths made one, if they coincide or only serve to cancel each other."""
    half = track.half_samples
    apart = np.abs(track.omega - track.omega[:, None]) * half
    for a, b in zip(*np.nonzero(np.triu(apart < _DISTINCT_RAD, 1)), strict=True):
        keep, drop = (a, b) if track.path_power[a] > track.path_power[b] else (b, a)
        omega, chirp = track.omega.copy(), track.chirp.copy()
        omega[drop], chirp[drop] = omega[keep], chirp[keep]
        taps = track.retuned(omega, chirp).taps
        taps[:, keep] += taps[:, drop]
        one = replace(track, taps=taps)
        coincide = apart[a, b] + abs(track.chirp[a] - track.chirp[b]) * half**2 < _SAME_RAD
        if coincide or one.path_power[keep] < 0.1 * track.path_power[drop]:
            return one.only(np.arange(len(omega)) != drop)
    return track


def split(track: Track, noise_power: float) -> Track:
    """With its least steady path made two, if the taps change more than the physical model says."""
    slid = (track.slide * track.half_samples) ** 2  # band-limited taps predict a slide only roughly
    if track.misfit < max(_SPLIT_MISFIT + 1.5 * slid, _SPLIT_MISFIT * noise_power / track.power):
        return track
    if len(track.omega) == MOST_PATHS:
        return track
    path = int(np.square(np.abs(track.taps[1:])).sum(axis=(0, 2)).argmax())
    finer = track.only(np.append(np.arange(len(track.omega)), path))
    middle, slope = track.taps_at(0)[path], track.taps[1, path]
    for index, side in ((path, _SPLIT_RAD), (-1, -_SPLIT_RAD)):
        finer.omega[index] += side / track.half_samples
        finer.taps[:, index] = 0
        finer.taps[0, index] = (middle + slope / (1j * side)) / 2
    return replace(finer, misfit=0.0)
