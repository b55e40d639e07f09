"""The entries of the Gram matrix Re(H^H H) that join the two symbols on one subcarrier."""

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.response import Ofdm, Response
from cu_receiver.detection.tile import clear, transform
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.lanes import conj, get, load, put


def tap_overlaps(ofdm: Ofdm, response: Response) -> Array:
    """For each pair of taps, their relative rotation summed over the rows that both reach."""
    overlaps = np.empty((len(response.rows),) * 2, np.complex64)
    running = np.zeros(len(response.place) + 1, np.complex128)
    _overlaps(ofdm, response, running, overlaps)
    return overlaps


@lean_kernel
def _overlaps(ofdm: Ofdm, response: Response, running: Array, overlaps: Array) -> None:
    first_tap, rows, period = response.first_tap, response.rows, ofdm.size + ofdm.prefix
    for path in range(len(response.turn)):
        for other in range(path, len(response.turn)):
            offset = response.offset * (path < response.first_path[1] <= other)
            for row in range(len(response.place)):
                beat = response.turn[path, row] * response.turn[other, row].conjugate()
                running[row + 1] = running[row] + beat * _root(ofdm, -offset * row)
            for a in range(first_tap[path], first_tap[path + 1]):
                for b in range(first_tap[other], first_tap[other + 1]):
                    start = max(rows[a], rows[b])
                    stop = max(start, min(rows[a], rows[b]) + period)
                    start_phase = _root(ofdm, offset * (rows[b] + ofdm.prefix))
                    overlaps[a, b] = (running[stop] - running[start]) * start_phase


@subroutine
def _root(ofdm: Ofdm, power: int) -> complex:
    """exp(-j 2 pi power / M)."""
    half = ofdm.size // 2
    return complex(ofdm.twiddles[power & (half - 1)] * (-1 if power & half else 1))


@subroutine
def write_gram(
    ofdm: Ofdm, response: Response, overlaps: Array, column: int, lags: Floats, gram: Floats
) -> None:
    """One tile's entries, (3, M, lanes): the first emitter's energy, the cross term, the second's.

    They are exact, with the interference between subcarriers and the blocks' edges in them: two
    emitters in phase are told apart by a small difference of these large numbers. Each pair of
    taps adds to one lag of a correlation, and one FFT turns the lags into subcarriers.
    """
    edges, first_tap, rows = response.first_path, response.first_tap, response.rows
    for entry in range(3):
        left, right = entry // 2, (entry + 1) // 2
        clear(lags)
        for a in range(first_tap[edges[left]], first_tap[edges[left + 1]]):
            gain = load(response.taps, (a, column)) * (1 / ofdm.size)
            for b in range(max(a, first_tap[edges[right]]), first_tap[edges[right + 1]]):
                term = gain * conj(load(response.taps, (b, column))) * overlaps[a, b]
                if left == right and a != b:  # the pair (b, a) adds the same real part
                    term += term
                lag = ofdm.reverse[(rows[a] - rows[b]) & (ofdm.size - 1)]
                put(lags, lag, get(lags, lag) + term)
        transform(ofdm.twiddles, lags)
        for carrier in range(ofdm.size):
            put(gram[entry], carrier, get(lags, carrier).real)
