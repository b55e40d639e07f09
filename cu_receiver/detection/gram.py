"""The entries of the Gram matrix Re(H^H H) that join the symbols on one subcarrier."""

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.jit import subroutine
from cu_receiver.lanes import LANES, conj, dot, get, put, splat
from cu_receiver.model.grid import clear
from cu_receiver.model.ofdm import Ofdm, transform
from cu_receiver.model.response import ORDERS, Response


@subroutine
def write_overlaps(ofdm: Ofdm, response: Response, left: int, right: int, overlaps: Array) -> None:
    """For each segment and each difference of lags: two emitters' carriers, summed where they meet.

    `overlaps` is shaped (segments, 2 span), with a difference of zero in the middle.
    """
    period, half = ofdm.size + ofdm.prefix, ofdm.size // 2
    offset, span = response.offsets[right] - response.offsets[left], len(response.place)
    for segment in range(len(overlaps)):
        for apart in range(period - span, span - period + 1):
            overlap = 0j
            start, stop = ofdm.edges[segment], ofdm.edges[segment + 1]
            for sample in range(max(start, -apart), min(stop, period - apart)):
                power = -offset * (sample + apart - ofdm.prefix)
                root = ofdm.twiddles[power & (half - 1)] * (-1 if power & half else 1)
                other = response.turn[right, sample + apart].conjugate()
                overlap += response.turn[left, sample] * other * root
            overlaps[segment, span + apart] = overlap * (1 / ofdm.size)


@subroutine
def write_gram(
    ofdm: Ofdm, response: Response, left: int, right: int, overlaps: Array, column: int,
    lags: Floats, gram: Floats,
) -> None:  # fmt: skip
    """One tile's entries for two emitters, or one's energies, on each subcarrier of `left`.

    The blocks' edges are in them: two emitters in phase are told apart by a small difference of
    these large numbers. Each pair of taps adds to one lag of a correlation, and one FFT turns the
    lags into subcarriers. A tap's change within a segment adds a little energy to them all.
    The complex entries are left in `lags`: the imaginary part is that of a quadrature rail.
    """
    gains, first_tap, rows = response.gains[column // LANES], response.first_tap, response.rows
    segments, span, spread = len(overlaps), len(response.place), splat(0)
    clear(lags)
    for segment in range(segments):
        for a in range(first_tap[left], first_tap[left + 1]):
            at = (a * segments + segment) * ORDERS
            gain = get(gains, at) + get(gains, at + 2) * (1 / 12)
            spread += dot(get(gains, at + 1), get(gains, at + 1))
            for b in range(a if left == right else first_tap[right], first_tap[right + 1]):
                at, apart = (b * segments + segment) * ORDERS, rows[a] - rows[b]
                other = get(gains, at) + get(gains, at + 2) * (1 / 12)
                term = gain * conj(other) * overlaps[segment, np.uint64(span + apart)]
                if left == right and a != b:  # the pair (b, a) adds the same real part
                    term += term
                lag = ofdm.reverse[np.uint64(apart & (ofdm.size - 1))]
                put(lags, lag, get(lags, lag) + term)
    transform(ofdm.twiddles, lags)
    spread *= (left == right) * (ofdm.size + ofdm.prefix) / (12 * segments * ofdm.size)
    for carrier in range(ofdm.size):
        put(gram, carrier, get(lags, carrier).real + spread)
