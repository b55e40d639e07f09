"""One step of fitting a track to its sounding.

First comes a Gauss-Newton step of the physical model: fixed taps, and each path's Doppler and drift
and the clock's slide. It has few unknowns, so it extrapolates well. What it leaves goes into the
slow change of the taps, if that stands out from the noise.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.estimation.algebra import block, inner, inverse, less, product
from cu_receiver.estimation.taps import ORDERS, tap_power, turn_taps
from cu_receiver.estimation.track import LAG_MARGIN, Track, omega_of
from cu_receiver.jit import allocating_subroutine, kernel, lean_kernel

# Prior spreads of one step. They matter only where the samples say little: a short burst, a weak
# path, or two paths whose Dopplers cross, which then keep their predicted shares.
_TAP_SPREAD = 0.1  # of the emitter's amplitude
_PHASE_SPREAD_RAD = 0.5  # between the window's centre and its edge
_DRIFT_SPREAD_HZ_PER_S = 100.0
_SLIDE_SPREAD = 30e-6
# The physical model is linear in its changes only up to about this many radians, or samples.
_LONGEST_STEP = 0.8
# Close paths can cancel each other's changing taps, and would grow them without end. This forbids
# any change of the taps that shows less than this share of itself in the samples.
_FREE_RIDGE = 2e-3
_FREE_SIGMAS = 4.0
# Power over its own variance. Noise alone takes one tap in 20,000 past this.
_TAP_THRESHOLD = 10.0
_PATH_THRESHOLD = 25.0


def refit(
    track: Track, gram: Array, gradient: Array, noise_power: float, scale: float, rate_hz: float
) -> Track:
    """`gram` and `gradient` come from `sounding.project`; `scale` is the emitter's rough power.

    The taps and paths that noise could have made are left out.
    """
    paths, half, samples = len(track.omega), track.half_samples, gram[0, 0].real
    # A step's unknowns are phases at the window's edge, and the slide up to it.
    units = np.array([[half], [half * half / 3]])
    drift_rad = omega_of(_DRIFT_SPREAD_HZ_PER_S, rate_hz) / rate_hz * half * half / 3
    variances = np.empty(2 * paths + 1)
    widest = np.array([[_PHASE_SPREAD_RAD**2], [drift_rad**2]])
    variances[:-1] = np.minimum(track.prior * units**2, widest).ravel()
    variances[-1] = (_SLIDE_SPREAD * half) ** 2
    # What the physical model cannot fit is coherent, so unlike noise it does not average out.
    doubt = noise_power + track.misfit * track.power * samples / gradient.size
    taps, steps, excess = _fit(
        track.taps.reshape(gradient.shape), gram, gradient, noise_power, doubt,
        _TAP_SPREAD**2 * scale, track.slide * half, variances, *_lag_filters(track.lags),
    )  # fmt: skip
    taps, phases = taps.reshape(track.taps.shape), steps[:-1].reshape(2, paths)
    changes = phases / units
    turn_taps(taps, -changes[0], -changes[1], half)
    alive = np.empty(paths, np.bool_)
    _prune(taps, gram, noise_power, alive)
    fitted = replace(
        track,
        omega=track.omega + changes[0],
        chirp=track.chirp + changes[1],
        taps=taps,
        posterior=variances[:-1].reshape(2, paths) / units**2,
        slide=track.slide + float(steps[-1]) / half,
        misfit=min(1.0, excess / (samples * scale)),
    )
    return fitted if alive.all() else fitted.only(alive)


def with_room(track: Track, reach_samples: int) -> Track:
    """With a margin of empty taps to grow into, but none this far from its timing."""
    occupied = np.flatnonzero(track.tap_power.any(axis=0))
    timing = round(track.timing_samples)
    start = max(track.first_lag + int(occupied[0]) - LAG_MARGIN, timing - reach_samples)
    last = min(track.first_lag + int(occupied[-1]) + LAG_MARGIN, timing + reach_samples)
    return track.over_lags(start, last + 1)


@cache
def _lag_filters(lags: int) -> tuple[Array, Array]:
    """How band-limited taps change as their delay grows, and a filter that keeps mid-band.

    Both are matrices to apply from the right.
    """
    apart = np.arange(lags) - np.arange(lags)[:, None]
    derivative = np.where(apart == 0, 0j, -((-1.0) ** apart) / np.where(apart == 0, 1, apart))
    smooth = 0.5 * (apart == 0) + 0.25 * (np.abs(apart) == 1) + 0j
    return derivative, smooth @ smooth


@kernel
def _fit(
    taps: Array, gram: Array, gradient: Array, noise_power: float, doubt: float,
    tap_variance: float, slid: float, variances: Array, derivative: Array, mid_band: Array,
) -> tuple[Array, Array, float]:  # fmt: skip
    """The new taps, the physical steps, and the energy that only changing taps explain.

    `variances` are the steps' before, and become theirs after.
    """
    (count, lags), paths = taps.shape, len(taps) // ORDERS
    target = product(gram, taps)
    for i in range(count):
        for lag in range(lags):
            target[i, lag] += gradient[i, lag]
    own, mixed = block(gram, 0, paths, 0, paths), block(gram, paths, count, 0, paths)
    solver, before = inverse(own, doubt / tap_variance), block(taps, 0, paths, 0, lags)
    overshoot = less(product(own, before), block(target, 0, paths, 0, lags))
    steady = less(before, product(solver, overshoot))
    # The fixed taps are eliminated, so that close paths trade off as they should.
    coupling = product(solver, block(gram, 0, paths, paths, count))
    schur = less(block(gram, paths, count, paths, count), product(mixed, coupling))
    rest = less(block(target, paths, count, 0, lags), product(mixed, steady))
    varying, steps = _step(steady, schur, rest, doubt, slid, variances, derivative, mid_band)
    steady = less(steady, product(coupling, varying))
    fitted = block(taps, 0, count, 0, lags)
    for i in range(count):
        for lag in range(lags):
            fitted[i, lag] = steady[i, lag] if i < paths else varying[i - paths, lag]

    left = less(target, product(gram, fitted))
    free = product(inverse(gram, noise_power / tap_variance + _FREE_RIDGE * gram[0, 0].real), left)
    gained, by_chance = inner(free, left), noise_power * (count - paths) * lags
    excess = max(0.0, gained - by_chance - _FREE_SIGMAS * math.sqrt(by_chance * noise_power))
    for i in range(count if excess else 0):
        for lag in range(lags):
            fitted[i, lag] += free[i, lag] * (excess / gained)
    return fitted, steps, excess


@allocating_subroutine
def _step(
    steady: Array, schur: Array, rest: Array, doubt: float, slid: float, variances: Array,
    derivative: Array, mid_band: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """The physical model's first- and second-order taps, and its steps: Dopplers, drifts, slide."""
    (paths, lags), unknowns = steady.shape, len(variances)
    slope = product(steady, derivative)
    bend = product(slope, derivative)
    # Pulses differ near the band's edge, so the slide is read from the middle of the band alone.
    mid_slope = product(slope, mid_band)
    changes = np.zeros((unknowns + 1, 2 * paths, lags), np.complex128)
    varying = np.zeros((2 * paths, lags), np.complex128)
    for path in range(paths):
        for lag in range(lags):
            changes[path, path, lag] = 1j * steady[path, lag]
            changes[paths + path, paths + path, lag] = 1j * steady[path, lag]
            changes[-2, path, lag], changes[-1, path, lag] = slope[path, lag], mid_slope[path, lag]
            varying[path, lag] = slid * slope[path, lag]
            varying[paths + path, lag] = slid * slid / 3 * bend[path, lag]
    normal = np.zeros((unknowns, unknowns), np.complex128)
    pull = np.zeros((unknowns, 1), np.complex128)
    rest = less(rest, product(schur, varying))
    for j in range(unknowns):
        effect = product(schur, changes[j])
        for i in range(unknowns):
            normal[i, j] = inner(changes[i + (i == unknowns - 1)], effect)
        normal[j, j] += doubt / 2 / variances[j]
        pull[j, 0] = inner(changes[j + (j == unknowns - 1)], rest)
    covariance = inverse(normal, 0.0)
    solved, steps = product(covariance, pull), np.zeros(unknowns)
    for j in range(unknowns):
        steps[j] = min(_LONGEST_STEP, max(-_LONGEST_STEP, solved[j, 0].real))
        variances[j] = abs(covariance[j, j].real) * doubt / 2
        for i in range(2 * paths):
            for lag in range(lags):
                varying[i, lag] += steps[j] * changes[j, i, lag]
    return varying, steps


@lean_kernel
def _prune(taps: Array, gram: Array, noise_power: float, alive: Array) -> None:
    paths, variance = taps.shape[1], noise_power / gram[0, 0].real
    for lag in range(taps.shape[2]):
        # Close paths can hold large taps that cancel, so a lag must count with all paths together.
        together = 0.0
        for i in range(len(gram)):
            for j in range(len(gram)):
                left, right = taps[i // paths, i % paths, lag], taps[j // paths, j % paths, lag]
                together += (left.conjugate() * gram[i, j] * right).real
        for path in range(paths):
            if min(tap_power(taps, path, lag) / variance, together / noise_power) < _TAP_THRESHOLD:
                for order in range(ORDERS):
                    taps[order, path, lag] = 0
    for path in range(paths):
        power = 0.0
        for lag in range(taps.shape[2]):
            power += tap_power(taps, path, lag)
        alive[path] = power > _PATH_THRESHOLD * variance
