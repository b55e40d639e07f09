"""Fitting paths whose taps are constant, as in eq. (2), where that is all that the taps show.

Such paths are told apart by their delays and their exact frequencies, even when a window is a
hundred times too short for its spectrum to resolve them.
"""

import math

import numpy as np

from cu_receiver.estimation.tracking.basis import ORDERS, Basis, write_normal_equations
from cu_receiver.estimation.tracking.least_squares import RawTaps
from cu_receiver.estimation.tracking.measurement import SIGNIFICANT
from cu_receiver.estimation.tracking.path_fit import SETTLED_RAD, PathFit, basis_for
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.linear import eliminate
from cu_receiver.jit.stack import complexes, reals
from cu_receiver.model.phasors import cis
from cu_receiver.support.arrays import Array, Floats

_MAX_STEPS = 8  # from a split that is a radian out, Gauss-Newton steps converge in about six
_LINEAR_RAD = 0.3  # a smaller step already tells how good the fit will be
_NEGLIGIBLE_MISFIT = 1e-4  # of the power; a prediction one window on is then good to -25 dB


def fit_rigid(paths: Paths, raw: RawTaps) -> PathFit | None:
    """None if the taps change in ways that a Doppler and a drift for each path do not explain."""
    count, noise = len(paths.omega), raw.noise_power / raw.weight**2
    taps, variance = np.zeros((ORDERS, count, len(raw.lags)), complex), np.empty((1, count))
    for drifting in (True,) if paths.drifting else (False, True):
        omega = paths.omega + paths.chirp * (raw.centre_sample - paths.centre_sample)
        chirp = paths.chirp.copy()
        if _gauss_newton(
            basis_for(raw),
            raw.lags,
            raw.gains,
            raw.weights,
            noise,
            raw.bias_power,
            drifting,
            omega,
            chirp,
            taps[0],
            variance[0],
        ):
            return PathFit(
                Paths(
                    raw.centre_sample, raw.half_samples, omega, chirp, raw.lags, taps, rigid=True
                ),
                variance,
                None,
            )
    return None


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


@subroutine
def _product(rows: Array, one: int, others: Array, two: int) -> complex:
    """conj(rows[one]) . others[two]"""
    product = 0j
    for lag in range(rows.shape[1]):
        product += rows[one, lag].conjugate() * others[two, lag]
    return product


@lean_kernel
def _gauss_newton(
    basis: Basis, lags: Array, gains: Array, weights: Floats, noise: float, bias_power: float,
    drifting: bool, omega: Array, chirp: Array, taps: Array, variance: Array,
) -> bool:  # fmt: skip
    """The constant taps are projected out, which leaves one or two real unknowns for each path.

    A change x of a phase's linear or quadratic term adds j x times the taps to that order.
    """
    count, half, free = len(omega), basis.half, len(omega) * (1 + drifting)
    gram, rows = complexes((ORDERS * count, ORDERS * count)), complexes((ORDERS * count, len(lags)))
    matrix = complexes((2 * count, 2 * count))
    solved = complexes((2 * count, len(lags)))
    seen = complexes(taps.shape)
    gradient, step, curvature = complexes((2 * count, 1)), reals(2 * count), reals(2 * count)
    for _ in range(_MAX_STEPS):
        write_normal_equations(basis, omega, chirp, gains, weights, gram, rows)
        for path in range(count):
            for lag in range(len(lags)):
                seen[path, lag] = rows[path, lag]
            gram[path, path] += 1e-7
        eliminate(gram, len(gram), rows, count)
        trace = size = misfit = power = own_power = 0.0
        for i in range(free):
            for j in range(free):
                matrix[i, j] = (
                    gram[count + i, count + j] * _product(rows, i % count, rows, j % count)
                ).real
            gradient[i, 0] = _product(rows, i % count, rows, count + i).imag
            curvature[i] = matrix[i, i].real
            trace += curvature[i]
        for i in range(free):
            matrix[i, i] += 1e-9 * trace + 1e-300
        eliminate(matrix, free, gradient, free)
        for i in range(free):
            step[i] = gradient[i, 0].real
            size = max(size, abs(step[i]))
        if size < _LINEAR_RAD:
            for i in range(ORDERS * count):
                for lag in range(len(lags)):
                    value = rows[i, lag]
                    for j in range(free):
                        value -= gram[i, count + j] * (1j * step[j]) * rows[j % count, lag]
                    if i < count:
                        taps[i, lag] = value * cis(-0.5 * step[count + i] - omega[i] * lags[lag])
                    else:
                        rows[i, lag] = solved[i - count, lag] = value
            for i in range(2 * count):
                for j in range(2 * count):
                    matrix[i, j] = gram[count + i, count + j] + 1e-4 * (i == j)
            eliminate(matrix, len(matrix), solved, len(matrix))
            for i in range(2 * count):
                misfit += _product(rows, count + i, solved, i).real
            for path in range(count):
                power += _product(rows, path, seen, path).real
                own_power += _product(rows, path, rows, path).real
            allowed = max(SIGNIFICANT * count * noise, (_NEGLIGIBLE_MISFIT + size**4) * power)
            # Two paths at one place can fake any slope, by being large and opposite.
            if not (misfit <= allowed + bias_power and own_power <= 30 * power):
                return False
        settled, scale = size < SETTLED_RAD / 5, 1 / max(1.0, 2 * size)
        for path in range(count):
            omega[path] += scale * step[path] / half
            bend = chirp[path] * half * half / 3 + scale * step[count + path]
            bend *= not settled or bend * bend * curvature[count + path] > noise
            chirp[path], variance[path] = 3 * bend / (half * half), gram[path, path].real
        if settled:
            return True
    return False
