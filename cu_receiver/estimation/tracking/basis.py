"""The functions of time that paths are made of: a chirped phasor times each Legendre polynomial."""

from typing import NamedTuple

import numpy as np

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    conj,
    larger,
    load,
    pair,
    smaller,
    splat,
    store,
    total,
)
from cu_receiver.model.phasors import chirps
from cu_receiver.support.arrays import Array, Floats

ORDERS = 3


class Basis(NamedTuple):
    """Sampled once for each knot of a window."""

    turns: Array
    """Shaped (paths, knots)."""
    first_u: float
    step_u: float

    @staticmethod
    def of(
        omega: Array, chirp: Array, phase: float, first: float, step: float, half: float, count: int
    ) -> "Basis":
        """At the times first + n step, of which `half` is the polynomials' unit."""
        start = phase + first * (omega + chirp * (first / 2))
        turns = chirps(start, (omega + chirp * first) * step, chirp * step**2, count)
        return Basis(turns, first / half, step / half)

    def expand(self, taps: Array) -> Array:
        """From coefficients shaped (orders, paths, lags) to gains shaped (lags, knots)."""
        gains = np.empty((taps.shape[2], self.turns.shape[1]), np.complex64)
        _expand(self, _LANE_INDEX, taps.astype(np.complex64), gains)
        return gains

    def normal_equations(self, gains: Array, weights: Floats) -> tuple[Array, Array]:
        """The weighted least-squares problem that undoes `expand`, as gram @ taps = projections.

        Both have a row for each order of each path, and the weights are scaled to a sum of 1.
        """
        paths = len(self.turns)
        gram = np.empty((ORDERS, paths, ORDERS, paths), complex)
        projections = np.empty((ORDERS, paths, len(gains)), complex)
        _project(self, _LANE_INDEX, gains, weights, gram, projections)
        scale = 1 / gram[0, 0, 0, 0].real
        return scale * gram.reshape(ORDERS * paths, -1), scale * projections.reshape(-1, len(gains))


_LANE_INDEX = np.arange(LANES, dtype=np.float32)


@subroutine
def _legendre(basis: Basis, index: Floats, knot: int) -> tuple[Lanes, Lanes]:
    """Orders 1 and 2. Outside their own span they stand still."""
    u = larger(-1, smaller(1, basis.first_u + basis.step_u * (load(index, (0,)) + knot)))
    return u, 1.5 * u * u - 0.5


@subroutine
def _sum(lanes: Lanes) -> complex:
    return complex(total(lanes.real), total(lanes.imag))


@lean_kernel
def _expand(basis: Basis, index: Floats, taps: Array, gains: Array) -> None:
    for lag in range(len(gains)):
        for knot in range(0, gains.shape[1], LANES):
            (u, bend), gain = _legendre(basis, index, knot), pair(0, 0)
            for path in range(len(basis.turns)):
                tap = taps[0, path, lag] + taps[1, path, lag] * u + taps[2, path, lag] * bend
                gain += tap * load(basis.turns, (path, knot))
            store(gains, (lag, knot), gain)


@subroutine
def _moments(
    basis: Basis, index: Floats, path: int, series: Array, row: int, weights: Floats, order: int
) -> tuple[complex, complex, complex]:
    """A row of `series` times the polynomial of this order, against a path's three functions."""
    mean = slope = curve = pair(0, 0)
    for knot in range(0, len(weights), LANES):
        u, bend = _legendre(basis, index, knot)
        weight = load(weights, (knot,)) * (splat(1) if order == 0 else u if order == 1 else bend)
        term = weight * conj(load(basis.turns, (path, knot))) * load(series, (row, knot))
        mean, slope, curve = mean + term, slope + term * u, curve + term * bend
    return _sum(mean), _sum(slope), _sum(curve)


@lean_kernel
def _project(
    basis: Basis, index: Floats, gains: Array, weights: Floats, gram: Array, projections: Array
) -> None:
    for path in range(len(basis.turns)):
        for lag in range(len(gains)):
            sums = _moments(basis, index, path, gains, lag, weights, 0)
            for order in range(ORDERS):
                projections[order, path, lag] = sums[order]
        for other in range(path + 1):
            for second in range(ORDERS):
                sums = _moments(basis, index, path, basis.turns, other, weights, second)
                for order in range(ORDERS):
                    gram[second, other, order, path] = sums[order].conjugate()
                    gram[order, path, second, other] = sums[order]
