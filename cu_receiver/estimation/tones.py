"""Unmodulated carriers: a tone jammer's paths, and the radio's own DC.

They are the paths of one `Track` with a single tap, whose signal is the constant 1.
"""

import math

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.grid import MARGIN, as_complex
from cu_receiver.estimation import spectra
from cu_receiver.estimation.rendering import Sweep, write_gains
from cu_receiver.estimation.sounding import project
from cu_receiver.estimation.track import Track, steady_track
from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel
from cu_receiver.lanes import LANES, aligned_empty, conj, load, pair, store

MOST_TONES = 8
# Amplitude over the floor. By chance about once in ten million windows, if the floor were exact.
_THRESHOLD = 6.0


def no_tones(window: Window) -> Track:
    return steady_track(window, np.zeros(0), 0, np.zeros((0, 1)))


def without_tones(samples: Floats, tones: Track, window: Window) -> Floats:
    if not tones.power:
        return samples
    sweep, each = Sweep.of(tones, window), np.arange(len(tones.omega))
    gains = np.empty_like(sweep.phasors)
    write_gains(tones.taps, each, 0 * each, sweep.u, sweep.phasors, gains, 0)
    gains *= window.valid
    left = aligned_empty(*samples.shape)
    _subtract(samples, gains, sweep.turn(0, window.period), left)
    return left


def sound_tones(
    tones: Track, window: Window, residual: Floats, weights: Floats
) -> tuple[Array, Array]:
    sweep = Sweep.of(tones, window)
    turn = sweep.turn(0, window.period)
    echoes = np.empty_like(sweep.phasors)
    _correlate(residual, turn, echoes)
    energy = np.full(window.width, window.period, np.float32)
    return project(echoes, energy, weights, sweep, turn)


def with_new_tones(tones: Track, window: Window, residual: Floats) -> Track:
    """`tones` itself if the residual's spectrum holds no line."""
    series = (as_complex(residual) * window.taper).T[MARGIN:-MARGIN].ravel()
    magnitude = np.abs(spectra.transform(series, len(series)))
    eligible = magnitude > _THRESHOLD * spectra.local_floor(magnitude)
    share = window.trusted.sum() / window.columns
    room = MOST_TONES - len(tones.omega)
    for index in spectra.strongest(magnitude, eligible, share, room) if room else ():
        omega = math.tau * spectra.peak_cycles(magnitude, index)
        if np.all(np.abs(tones.omega - omega) * window.half_samples > 1):
            tones = tones.with_path(omega, 0).over_lags(0, 1)
    return tones


@lean_kernel
def _subtract(samples: Floats, gains: Floats, turn: Array, left: Floats) -> None:
    for row in range(samples.shape[1]):
        for column in range(0, samples.shape[2], LANES):
            sample = load(samples, (row, column))
            for tone in range(len(turn)):
                sample -= turn[tone, row] * load(gains, (tone, column))
            store(left, (row, column), sample)


@lean_kernel
def _correlate(residual: Floats, turn: Array, echoes: Floats) -> None:
    for tone in range(len(turn)):
        for column in range(0, residual.shape[2], LANES):
            echo = pair(0, 0)
            for row in range(residual.shape[1]):
                echo += conj(turn[tone, row]) * load(residual, (row, column))
            store(echoes, (tone, column), echo)
