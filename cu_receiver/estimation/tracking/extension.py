"""Continuing taps past the ends of a window by linear prediction.

The Doppler filter is circular. A jump from the last knot to zero would ring far into the window,
and spread over the whole spectrum that the filter is built from.
"""

import math

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import LANES, conj, dot, load, pair, splat, total, unsigned
from cu_receiver.jit.linear import complex_total, eliminate
from cu_receiver.jit.stack import complex_floats, complexes, reals
from cu_receiver.support.arrays import Array, Floats

_ORDER = 6  # poles for the two edges of a Doppler spectrum, and a few lines between
_FULL_WEIGHT = 0.9
_STRONG_SHARE = 0.25  # of the strongest lag's power; all lags have about the same spectrum


@subroutine
def _write_predictor(series: Array, predictor: Array) -> None:
    """By the Yule-Walker equations, whose solution is always stable."""
    (lags, size), strongest = series.shape, 0.0
    power, correlation = reals(lags), complexes(_ORDER + 1)
    for lag in range(lags):
        energy = splat(0)
        for knot in range(0, size, LANES):
            energy += dot(load(series, (lag, knot)), load(series, (lag, knot)))
        power[lag] = total(energy)
        strongest = max(strongest, power[lag])
    for lag in range(lags):
        for apart in range(_ORDER + 1 if power[lag] > _STRONG_SHARE * strongest else 0):
            product = pair(0, 0)
            for knot in range(0, size - LANES, LANES):
                product += load(series, (lag, knot + apart)) * conj(load(series, (lag, knot)))
            correlation[apart] += complex_total(product)
    matrix = complexes((_ORDER, _ORDER))
    for i in range(_ORDER):
        predictor[i, 0] = correlation[i + 1]
        for j in range(i):
            matrix[i, j], matrix[j, i] = correlation[i - j], correlation[i - j].conjugate()
        matrix[i, i] = correlation[0].real * (1 + 1e-5) + 1e-300
    eliminate(matrix, len(matrix), predictor, len(matrix))


@subroutine
def full_span(weights: Floats) -> tuple[int, int]:
    """The first and the last knot that have full weight."""
    first, last = 0, len(weights) - 1
    while first <= last and weights[first] < _FULL_WEIGHT:
        first += 1
    while first <= last and weights[last] < _FULL_WEIGHT:
        last -= 1
    return first, last


@lean_kernel
def extend(series: Array, weights: Floats) -> None:
    """Fill in each row beyond its `full_span`.

    The rows hold weighted taps, and then zeros for a vector or more. The two continuations fade
    into each other, round the end of the row.
    """
    (lags, size), (first, last) = series.shape, full_span(weights)
    if last - first < 4 * _ORDER:
        return
    predictor, steps = complexes((_ORDER, 1)), min(size + first - last - 1, size // 16)
    _write_predictor(series, predictor)
    poles, past = complex_floats(_ORDER), complex_floats((_ORDER, lags))
    for direction in range(-1, 2, 2):
        end = last if direction > 0 else first
        for k in range(_ORDER):
            poles[k] = complex(predictor[k, 0].real, direction * predictor[k, 0].imag)
            for lag in range(lags):
                past[k, lag] = series[lag, end - direction * k]
        for step in range(1, steps + 1):
            knot = unsigned((end + direction * step) % size)
            missing = 1 - (weights[knot] if knot < len(weights) else 0)
            fade = missing * math.cos(math.pi / 2 * step / (steps + 1)) ** 2
            for lag in range(lags):
                value = poles[0] * past[0, lag]
                for k in range(_ORDER - 1, 0, -1):
                    value += poles[k] * past[k, lag]
                    past[k, lag] = past[k - 1, lag]
                past[0, lag] = value
                series[lag, knot] += fade * value
