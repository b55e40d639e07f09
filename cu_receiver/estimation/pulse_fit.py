"""Paths as they are reported: each path's taps read as one pulse with a delay and a gain."""

import math
from functools import cache

import numpy as np

from cu_receiver.channel import Path
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.support.arrays import Array
from cu_receiver.waveform import PULSES, Waveform

_TABLE_STEPS = 256  # to a sample; straight lines between them are exact for the triangle
_HALVINGS = 18  # of the search step, down to a millionth of a sample


def paths_of(paths: Paths, sample: int, waveform: Waveform, pulse: str | None) -> tuple[Path, ...]:
    """The paths at `sample`, strongest first. With no `pulse` named, the best fit serves."""
    lead, first_lag = sample - paths.centre_sample, int(paths.lags[0])
    taps = paths.on_lags(np.arange(first_lag, paths.lags[-1] + 1)).taps_at(sample)
    fits = [_fit_pulses(taps, name) for name in ([pulse] if pulse else PULSES)]
    delays, gains, _ = max(fits, key=lambda fit: fit[2]) if len(fits) > 1 else fits[0]
    hertz = waveform.rate_hz / math.tau
    found = (
        Path(
            doppler_hz=(omega + chirp * lead) * hertz,
            delay_samples=(first_lag + delay) % waveform.block_samples,
            gain=gain,
            drift_hz_per_s=chirp * hertz * waveform.rate_hz,
        )
        for omega, chirp, delay, gain in zip(
            paths.omega.tolist(), paths.chirp.tolist(), delays.tolist(), gains.tolist(), strict=True
        )
    )
    return tuple(sorted(found, key=lambda path: -abs(path.gain)))


def _fit_pulses(taps: Array, pulse: str) -> tuple[Array, Array, float]:
    delays, gains = np.empty(len(taps)), np.empty(len(taps), complex)
    return delays, gains, _fit(taps, _table(pulse), delays, gains)


@cache
def _table(name: str) -> Array:
    pulse = PULSES[name]
    return pulse.shape(np.arange(pulse.reach_samples * _TABLE_STEPS + 1) / _TABLE_STEPS)


@subroutine
def _match(taps: Array, table: Array, delay: float) -> tuple[float, complex]:
    """The energy that a pulse at this delay explains, and its gain."""
    match, norm, reach = 0j, 0.0, len(table) // _TABLE_STEPS
    for lag in range(math.floor(delay) - reach + 1, math.floor(delay) + reach + 1):
        at = abs(lag - delay) * _TABLE_STEPS
        below = min(int(at), len(table) - 2)
        value = table[below] + (at - below) * (table[below + 1] - table[below])
        norm += value * value
        if 0 <= lag < len(taps):
            match += value * taps[lag]
    return (match.real**2 + match.imag**2) / norm, match * (1 / norm)


@lean_kernel
def _fit(taps: Array, table: Array, delays: Array, gains: Array) -> float:
    explained = 0.0
    for path in range(len(taps)):
        peak = 0
        for lag in range(taps.shape[1]):
            if abs(taps[path, lag]) > abs(taps[path, peak]):
                peak = lag
        delay, step = float(peak), 0.25
        best, gain = _match(taps[path], table, delay)
        for _ in range(_HALVINGS):
            for trial in (delay - step, delay + step):
                energy, trial_gain = _match(taps[path], table, trial)
                if energy > best:
                    best, gain, delay = energy, trial_gain, trial
            step /= 2
        delays[path], gains[path] = delay, gain
        explained += best
    return explained
