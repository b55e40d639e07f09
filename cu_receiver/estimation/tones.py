"""Unmodulated carriers: a tone jammer's paths, and the radio's own DC.

They are the paths of one `Track` with a single tap, whose signal is the constant 1.
"""

import math

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.grid import MARGIN, as_complex, copy_of
from cu_receiver.estimation import spectra
from cu_receiver.estimation.rendering import Sweep, write_gains
from cu_receiver.estimation.sounding import project
from cu_receiver.estimation.track import Track, steady_track
from cu_receiver.estimation.window import Window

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
    signal = sweep.turn(0, window.period).T @ (as_complex(gains) * window.valid)
    left = copy_of(samples)
    left[0] -= signal.real
    left[1] -= signal.imag
    return left


def sound_tones(
    tones: Track, window: Window, residual: Floats, weights: Floats
) -> tuple[Array, Array]:
    sweep = Sweep.of(tones, window)
    turn = sweep.turn(0, window.period)
    echoes = turn.conj() @ as_complex(residual)
    energy = np.full(window.width, window.period, np.float32)
    return project(np.stack([echoes.real, echoes.imag]), energy, weights, sweep, turn)


def with_new_tones(tones: Track, window: Window, residual: Floats) -> Track:
    """`tones` itself if the residual's spectrum holds no line."""
    series = (as_complex(residual) * window.taper()).T[MARGIN:-MARGIN].ravel()
    magnitude = np.abs(spectra.transform(series, len(series)))
    eligible = magnitude > _THRESHOLD * spectra.local_floor(magnitude)
    share = window.trusted.sum() / window.columns
    room = MOST_TONES - len(tones.omega)
    for index in spectra.strongest(magnitude, eligible, share, room) if room else ():
        omega = math.tau * spectra.peak_cycles(magnitude, index)
        if np.all(np.abs(tones.omega - omega) * window.half_samples > 1):
            tones = tones.with_path(omega, 0).over_lags(0, 1)
    return tones
