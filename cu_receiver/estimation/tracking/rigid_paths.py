"""Fitting paths whose taps are constant, as in eq. (2), where that is all that the taps show.

Such paths are told apart by their delays and their exact frequencies, even when a window is a
hundred times too short for its spectrum to resolve them.
"""

import math

import numpy as np

from cu_receiver.estimation.tracking.basis import ORDERS
from cu_receiver.estimation.tracking.least_squares import RawTaps
from cu_receiver.estimation.tracking.path_fit import SETTLED_RAD, PathFit
from cu_receiver.estimation.tracking.paths import SIGNIFICANT, Paths
from cu_receiver.support.arrays import Array

_MAX_STEPS = 8  # from a split that is a radian out, Gauss-Newton steps converge in about six
_LINEAR_RAD = 0.3  # a smaller step already tells how good the fit will be
_NEGLIGIBLE_MISFIT = 1e-4  # of the power; a prediction one window on is then good to -25 dB


def fit_rigid(paths: Paths, raw: RawTaps) -> PathFit | None:
    """None if the taps change in ways that a Doppler and a drift for each path do not explain."""
    omega = paths.omega + paths.chirp * (raw.centre_sample - paths.centre_sample)
    steady = None if paths.chirp.any() else _gauss_newton(omega, paths.chirp, raw, drifting=False)
    return steady or _gauss_newton(omega, paths.chirp, raw, drifting=True)


def split(paths: Paths) -> Paths:
    """With the path whose taps change most as two, at the frequencies that its change implies.

    A sum g of two phasors exp(j x u) obeys g'' = j (x1 + x2) g' + x1 x2 g.
    """
    worst = int((np.abs(paths.taps[1:]) ** 2).sum(axis=(0, 2)).argmax())
    mean, slope, curve = paths.taps[:, worst]
    terms = np.array([1j * slope, mean - curve / 5])
    total, product = np.linalg.lstsq(terms.view(float).T, (3 * curve).view(float))[0]
    apart = np.clip(math.sqrt(abs(total**2 - 4 * product)), SETTLED_RAD, 2 * math.pi)
    omega = np.append(paths.omega, paths.omega[worst])
    omega[[worst, -1]] += (np.clip(total, -4, 4) + np.array([apart, -apart])) / (
        2 * paths.half_samples
    )
    taps = np.zeros((len(omega), len(paths.lags)))
    return Paths.steady(paths.centre_sample, paths.half_samples, omega, paths.lags, taps)


def _gauss_newton(omega: Array, chirp: Array, raw: RawTaps, drifting: bool) -> PathFit | None:
    """The constant taps are projected out, which leaves one or two real unknowns for each path."""
    count, span = len(omega), (raw.centre_sample, raw.half_samples)
    free, blank = count * (1 + drifting), np.zeros(0)
    noise = float(raw.noise.trace().real) / float(raw.weights.sum()) ** 2
    for _ in range(_MAX_STEPS):
        trial = Paths(*span, omega, chirp, raw.lags, blank)
        basis = trial.basis(raw.window, raw.knots, raw.carrier)
        gram, projections = basis.normal_equations(raw.gains, raw.weights)
        inverse = np.linalg.inv(gram[:count, :count] + 1e-7 * np.eye(count))
        mean, leak = inverse @ projections[:count], inverse @ gram[:count, count:]
        schur = gram[count:, count:] - gram[count:, :count] @ leak
        left = projections[count:] - gram[count:, :count] @ mean
        # A change x of a phase's linear or quadratic term adds j x times the taps to that order.
        along = 1j * np.concatenate([mean, mean])
        curvature = (schur * (along.conj() @ along.T)).real[:free, :free]
        curvature += (1e-9 * np.trace(curvature) + 1e-300) * np.eye(free)
        step = np.zeros(2 * count)
        step[:free] = np.linalg.solve(curvature, (along.conj() * left).sum(axis=1).real[:free])
        size, higher = float(np.abs(step).max()), step[:, None] * along
        if size < _LINEAR_RAD:
            left -= schur @ higher
            misfit = np.vdot(left, np.linalg.solve(schur + 1e-4 * np.eye(2 * count), left)).real
            power = np.vdot(mean, projections[:count]).real
            allowed = max(SIGNIFICANT * count * noise, (_NEGLIGIBLE_MISFIT + size**4) * power)
            # Two paths at one place can fake any slope, by being large and opposite.
            if misfit > allowed + raw.bias_power or np.vdot(mean, mean).real > 30 * power:
                return None
        step /= max(1.0, 2 * size)
        omega, chirp = omega + step[:count] / span[1], chirp + 3 * step[count:] / span[1] ** 2
        if size < SETTLED_RAD / 5:
            break
    else:
        return None
    mean -= leak @ higher
    gains = basis.expand(np.concatenate([mean, higher]).reshape(ORDERS, count, -1))
    if drifting:
        chirp *= (chirp * span[1] ** 2 / 3) ** 2 * curvature.diagonal()[count:] > noise
    taps = np.zeros((ORDERS, *mean.shape), complex)
    taps[0] = mean * np.exp(-0.5j * step[count:, None]) / trial.lag_turns
    paths = Paths(*span, omega, chirp, raw.lags, taps, rigid=True)
    return PathFit(paths, gains, inverse.diagonal().real[None], None)
