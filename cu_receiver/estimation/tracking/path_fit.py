"""Fitting `Paths` to a least-squares channel estimate."""

import math
from typing import NamedTuple

import numpy as np

from cu_receiver.estimation.tracking.basis import (
    NODE,
    ORDERS,
    Basis,
    add_at_node,
    value_and_slope_at,
    write_normal_equations,
)
from cu_receiver.estimation.tracking.clock import MID_BAND, to_mid_band
from cu_receiver.estimation.tracking.least_squares import RawTaps
from cu_receiver.estimation.tracking.measurement import SIGNIFICANT, Measurement
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.linear import eliminate, multiply, squared
from cu_receiver.jit.stack import complexes, reals
from cu_receiver.model.phasors import cis
from cu_receiver.support.arrays import Array, Floats

_RIDGE = 1e-4  # tells close paths apart by their constant taps, and biases a tap by -80 dB
_MAX_STEPS = 5  # Newton's steps on the frequencies converge in two or three
SETTLED_RAD = 0.05  # a quadratic follows this much turning to -110 dB
_SETTLED_IN_SCATTER_RAD = 1.0  # and this much to -32 dB, which the scatter's filter takes up
_SCATTERED_SHARE = 1e-3
_MIN_APART_CYCLES = 0.3  # over the span; closer paths differ by under -40 dB from one quadratic


class _Residuals(NamedTuple):
    """What the taps' slopes and curves hold, over half the span."""

    turn: Array
    """Each path's linear phase."""
    bend: Array
    """Each path's quadratic phase."""
    leverage: Array
    """Each path's weight in the timing slope."""
    gram: Array
    timing_slope: float
    """The samples by which all of them are delayed."""
    timing_misfit: float
    """The slope that neither a turn nor a delay explains, in the same units, squared."""


class PathFit(NamedTuple):
    paths: Paths
    variance: Array
    """Of each order of each path, over that of a lone constant tap."""
    residuals: _Residuals | None
    """None for rigid paths."""


def basis_for(raw: RawTaps) -> Basis:
    """Over its own span."""
    return Basis.of(
        raw.knots, raw.window.centre_sample - raw.centre_sample, raw.half_samples, raw.carrier
    )


def fit_flexible(paths: Paths, raw: RawTaps, misfit: float) -> PathFit:
    """Least squares for the taps and Newton's steps for the frequencies, over `raw`'s own span."""
    most = len(paths.omega)
    omega = paths.omega + paths.chirp * (raw.centre_sample - paths.centre_sample)
    chirp = paths.chirp.copy()
    taps = np.empty((ORDERS * most, len(raw.lags)), complex)
    gram = np.empty((ORDERS * most,) * 2, complex)
    errors, variance = np.empty((3, most)), np.empty(ORDERS * most)
    mid_band = to_mid_band(raw.lags)
    count, timing = _fit(
        basis_for(raw), raw.lags, raw.gains, raw.weights, float(misfit), mid_band, omega, chirp,
        paths.power.copy(), taps, gram, errors, variance,
    )  # fmt: skip
    fitted = Paths(
        raw.centre_sample, raw.half_samples, omega[:count], chirp[:count], raw.lags,
        taps[: ORDERS * count].reshape(ORDERS, count, -1), paths.clock, paths.earlier,
    )  # fmt: skip
    residuals = _Residuals(errors[0, :count], errors[1, :count], errors[2, :count], gram, *timing)
    return PathFit(fitted, variance[: ORDERS * count].reshape(ORDERS, -1), residuals)


def smoothed(fit: PathFit, floor: Array, one_drift: bool) -> Paths:
    """The paths with only the changes that stand out, as noise in them ruins a prediction.

    `floor` is the power that noise and scatter put into a constant tap at each path's Doppler.
    With `one_drift`, all of them drift as the strongest does.
    """
    paths, residuals = fit.paths, fit.residuals
    span, clock = (paths.centre_sample, paths.half_samples), paths.clock
    omega, chirp, taps = paths.omega, paths.chirp, paths.taps
    if residuals:
        half, variance = paths.half_samples, fit.variance * floor
        leverage = sum(residuals.leverage.tolist())
        noise = float(residuals.leverage @ variance[1]) / (2 * leverage**2 or 1) + 1e-12
        # The beat of two merged paths tilts the band too, but it leaves a misfit.
        error = noise + residuals.timing_misfit
        clock = paths.earlier.clock.joined(
            Measurement(residuals.timing_slope / half, error / half**2)
        )
        omega, chirp, taps = omega.copy(), chirp.copy(), np.zeros(taps.shape, complex)
        bends, bend_variance = _bends(paths, residuals, variance / paths.power)
        _retune(float(half), residuals.turn, bends, bend_variance, paths.taps, omega, chirp, taps)
        expected = Paths(*span, omega, chirp, paths.lags, taps).taps_under_clock(clock.likely)
        _shrink(residuals.gram, variance, floor, omega, paths.lags, expected, taps)
    if one_drift:
        chirp = np.full(len(chirp), chirp[paths.strongest])
    return Paths(*span, omega, chirp, paths.lags, taps, clock, paths.earlier, paths.rigid)


def _bends(paths: Paths, residuals: _Residuals, phase_variance: Array) -> Array:
    """Each path's whole quadratic phase, and its variance, as two rows.

    A frequency's change since the last window gives the drift five times as closely as the bend
    within this one does. If the two disagree, the drift has changed, or that was another path.
    """
    earlier, half = paths.earlier, paths.half_samples
    bends = np.array([residuals.bend + paths.chirp * (half**2 / 3), phase_variance[2]])
    lead = paths.centre_sample - earlier.centre_sample
    if not earlier.omega or 2 * lead < half:
        return bends
    scale = half / (3 * lead)
    variances = phase_variance[1] * (scale**2 * (1 + (half / earlier.half_samples) ** 3))
    for path, turn in enumerate((paths.omega * half + residuals.turn).tolist()):
        within = Measurement(*bends[:, path].tolist())
        misses = (scale * (turn - omega * half) - within.mean for omega in earlier.omega)
        between = Measurement(within.mean + min(misses, key=abs), float(variances[path]))
        bends[:, path] = between.joined(within)
    return bends


@subroutine
def _keep_resolved(omega: Array, chirp: Array, power: Array, count: int, least: float) -> int:
    """Sort them from the strongest, without the weaker of any two that are too close."""
    kept = 0
    for first in range(count):
        best = first
        for path in range(first, count):
            best = path if power[path] > power[best] else best
        chosen, apart = (omega[best], chirp[best]), True
        omega[best], chirp[best], power[best] = omega[first], chirp[first], power[first]
        for other in range(kept):
            apart &= abs(chosen[0] - omega[other]) >= least
        omega[kept], chirp[kept] = chosen
        kept += apart
    return kept


@subroutine
def _measure_phases(
    taps: Array, count: int, spectra: Array, mid_band: Array, errors: Array
) -> tuple[float, float]:
    """A tap exp(j x u) has c1 = j x (c0 - c2 / 5) exactly. A clock tilts x across the band."""
    multiply(taps, mid_band, spectra[: ORDERS * count])
    centres, falling, leverage, misfit = reals(count), 0.0, 1e-300, 0.0
    for path in range(count):
        power = first = second = turning = turning_first = bending = 0.0
        for point in range(len(MID_BAND)):
            slope, curve = spectra[count + path, point], spectra[2 * count + path, point]
            level, radians = (spectra[path, point] - 0.2 * curve).conjugate(), MID_BAND[point]
            weight, turn = squared(level) + 1e-300, (level * slope).imag
            power = power + weight
            first = first + weight * radians
            second = second + weight * radians * radians
            turning, turning_first = turning + turn, turning_first + turn * radians
            bending, misfit = bending + (level * curve).imag, misfit + squared(slope)
        centres[path], misfit = first / power, misfit - turning * turning / power
        errors[0, path], errors[1, path] = turning / power, bending / power
        errors[2, path] = (second - centres[path] * first) / len(MID_BAND)
        falling += (centres[path] * turning - turning_first) / len(MID_BAND)
        leverage += errors[2, path]
    for path in range(count):
        errors[0, path] += falling / leverage * centres[path]
    timing_slope = falling / leverage
    return timing_slope, max(0.0, misfit / (len(MID_BAND) * leverage) - timing_slope**2)


@lean_kernel
def _fit(
    basis: Basis, lags: Array, gains: Array, weights: Floats, misfit: float, mid_band: Array,
    omega: Array, chirp: Array, power: Array, taps: Array, gram: Array, errors: Array,
    variance: Array,
) -> tuple[int, tuple[float, float]]:  # fmt: skip
    """Returns how many paths are left, and the timing. That and `errors` are for `_Residuals`."""
    count, timing, half = len(omega), (0.0, 0.0), basis.half
    inverse = complexes(gram.shape)
    spectra = complexes((len(taps), len(MID_BAND)))
    settled_rad = _SETTLED_IN_SCATTER_RAD if misfit > _SCATTERED_SHARE else SETTLED_RAD
    # Scatter beside a path can be fitted as a second one, which then ruins the prediction.
    least = (_MIN_APART_CYCLES + min(2.0, 100 * misfit)) * math.pi / half
    for step in range(1, _MAX_STEPS + 1):
        count = _keep_resolved(omega, chirp, power, count, least)
        size, worst = ORDERS * count, 0.0
        write_normal_equations(basis, omega[:count], chirp, gains, weights, gram, taps)
        for row in range(size):
            gram[row, row] += 1e-7 + (row >= count) * (_RIDGE + 0.1 * misfit)
            for column in range(size):
                inverse[row, column] = gram[row, column]
        eliminate(inverse, size, taps, size)
        for path in range(count):
            power[path] = 0
            for lag in range(len(lags)):
                turn = cis(-omega[path] * lags[lag])
                for order in range(ORDERS):
                    taps[order * count + path, lag] *= turn
                    power[path] += squared(taps[order * count + path, lag]) / (2 * order + 1)
        timing = _measure_phases(taps, count, spectra, mid_band, errors)
        for path in range(count):
            worst = max(worst, abs(errors[0, path]), abs(errors[1, path]))
        if step == _MAX_STEPS or worst < settled_rad:
            break
        for path in range(count):
            omega[path] += max(-1.0, min(1.0, errors[0, path])) / half
            if abs(errors[0, path]) < 1:  # a bend is mostly a turn's own error until that is gone
                chirp[path] += 3 * max(-0.5, min(0.5, errors[1, path])) / (half * half)
    for row in range(ORDERS * count):
        variance[row] = inverse[row, row].real
    return count, timing


@lean_kernel
def _retune(
    half: float, turns: Array, bends: Array, bend_variance: Array, old: Array, omega: Array,
    chirp: Array, taps: Array,
) -> None:  # fmt: skip
    """Move the phases from the taps into the frequencies and the drifts.

    The paths of one emitter drift about as fast, so the largest drift that stands out is the prior.
    """
    prior = 0.0
    for path in range(len(omega)):
        square = bends[path] * bends[path]
        prior = max(prior, square * (square > SIGNIFICANT * bend_variance[path]))
    for path in range(len(omega)):
        turn, before = max(-1.0, min(1.0, turns[path])), chirp[path] * half * half / 3
        bend = bends[path] * prior / (prior + bend_variance[path] + 1e-300)
        omega[path], chirp[path] = omega[path] + turn / half, 3 * bend / (half * half)
        for node in range(-1, 2):
            u = node * NODE
            back = cis(u * (1.5 * u * (before - bend) - turn))
            for lag in range(old.shape[2]):
                value, _ = value_and_slope_at(old, path, lag, u)
                add_at_node(taps, path, lag, node, back * value)


@lean_kernel
def _shrink(
    gram: Array, variance: Array, floor: Array, omega: Array, lags: Array, expected: Array,
    taps: Array,
) -> None:  # fmt: skip
    """Each order's prior is its power beyond the noise and the clock's part. The rest shrinks."""
    count, size = len(omega), ORDERS * len(omega)
    excess, shrunk = complexes((size, len(lags))), complexes((size, len(lags)))
    inverse, turns = complexes((size, size)), complexes((count, len(lags)))
    for row in range(size):
        order, path, power = row // count, row % count, 0.0
        for lag in range(len(lags)):
            turns[path, lag] = turns[path, lag] if order else cis(omega[path] * lags[lag])
            excess[row, lag] = (taps[order, path, lag] - expected[order, path, lag]) * turns[
                path, lag
            ]
            power += squared(excess[row, lag])
        for column in range(size):
            inverse[row, column] = gram[row, column]
        error = variance[order, path]
        inverse[row, row] += (
            (order > 0) * floor[path] / max(power - SIGNIFICANT * error, 1e-6 * error, 1e-300)
        )
    multiply(gram, excess, shrunk)
    eliminate(inverse, size, shrunk, size)
    for row in range(size):
        order, path = row // count, row % count
        for lag in range(len(lags)):
            taps[order, path, lag] = (
                expected[order, path, lag] + shrunk[row, lag] * turns[path, lag].conjugate()
            )
