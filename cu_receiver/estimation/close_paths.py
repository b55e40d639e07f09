"""Telling two paths of nearly one Doppler apart by their delays, which a known pulse allows.

Free taps part two paths only by the curvature of their beat. With each path held to the pulse's
shape, the beat's slope is enough, and often no beat is needed at all.
"""

from itertools import combinations

import numpy as np

from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.support.arrays import Array
from cu_receiver.waveform import Pulse

_CLOSE_RAD = 0.5  # of beat over half a window; beyond it free taps are as good
_MAX_MISFIT = 8.0  # times the taps' variance; noise leaves 1 of steady taps, and 3 of changing ones
_MAX_APART_SAMPLES = 3.0
_MAX_SHIFT_SAMPLES = 0.05  # in a window; a slow beat passes for a clock offset of up to this
_NODES = np.sqrt(0.6) * np.array([-1.0, 0.0, 1.0])
_START_OFFSETS = ((-0.1, 0.1), (-0.5, 0.5), (-0.3, 1.4), (-1.4, 0.3))  # from the mean lag


def with_close_paths_parted(paths: Paths, pulse: Pulse, noise_power: float) -> Paths:
    """Each close pair, and each path that is not one steady pulse, as two pulses if they fit."""
    variance = len(paths.lags) * noise_power / (2 * paths.half_samples)  # of all the taps together
    shift_samples = abs(paths.clock.significant) * 2 * paths.half_samples
    if not noise_power or shift_samples > _MAX_SHIFT_SAMPLES:
        return paths
    for group in _groups(paths):
        parted = _parted(paths.only(np.array(group)), pulse, variance)
        if parted is not None:
            rest = paths.only(np.setdiff1d(np.arange(len(paths.omega)), group))
            return rest.with_paths_of(parted)
    return paths


def _groups(paths: Paths) -> list[tuple[int, ...]]:
    indices = range(len(paths.omega))
    pairs: list[tuple[int, ...]] = [
        (a, b)
        for a, b in combinations(indices, 2)
        if abs(paths.omega[a] - paths.omega[b]) * paths.half_samples < _CLOSE_RAD
    ]
    return pairs or [(index,) for index in indices]


def _parted(paths: Paths, pulse: Pulse, variance: float) -> Paths | None:
    """The sum of these paths is well known even where their shares are not, so that is fitted."""
    half, main = paths.half_samples, paths.main_omega
    times = np.rint(half * _NODES).astype(int)
    seen = np.array([paths.taps_at(paths.centre_sample + t).sum(axis=0) for t in times.tolist()])
    seen *= np.exp(-1j * main * times)[:, None]
    # A real offset moves a lone pulse too.
    steady = seen[1:2] if paths.clock.significant else seen
    if len(paths.omega) == 1 and _is_one_pulse(steady, paths.lags, pulse, variance):
        return None
    power = np.square(np.abs(seen)).mean(axis=0)
    mean_lag = float(power @ paths.lags / power.sum())
    beyond = np.abs(paths.lags - mean_lag) > pulse.reach_samples + _MAX_APART_SAMPLES
    if power[beyond].sum() > _MAX_MISFIT * variance:
        return None  # the pulse is not the one named, and no search would fit it
    from scipy.optimize import least_squares

    def solve(guess: Array) -> tuple[Array, Array]:
        """The gains for two delays and two turns over half the window, and what they leave."""
        shapes = pulse.shape(paths.lags - guess[:2, None])
        turns = np.exp(1j * np.outer(guess[2:], times / half))
        rays = (turns[:, :, None] * shapes[:, None]).reshape(2, -1).T
        gains = np.linalg.lstsq(rays, seen.ravel())[0]
        return gains, ((seen.ravel() - rays @ gains) / np.sqrt(3 * variance)).view(float)

    starts = (np.r_[mean_lag + np.array(offsets), 0, 0] for offsets in _START_OFFSETS)
    fits = (least_squares(lambda guess: solve(guess)[1], at, max_nfev=40) for at in starts)
    best = min(fits, key=lambda fit: fit.cost)
    gains = solve(best.x)[0]
    # Two pulses at one place can fake any slope, by being large and opposite.
    if 2 * best.cost > _MAX_MISFIT or np.square(np.abs(gains)).sum() > 30 * power.sum():
        return None
    taps = gains[:, None] * pulse.shape(paths.lags - best.x[:2, None])
    return Paths.steady(paths.centre_sample, half, main + best.x[2:] / half, paths.lags, taps)


def _is_one_pulse(seen: Array, lags: Array, pulse: Pulse, variance: float) -> bool:
    mean = seen.mean(axis=0)
    delay = float(lags[np.abs(mean).argmax()])
    for step in (0.1, 0.005, 0.00025):
        delays = delay + step * np.arange(-12, 13)
        shapes = pulse.shape(lags - delays[:, None])
        explained = np.square(np.abs(shapes @ mean)) / (np.square(shapes).sum(axis=1) + 1e-12)
        delay = float(delays[explained.argmax()])
    misfit = np.square(np.abs(seen)).sum() / len(seen) - explained.max()
    return bool(misfit < _MAX_MISFIT * variance + 1e-7 * explained.max())
