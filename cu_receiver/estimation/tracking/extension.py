"""Continuing taps past the ends of a window by linear prediction.

The Doppler filter is circular. A jump from the last knot to zero would ring far into the window,
and spread over the whole spectrum that the filter is built from.

A predictor amplifies the noise of the knots that it starts from, and what it gets wrong is the next
pass's noise at that end. With many lags that feedback would diverge, so each end has a predictor
that allows for its own noise.
"""

import math

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    conj,
    dot,
    get,
    load,
    pair,
    put,
    splat,
    store,
    total,
    unsigned,
)
from cu_receiver.jit.linear import complex_total, eliminate, squared
from cu_receiver.jit.stack import complex_floats, complex_rows, complexes, reals
from cu_receiver.support.arrays import Array, Floats

_ORDER = 6  # poles for the two edges of a Doppler spectrum, and a few lines between
_FULL_WEIGHT = 0.9
_LEAST_NOISE_SHARE = 1e-5  # about what sums in float32 are good to
_STRONG_SHARE = 0.25  # of the strongest lag's power; all lags have about the same spectrum


@subroutine
def _write_autocorrelation(series: Array, correlation: Array) -> float:
    """Summed over the strong lags. Returns the energy of all the lags."""
    (lags, size), strongest, summed = series.shape, 0.0, 1e-300
    power = reals(lags)
    for lag in range(lags):
        energy = splat(0)
        for knot in range(0, size, LANES):
            energy += dot(load(series, (lag, knot)), load(series, (lag, knot)))
        power[lag] = total(energy)
        strongest, summed = max(strongest, power[lag]), summed + power[lag]
    for lag in range(lags):
        for apart in range(_ORDER + 1 if power[lag] > _STRONG_SHARE * strongest else 0):
            product = pair(0, 0)
            for knot in range(0, size - LANES, LANES):
                product += load(series, (lag, knot + apart)) * conj(load(series, (lag, knot)))
            correlation[apart] += complex_total(product)
    return summed


@subroutine
def _write_predictor(correlation: Array, noise_share: float, predictor: Array) -> None:
    """By the Yule-Walker equations, whose solution is always stable."""
    matrix = complexes((_ORDER, _ORDER))
    for i in range(_ORDER):
        predictor[i, 0] = correlation[i + 1]
        for j in range(i):
            matrix[i, j], matrix[j, i] = correlation[i - j], correlation[i - j].conjugate()
        matrix[i, i] = correlation[0].real * (1 + noise_share) + 1e-300
    eliminate(matrix, len(matrix), predictor, len(matrix))


@subroutine
def _noise_power(series: Array, predictor: Array, first: int) -> float:
    """The noise on LANES knots from `first` on, summed over the lags, from the prediction error."""
    errors, gain = splat(0), 1.0
    for lag in range(len(series)):
        error = load(series, (lag, first))
        for k in range(_ORDER):
            error -= predictor[k, 0] * load(series, (lag, first - 1 - k))
        errors += dot(error, error)
    for k in range(_ORDER):
        gain += squared(predictor[k, 0])
    return float(total(errors)) / (LANES * gain)


@subroutine
def full_span(weights: Floats) -> tuple[int, int]:
    """The first and the last knot that have full weight."""
    first, last = 0, len(weights) - 1
    while first <= last and weights[first] < _FULL_WEIGHT:
        first += 1
    while first <= last and weights[last] < _FULL_WEIGHT:
        last -= 1
    return first, last


@subroutine
def _write_shares(
    predictor: Array, weights: Floats, size: int, end: int, direction: int, steps: int, start: int,
    shares: Array,
) -> None:  # fmt: skip
    """What each of the knots before an `end` adds to those beyond it, counted from `start`.

    It is the same for every lag. Lane k runs the predictor from a 1 at k knots before the end.
    """
    past = complex_rows(_ORDER)
    for k in range(_ORDER):
        past[k, 0, k] = 1
    for step in range(1, steps + 1):
        value = pair(0, 0)
        for k in range(_ORDER - 1, -1, -1):
            pole = complex(predictor[k, 0].real, direction * predictor[k, 0].imag)
            value += pole * get(past, k)
            put(past, k, get(past, k - 1) if k else value)
        knot = unsigned((end + direction * step) % size)
        missing = 1 - (weights[knot] if knot < len(weights) else 0)
        fade = missing * math.cos(math.pi / 2 * step / (steps + 1)) ** 2
        for k in range(_ORDER):
            shares[k, end + direction * step - start] = fade * complex(past[0, 0, k], past[0, 1, k])


@lean_kernel
def extend(series: Array, weights: Floats) -> None:
    """Fill in each row beyond its `full_span`.

    The rows hold weighted taps, and then zeros for a vector or more. The two continuations fade
    into each other, round the end of the row.
    """
    (lags, size), (first, last) = series.shape, full_span(weights)
    if last - first < 4 * _ORDER:
        return
    correlation, steps = complexes(_ORDER + 1), min(size + first - last - 1, size // 16)
    power = _write_autocorrelation(series, correlation) / (last + 1 - first)
    usual, predictor = complexes((_ORDER, 1)), complexes((_ORDER, 1))
    _write_predictor(correlation, _LEAST_NOISE_SHARE, usual)
    shares_by_end = complex_floats((2, _ORDER, steps + 2 * LANES))
    for direction in range(-1, 2, 2):
        end = last if direction > 0 else first
        noise = _noise_power(series, usual, last + 1 - LANES if direction > 0 else first + _ORDER)
        _write_predictor(correlation, _LEAST_NOISE_SHARE + noise / power, predictor)
        start = min(end + direction, end + direction * steps) // LANES * LANES
        shares = shares_by_end[(direction + 1) // 2]
        _write_shares(predictor, weights, size, end, direction, steps, start, shares)
        for lag in range(lags):
            for at in range(0, steps + LANES, LANES):
                knot = (start + at) % size
                value = load(series, (lag, knot))
                for k in range(_ORDER):
                    value += series[lag, end - direction * k] * load(shares, (k, at))
                store(series, (lag, knot), value)
