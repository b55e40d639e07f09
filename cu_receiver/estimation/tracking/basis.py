"""The functions of time that paths are made of: a chirped phasor times each Legendre polynomial."""

import math
from typing import NamedTuple

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    conj,
    counting,
    larger,
    load,
    pair,
    smaller,
    splat,
    store,
)
from cu_receiver.jit.linear import complex_total
from cu_receiver.jit.stack import complex_floats
from cu_receiver.model.knots import Knots
from cu_receiver.model.phasors import chirp_lanes, cis
from cu_receiver.support.arrays import Array, Floats

ORDERS = 3
NODE = math.sqrt(0.6)
"""A quadratic is fixed by its values at 0 and at plus and minus this, which are Gauss's nodes.

Turning or delaying the taps is plain arithmetic there.
"""


class Basis(NamedTuple):
    """Where a window's knots lie in the paths' own time. All of it is in samples."""

    first: float
    spacing: float
    half: float
    """The unit of the polynomials' argument u."""
    lead: float
    """Of the window's centre."""
    carrier: float
    """In radians a sample. `Taps.gains` leave it out."""

    @staticmethod
    def of(knots: Knots, lead: int, half_samples: int, carrier: float) -> "Basis":
        return Basis(
            knots.time(0) + lead,
            knots.spacing_samples,
            float(half_samples),
            float(lead),
            float(carrier),
        )


@subroutine
def value_and_slope_at(taps: Array, path: int, lag: int, u: float) -> tuple[complex, complex]:
    """Of taps shaped (orders, paths, lags), by Bonnet's recursion."""
    value = slope = 0j
    lower, level, rise = 0.0, 1.0, 0.0
    for order in range(len(taps)):
        value, slope = value + level * taps[order, path, lag], slope + rise * taps[order, path, lag]
        rise = (order + 1) * level + u * rise
        lower, level = level, ((2 * order + 1) * u * level - order * lower) / (order + 1)
    return value, slope


@subroutine
def add_at_node(taps: Array, path: int, lag: int, node: int, value: complex) -> None:
    """The quadratic with this value at node -1, 0 or 1, and zero at the other two."""
    u, weighted = node * NODE, value * (5 / 18 if node else 4 / 9)
    taps[0, path, lag] += weighted
    taps[1, path, lag] += 3 * u * weighted
    taps[2, path, lag] += (7.5 * u * u - 2.5) * weighted


@subroutine
def _write_turns(basis: Basis, omega: Array, chirp: Array, turns: Array) -> None:
    for path in range(len(turns)):
        offset, drift = omega[path] - basis.carrier, chirp[path]
        for knot in range(0, turns.shape[1], LANES):
            t = basis.first + knot * basis.spacing
            phase = basis.carrier * basis.lead + t * (offset + drift * t / 2)
            rate = offset + drift * t
            store(
                turns,
                (path, knot),
                chirp_lanes(phase, rate * basis.spacing, drift * basis.spacing * basis.spacing),
            )


@subroutine
def _legendre(basis: Basis, knot: int) -> tuple[Lanes, Lanes]:
    """Orders 1 and 2. Outside their own span they stand still."""
    u = larger(
        -1, smaller(1, basis.first / basis.half + basis.spacing / basis.half * counting(knot))
    )
    return u, 1.5 * u * u - 0.5


@lean_kernel
def expand(
    basis: Basis, omega: Array, chirp: Array, lags: Array, taps: Array, gains: Array
) -> None:
    """From `Paths.taps` to `Taps.gains`, which are timed by when a sample is sent.

    `taps` may have two more orders than are fitted.
    """
    turns = complex_floats((len(omega), gains.shape[1]))
    sent = complex_floats((len(omega), len(taps)))
    _write_turns(basis, omega, chirp, turns)
    for lag in range(len(gains)):
        for path in range(len(omega)):
            turn = cis(omega[path] * lags[lag])
            for order in range(len(taps)):
                sent[path, order] = taps[order, path, lag] * turn
        for knot in range(0, gains.shape[1], LANES):
            (u, bend), gain = _legendre(basis, knot), pair(0, 0)
            for path in range(len(omega)):
                tap = sent[path, 0] + sent[path, 1] * u + sent[path, 2] * bend
                if len(taps) > ORDERS:
                    third = u * (5 / 3 * bend - 2 / 3)
                    tap += sent[path, 3] * third + sent[path, 4] * (1.75 * u * third - 0.75 * bend)
                gain += tap * load(turns, (path, knot))
            store(gains, (lag, knot), gain)


@subroutine
def _moments(
    basis: Basis, turns: Array, path: int, series: Array, row: int, weights: Floats, order: int
) -> tuple[complex, complex, complex]:
    """A row of `series` times the polynomial of this order, against a path's three functions."""
    mean = slope = curve = pair(0, 0)
    for knot in range(0, len(weights), LANES):
        u, bend = _legendre(basis, knot)
        weight = load(weights, (knot,)) * (splat(1) if order == 0 else u if order == 1 else bend)
        term = weight * conj(load(turns, (path, knot))) * load(series, (row, knot))
        mean, slope, curve = mean + term, slope + term * u, curve + term * bend
    return complex_total(mean), complex_total(slope), complex_total(curve)


@subroutine
def write_normal_equations(
    basis: Basis, omega: Array, chirp: Array, gains: Array, weights: Floats, gram: Array,
    projections: Array,
) -> None:  # fmt: skip
    """The weighted least-squares problem gram @ taps = projections, which undoes `expand`.

    Row d K + k is for order d of path k, of K paths. The weights are scaled to a sum of 1, and
    the taps are timed by when a sample is sent.
    """
    count, scale = len(omega), 0.0
    turns = complex_floats((count, len(weights)))
    _write_turns(basis, omega, chirp, turns)
    for knot in range(len(weights)):
        scale += weights[knot]
    scale = 1 / scale
    for path in range(count):
        for lag in range(len(gains)):
            sums = _moments(basis, turns, path, gains, lag, weights, 0)
            for order in range(ORDERS):
                projections[order * count + path, lag] = scale * sums[order]
        for other in range(path + 1):
            for second in range(ORDERS):
                sums = _moments(basis, turns, path, turns, other, weights, second)
                for order in range(ORDERS):
                    row, column = order * count + path, second * count + other
                    gram[column, row] = scale * sums[order].conjugate()
                    gram[row, column] = scale * sums[order]
