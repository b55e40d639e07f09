"""Keeping an emitter's identity and polarity when it has had to be found again."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.estimation.track import Track, omega_of
from cu_receiver.estimation.window import Window

# How wrong a predicted Doppler may be, at once and after each second unheard.
_DOPPLER_ERROR_HZ = 20.0
_DOPPLER_ERROR_HZ_PER_S = 60.0
_MOST_DOPPLER_ERROR_HZ = 250.0
_LEAST_LIKENESS = 0.15


def recognise(
    found: Sequence[Track], known: Sequence[Track], window: Window
) -> list[tuple[Track | None, bool]]:
    """For each track found, the known one that it continues, and whether its sign is opposite.

    The known tracks must have been carried to the window.
    """
    pairs = [
        (*_compare(track, old, window), slot, old)
        for (slot, track), old in itertools.product(enumerate(found), known)
    ]
    matches: list[tuple[Track | None, bool]] = [(None, False)] * len(found)
    for likeness, opposite, slot, old in sorted(pairs, key=lambda pair: -pair[0]):
        taken = any(old is match for match, _ in matches)
        if likeness > _LEAST_LIKENESS and matches[slot][0] is None and not taken:
            matches[slot] = (old, opposite)
    return matches


def _compare(track: Track, old: Track, window: Window) -> tuple[float, bool]:
    rate_hz = window.waveform.rate_hz
    error_hz = _DOPPLER_ERROR_HZ + _DOPPLER_ERROR_HZ_PER_S * old.unheard_samples / rate_hz
    tolerance = omega_of(min(error_hz, _MOST_DOPPLER_ERROR_HZ), rate_hz)
    near = np.exp(-0.5 * ((track.omega[:, None] - old.omega) / tolerance) ** 2)
    scale = np.sqrt(track.power * old.power)
    by_doppler = (near * np.sqrt(np.outer(track.path_power, old.path_power))).max(axis=1).sum()
    old = old.near_lag(track.timing_samples, window.period)
    old = old.over_lags(track.first_lag, track.first_lag + track.lags)
    # The old prediction is best where it starts, so that is where the signs are compared.
    overlap = (near * (_at_start(track) @ _at_start(old).conj().T)).sum()
    return float(by_doppler + abs(overlap)) / (2 * scale), bool(overlap.real < 0)


def _at_start(track: Track) -> Array:
    t = -track.half_samples
    turn = np.exp(1j * t * (track.omega + track.chirp * t / 2))
    return np.asarray(track.taps_at(t) * turn[:, None])
