"""What a real transmitter adds to its signal: an image, a carrier leak, and compression.

    T[x] = x + c0 conj(x) + c1 + sum over k of c(k + 1) (q^k - mean_k) x,   q = |x|^2 / (|x|^2 + 3)

The amplifier's terms are made at twice the rate, as their spectrum is wider than the band. Their
means are taken out so that the amplifier's plain gain stays with the channel.
"""

from functools import cache

import numpy as np

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    conj,
    dot,
    get,
    load,
    pair,
    put,
    smaller,
    store,
)
from cu_receiver.jit.stack import complex_rows
from cu_receiver.model.grid import MARGIN, fetch, places, prefetch_tile
from cu_receiver.support.arrays import Array, Floats

TERMS = 5
IDEAL = np.zeros(TERMS, np.complex64)

_KNEE = 3.0  # times the mean power; three powers of q then follow a Rapp curve at 3 to 12 dB
_REACH = 5  # samples on each side of the half-sample interpolator


def add_distortion(
    sent: Floats, terms: Array, out: Floats, columns: slice = slice(MARGIN, -MARGIN)
) -> None:
    """Add T[sent] - sent to these whole tiles of `out`, which is another grid."""
    period = sent.shape[1]
    place = places(-2 * _REACH, period + 4 * _REACH, period)
    start, stop, _ = columns.indices(sent.shape[2])
    _distort(sent, terms, _means(), _interpolator(), place, start, stop, out)


@cache
def _means() -> Array:
    """The gain of each term q^k x on a Gaussian x."""
    power, weights = np.polynomial.laguerre.laggauss(32)
    return np.array([weights @ (power * (power / (power + _KNEE)) ** k) for k in (1, 2, 3)])


@cache
def _interpolator() -> Floats:
    times = np.arange(_REACH) + 0.5
    return np.asarray(np.sinc(times) * np.kaiser(4 * _REACH + 1, 4)[2 * _REACH + 1 :: 2], "f4")


@subroutine
def _compression(x: Lanes, curve: tuple[Lanes, ...]) -> Lanes:
    power = dot(x, x)
    q = power / (power + _KNEE)
    return x * (curve[0] + q * (curve[1] + q * (curve[2] + q * curve[3])))


@subroutine
def _between(rows: Floats, row: int, interpolator: Floats) -> Lanes:
    """The value half way from `row` to the next."""
    value = pair(0, 0)
    for step in range(_REACH):
        value += interpolator[step] * (get(rows, row - step) + get(rows, row + 1 + step))
    return value


@lean_kernel
def _distort(
    sent: Floats, terms: Array, means: Array, interpolator: Floats, place: Array, start: int,
    stop: int, out: Floats,
) -> None:  # fmt: skip
    whole, halves = complex_rows(len(place)), complex_rows(len(place))
    lanes = pair(0, 0)
    gain = lanes - (terms[2] * means[0] + terms[3] * means[1] + terms[4] * means[2])
    curve = (gain, lanes + terms[2], lanes + terms[3], lanes + terms[4])
    image, leak = lanes + terms[0], lanes + terms[1]
    for column in range(start, stop, LANES):
        prefetch_tile(sent, column)
        prefetch_tile(out, column)
        fetch(sent, place, column, whole)
        for row in range(_REACH, len(place) - _REACH):
            put(halves, row, _compression(_between(whole, row, interpolator), curve))
        for sample in range(sent.shape[1]):
            row = 2 * _REACH + sample
            x = get(whole, row)
            bent = 0.5 * (_compression(x, curve) + _between(halves, row - 1, interpolator))
            # The leak stops with the signal, which is exactly zero in a block that was not sent.
            sending = smaller(1, dot(x, x) * 1e30)
            at = (sample, column)
            store(out, at, load(out, at) + bent + image * conj(x) + leak * sending)
