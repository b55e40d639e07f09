"""The Wiener filter for what the sharp paths leave: scatter, phase noise and fading alike.

It is built from the taps' own measured spectrum. The lags are first turned into the few shapes that
hold the power, so a long pulse costs no more noise than a short one.
"""

import math
from typing import NamedTuple

import numpy as np

from cu_receiver.estimation.tracking.doppler_spectrum import DopplerSpectrum
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import LANES, conj, dot, get, load, pair, put, store, total
from cu_receiver.jit.linear import complex_total, squared
from cu_receiver.jit.stack import complex_rows, complexes, floats, integers, reals
from cu_receiver.support import fourier
from cu_receiver.support.arrays import Array, Floats

# The spectrum is averaged over three bands, each a vector of bins. Noise alone then reaches this
# ratio once in 10^7, and what is weaker would take under 5% of the noise out of the residual.
_MIN_RATIO = 2.5
_POWER_STEPS = 5  # a shape need only hold most of its power, as the next one takes the rest
_BATCH_BANDS = 16  # of all lags, which stay in the first cache together


class Scatter(NamedTuple):
    gains: Array
    """Shaped as `Taps.gains`."""
    power: float
    omega: Array
    by_omega: Array
    """Its Doppler spectrum: its power in the bin at each `omega`."""
    mean_omega: float
    spread_omega: float
    """The root-mean-square width of that spectrum."""
    nats: float
    """What it costs to describe."""


def wiener_filter(spectrum: DopplerSpectrum) -> Scatter | None:
    """None if nothing stands out of the noise."""
    raw, (lags, bins) = spectrum.raw, spectrum.by_lag.shape
    shapes, noise = np.empty((lags, lags), np.complex64), np.empty(lags)
    count = _strong_shapes(
        spectrum.by_lag,
        spectrum.power,
        raw.noise,
        raw.noise_power,
        raw.bias_power * raw.weight / 2,
        shapes,
        noise,
    )
    if not count:
        return None
    parts, (omega, by_omega) = shapes[:count].conj() @ spectrum.by_lag, np.empty((2, bins))
    kept, power, mean, spread, nats = _filter(
        parts, noise, raw.carrier, spectrum.bin_omega, raw.weight, omega, by_omega
    )
    if not kept:
        return None
    gains = shapes[:count].T @ fourier.inverse(parts)[:, : raw.knots.size]
    return Scatter(gains, power, omega[:kept], by_omega[:kept], mean, spread, nats)


@subroutine
def _smoothed(bands: Array, band: int) -> float:
    return float(bands[band - 1] + bands[band] + bands[band + 1 - len(bands)]) / (3 * LANES)


@subroutine
def _write_covariance(by_lag: Array, occupied: Array, covariance: Array) -> None:
    """Between the lags, over the bins of these bands."""
    lags = len(by_lag)
    batch, scale = complex_rows((lags, _BATCH_BANDS)), 1 / (LANES * len(occupied))
    for first in range(0, len(occupied), _BATCH_BANDS):
        count = min(_BATCH_BANDS, len(occupied) - first)
        for i in range(lags):
            for band in range(count):
                put(batch[i], band, load(by_lag, (i, LANES * occupied[first + band])))
            for j in range(i + 1):
                product = pair(0, 0)
                for band in range(count):
                    product += get(batch[i], band) * conj(get(batch[j], band))
                covariance[i, j] += scale * complex_total(product)
                covariance[j, i] = covariance[i, j].conjugate()
            # Rounding leaves the diagonal an imaginary part, which would make the shapes overlap.
            covariance[i, i] = covariance[i, i].real


@subroutine
def _quadratic_form(matrix: Array, vector: Array, product: Array) -> float:
    """Of a Hermitian matrix. It leaves matrix @ vector in `product`."""
    for i in range(len(vector)):
        product[i] = 0
    for j in range(len(vector)):  # a column is a conjugated row, and rows vectorise
        weight = vector[j]
        for i in range(len(vector)):
            product[i] += matrix[j, i].conjugate() * weight
    form = 0.0
    for i in range(len(vector)):
        form += (vector[i].conjugate() * product[i]).real
    return form


@subroutine
def _take_strongest(covariance: Array, shape: Array, product: Array) -> float:
    """Its first eigenvector by the power method. That is projected out, and its power returned."""
    lags, best, power = len(shape), 0, 0.0
    for i in range(lags):
        best = i if covariance[i, i].real > covariance[best, best].real else best
    for i in range(lags):
        product[i] = covariance[i, best]
    for _ in range(_POWER_STEPS):
        norm = 1e-300
        for i in range(lags):
            norm += squared(product[i])
        for i in range(lags):
            shape[i] = product[i] * (1 / math.sqrt(norm))
        power = _quadratic_form(covariance, shape, product)
    for i in range(lags):
        rest = product[i] - power * shape[i]
        for j in range(lags):
            covariance[i, j] -= shape[i] * product[j].conjugate() + rest * shape[j].conjugate()
    return power


@lean_kernel
def _strong_shapes(
    by_lag: Array, power: Floats, noise: Array, noise_power: float, bias: float, shapes: Array,
    shape_noise: Array,
) -> int:  # fmt: skip
    """Write the shapes across the lags that stand out, and the noise of each. Returns how many."""
    lags = len(by_lag)
    bands = reals(len(power) // LANES)
    occupied = integers(len(power) // LANES)
    used = 0
    for band in range(len(bands)):
        bands[band] = total(load(power, (LANES * band,)))
    for band in range(len(bands)):
        occupied[used] = band
        used += _smoothed(bands, band) > noise_power * (1 + (_MIN_RATIO - 1) / math.sqrt(lags))
    if not used:
        return 0
    # These need double precision, or what rounding leaves of a loud shape is found again.
    covariance = complexes((lags, lags))
    coloured = complexes((lags, lags))
    shape = complexes(lags)
    product = complexes(lags)
    _write_covariance(by_lag, occupied[:used], covariance)
    for i in range(lags):
        for j in range(lags):
            coloured[i, j] = noise[i, j]
    # The largest eigenvalue of noise alone lies at the edge of the Marchenko-Pastur law.
    edge, count, weak = 1.2 * (1 + math.sqrt(lags / (LANES * used))) ** 2, 0, 0
    # Coloured noise may have a strong shape of its own, so one that fails does not end the search.
    while count + weak < lags and weak < 2:
        found = _take_strongest(covariance, shape, product)
        own = _quadratic_form(coloured, shape, product)
        if found > edge * own > 0 and (found - own) * used > bias * len(bands):
            for i in range(lags):
                shapes[count, i] = shape[i]
            shape_noise[count] = own
            count += 1
        else:
            weak += 1
    return count


@lean_kernel
def _filter(
    parts: Array, noise: Array, carrier: float, bin_omega: float, weight: float, omega: Array,
    by_omega: Array,
) -> tuple[int, float, float, float, float]:  # fmt: skip
    """Each shape's spectrum in place. Returns how many bins it keeps, and the rest of `Scatter`."""
    bins, bands, nats = parts.shape[1], reals(parts.shape[1] // LANES), 0.0
    by_bin, outer = floats(bins), range(3 * len(bands) // 8, 5 * len(bands) // 8)
    for shape in range(len(parts)):
        for band in range(len(bands)):
            part = load(parts, (shape, LANES * band))
            bands[band] = total(dot(part, part))
        # Coloured noise favours some shapes. No channel is fast enough to reach the outer bands.
        floor = 0.0
        for band in outer:
            floor += _smoothed(bands, band) / len(outer)
        floor = max(floor, noise[shape])
        for band in range(len(bands)):
            ratio, at = _smoothed(bands, band) / floor, LANES * band
            ratio = ratio if ratio >= _MIN_RATIO else 1.0
            part = load(parts, (shape, at)) * (1 - 1 / ratio)
            store(parts, (shape, at), part)
            store(by_bin, (at,), load(by_bin, (at,)) + dot(part, part))
            if ratio > 1:
                nats += math.log(ratio) * weight / len(bands)
    kept, power, first, second = 0, 0.0, 0.0, 0.0
    for at in range(bins):
        if by_bin[at]:
            offset, share = bin_omega * (at - bins * (2 * at >= bins)), by_bin[at] / (bins * weight)
            omega[kept], by_omega[kept] = carrier + offset, share
            kept = kept + 1
            power = power + share
            first = first + share * offset
            second = second + share * offset * offset
    mean = first / power
    return kept, power, carrier + mean, math.sqrt(max(0.0, second / power - mean * mean)), nats
