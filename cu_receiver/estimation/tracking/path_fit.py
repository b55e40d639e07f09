"""Fitting `Paths` to a least-squares channel estimate."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cu_receiver.estimation.tracking.basis import ORDERS
from cu_receiver.estimation.tracking.least_squares import RawTaps
from cu_receiver.estimation.tracking.paths import SIGNIFICANT, ClockOffset, Paths
from cu_receiver.support.arrays import Array

_RIDGE = 1e-4  # tells close paths apart by their constant taps, and biases a tap by -80 dB
_MAX_STEPS = 5  # Newton's steps on the frequencies converge in two or three
SETTLED_RAD = 0.05  # a quadratic follows this much turning to -110 dB
_SETTLED_IN_SCATTER_RAD = 1.0  # and this much to -32 dB, which the scatter's filter takes up
_SCATTERED_SHARE = 1e-3
_MIN_APART_CYCLES = 0.3  # over the span; closer paths differ by under -40 dB from one quadratic
# Clock offsets are read here, in radians a sample, since nearer the band's edge a pulse aliases.
_MID_BAND = math.tau * np.linspace(-0.33, 0.33, 23)
_MOMENTS = np.vander(_MID_BAND, 3, increasing=True) / len(_MID_BAND)


class _PhaseErrors(NamedTuple):
    """What the taps' slopes and curves hold, over half the span."""

    turn: Array
    """Each path's linear phase."""
    bend: Array
    """Each path's quadratic phase."""
    slip: float
    """The samples by which all of them are delayed."""
    leverage: Array
    """Each path's weight in the slip."""


@dataclass(frozen=True, eq=False)
class PathFit:
    paths: Paths
    gains: Array
    """What the paths give for `Taps.gains`."""
    variance: Array
    """Of each order of each path, over that of a lone constant tap."""
    details: tuple[Array, _PhaseErrors] | None
    """For taps that change: their Gram matrix, and the phases that they still hold."""


def fit_flexible(paths: Paths, raw: RawTaps, misfit: float) -> PathFit:
    """Least squares for the taps and Newton's steps for the frequencies, over `raw`'s own span."""
    centre, half, clocks = raw.centre_sample, raw.half_samples, (paths.clock, paths.earlier_clock)
    omega, chirp = paths.omega + paths.chirp * (centre - paths.centre_sample), paths.chirp
    settled_rad = _SETTLED_IN_SCATTER_RAD if misfit > _SCATTERED_SHARE else SETTLED_RAD
    for step in range(1, _MAX_STEPS + 1):
        kept = _resolved(omega, paths.power, half, misfit)
        omega, chirp = omega[kept], chirp[kept]
        blank = Paths(centre, half, omega, chirp, raw.lags, paths.taps)
        basis = blank.basis(raw.window, raw.knots, raw.carrier)
        gram, projections = basis.normal_equations(raw.gains, raw.weights)
        ridge = gram.reshape(-1)[:: len(gram) + 1]
        ridge[len(omega) :] += _RIDGE + 0.1 * misfit
        ridge += 1e-7
        sent = np.linalg.solve(gram, projections).reshape(ORDERS, len(omega), -1)
        paths = Paths(centre, half, omega, chirp, raw.lags, sent / blank.lag_turns, *clocks)
        errors = _phase_errors(paths)
        turn, bend = errors.turn, errors.bend
        if step == _MAX_STEPS or max(np.abs(turn).max(), np.abs(bend).max()) < settled_rad:
            break
        omega = omega + np.clip(turn, -1, 1) / half
        # A bend is mostly a turn's own error until that is gone.
        chirp = chirp + 3 / half**2 * np.clip(bend, -0.5, 0.5) * (np.abs(turn) < 1)
    variance = np.linalg.inv(gram).diagonal().real.reshape(ORDERS, -1)
    return PathFit(paths, basis.expand(sent), variance, (gram, errors))


def smoothed(fit: PathFit, floor: Array) -> Paths:
    """The paths with only the changes that stand out, as noise in them ruins a prediction.

    `floor` is the power that noise and scatter put into a constant tap at each path's Doppler.
    """
    if fit.details is None:
        return fit.paths
    paths, (gram, (turn, bend, slip, leverage)) = fit.paths, fit.details
    half, power = paths.half_samples, paths.power + np.finfo(float).tiny
    variance = fit.variance * floor
    bend = bend + paths.chirp * half**2 / 3
    bend *= bend**2 > SIGNIFICANT * variance[2] / power
    error = float(leverage @ variance[1]) / (2 * leverage.sum() ** 2 or 1) + 1e-12
    clock = paths.earlier_clock.joined(ClockOffset(slip / half, error / half**2))
    paths = replace(paths, clock=clock)
    paths = paths.retuned(paths.omega + np.clip(turn, -1, 1) / half, 3 * bend / half**2)
    # Each order's prior is its own power beyond the noise and the slip, so the rest shrinks away.
    expected = paths.slipping() if paths.clock_offset else 0
    turns = paths.lag_turns
    excess = (paths.taps - expected) * turns
    prior = np.maximum((np.abs(excess) ** 2).sum(axis=2) - SIGNIFICANT * variance, 1e-6 * variance)
    ridge = floor / np.maximum(prior, np.finfo(float).tiny)
    ridge[0] = 0
    shrunk = np.linalg.solve(gram + np.diag(ridge.ravel()), gram @ excess.reshape(len(gram), -1))
    return replace(paths, taps=shrunk.reshape(excess.shape) / turns + expected)


def _phase_errors(paths: Paths) -> _PhaseErrors:
    """A tap exp(j x u) has c1 = j x (c0 - c2 / 5) exactly. A slip makes x fall with frequency."""
    mean, slope, curve = paths.taps @ _mid_band(tuple((paths.lags - paths.lags[0]).tolist()))
    level = (mean - curve / 5).conj()
    power, turning = (np.abs(level) ** 2 @ _MOMENTS).T, ((level * slope).imag @ _MOMENTS).T
    total = power[0] + 1e-300
    centre = power[1] / total
    leverage = power[2] - centre * power[1]
    slip = -float((turning[1] - centre * turning[0]).sum() / (leverage.sum() or 1))
    bend = (level * curve).imag @ _MOMENTS[:, 0] / total
    return _PhaseErrors(turning[0] / total + slip * centre, bend, slip, leverage)


@lru_cache(maxsize=64)
def _mid_band(lags: tuple[int, ...]) -> Array:
    return np.asarray(np.exp(-1j * np.outer(lags, _MID_BAND)))


def _resolved(omega: Array, power: Array, half_samples: int, misfit: float) -> list[int]:
    """The paths left without the weaker of any two that the span is too short to tell apart."""
    # Scatter beside a path can be fitted as a second one, which then ruins the prediction.
    cycles = _MIN_APART_CYCLES + min(2.0, 100 * misfit)
    least, omegas, kept = cycles * math.pi / half_samples, omega.tolist(), list[int]()
    for index in np.argsort(-power, kind="stable").tolist():
        if all(abs(omegas[index] - omegas[other]) >= least for other in kept):
            kept.append(index)
    return kept
