"""The entries of the Gram matrix Re(H^H H) that join the two symbols on one subcarrier."""

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.grid import MARGIN
from cu_receiver.detection.response import Ofdm, Response
from cu_receiver.detection.tile import clear, tile_buffer, transform
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.lanes import LANES, aligned_zeros, conj, load, store


def subcarrier_gram(ofdm: Ofdm, response: Response, gate: Floats) -> Floats:
    """Shaped (3, M, width): the first emitter's energy, the cross term, the second's energy.

    They are exact, with the interference between subcarriers and the blocks' edges in them: two
    emitters in phase are told apart by a small difference of these large numbers. Each pair of
    taps adds to one lag of a correlation, and one FFT turns the lags into subcarriers.
    """
    count, width = response.taps.shape[1:]
    gram = aligned_zeros(3, ofdm.size, width)
    overlaps = np.empty((count, count), np.complex64)
    running = np.zeros(len(response.place) + 1, np.complex128)
    _overlaps(response, ofdm.size + ofdm.prefix, gate, running, overlaps)
    _gram(ofdm, response, overlaps, tile_buffer(ofdm.size), gram)
    return gram


@lean_kernel
def _overlaps(
    response: Response, period: int, gate: Floats, running: Array, overlaps: Array
) -> None:
    """For each pair of taps, their relative rotation summed over the rows that both reach."""
    first_tap, rows = response.first_tap, response.rows
    for path in range(len(response.turn)):
        for other in range(path, len(response.turn)):
            for row in range(len(response.place)):
                beat = response.turn[path, row] * response.turn[other, row].conjugate()
                running[row + 1] = running[row] + beat * gate[response.place[row, 0]]
            for a in range(first_tap[path], first_tap[path + 1]):
                for b in range(first_tap[other], first_tap[other + 1]):
                    start = max(rows[a], rows[b])
                    stop = max(start, min(rows[a], rows[b]) + period)
                    overlaps[a, b] = running[stop] - running[start]


@subroutine
def _correlate_taps(
    ofdm: Ofdm, response: Response, left: int, right: int, overlaps: Array, column: int,
    lags: Floats,
) -> None:  # fmt: skip
    edges, first_tap, rows = response.first_path, response.first_tap, response.rows
    for a in range(first_tap[edges[left]], first_tap[edges[left + 1]]):
        gain = load(response.taps, (a, column))
        for b in range(max(a, first_tap[edges[right]]), first_tap[edges[right + 1]]):
            mirrored = left == right and a != b  # the pair (b, a) adds the same real part
            term = gain * conj(load(response.taps, (b, column))) * overlaps[a, b]
            at = (ofdm.reverse[(rows[a] - rows[b]) & (ofdm.size - 1)], 0)
            store(lags, at, load(lags, at) + term * (1 + mirrored))


@lean_kernel
def _gram(ofdm: Ofdm, response: Response, overlaps: Array, lags: Floats, gram: Floats) -> None:
    for column in range(MARGIN, gram.shape[2] - MARGIN, LANES):
        for entry in range(3):
            clear(lags, 0, ofdm.size)
            _correlate_taps(ofdm, response, entry // 2, (entry + 1) // 2, overlaps, column, lags)
            transform(ofdm, lags)
            for carrier in range(ofdm.size):
                scale = ofdm.used[carrier] / ofdm.size
                store(gram, (entry, carrier, column), scale * load(lags, (carrier, 0)).real)
