"""Modulating, propagating and matched filtering for one tile of sixteen blocks.

Each loop holds one tap in registers and walks down a block that stays in the first-level cache.
"""

import math

from cu_receiver.arrays import Floats
from cu_receiver.detection.response import Ofdm, Response
from cu_receiver.jit import subroutine
from cu_receiver.lanes import aligned_zeros, conj, load, pair, store


def tile_buffer(rows: int) -> Floats:
    return aligned_zeros(2, rows, 16)


@subroutine
def clear(buffer: Floats, start: int, stop: int) -> None:
    for row in range(start, stop):
        store(buffer, (row, 0), pair(0, 0))


@subroutine
def transform(ofdm: Ofdm, body: Floats) -> None:
    """An unscaled FFT in place, of input in bit-reversed order."""
    half, stride = 1, ofdm.size // 2
    while stride:
        for step in range(half):
            twiddle = ofdm.twiddles[step * stride]
            for group in range(stride):
                top = step + 2 * half * group
                even, odd = load(body, (top, 0)), twiddle * load(body, (top + half, 0))
                store(body, (top, 0), even + odd)
                store(body, (top + half, 0), even - odd)
        half, stride = 2 * half, stride // 2


@subroutine
def modulate(ofdm: Ofdm, symbols: Floats, column: int, body: Floats) -> None:
    """The *conjugate* of the blocks' bodies, which for real symbols is their forward FFT."""
    scale = 1 / math.sqrt(ofdm.size)
    for carrier in range(ofdm.size):
        store(body, (ofdm.reverse[carrier], 0), pair(scale * load(symbols, (carrier, column)), 0))
    transform(ofdm, body)


@subroutine
def subtract_blocks(
    ofdm: Ofdm, response: Response, emitter: int, column: int, body: Floats, echo: Floats,
    residual: Floats,
) -> None:  # fmt: skip
    """Send what `modulate` left in `body` down the emitter's paths, and subtract what arrives."""
    period, wrap = ofdm.size + ofdm.prefix, ofdm.size - 1
    for path in range(response.first_path[emitter], response.first_path[emitter + 1]):
        first, last = response.first_tap[path], response.first_tap[path + 1]
        start, stop = response.rows[first], response.rows[last - 1] + period
        clear(echo, start, stop)
        for tap in range(first, last):
            gain, lag = load(response.taps, (tap, column)), response.rows[tap]
            for sent in range(period):
                sample = conj(load(body, ((sent - ofdm.prefix) & wrap, 0)))
                store(echo, (lag + sent, 0), load(echo, (lag + sent, 0)) + gain * sample)
        for row in range(start, stop):
            at = (response.place[row, 0], column + response.place[row, 1])
            store(residual, at, load(residual, at) - response.turn[path, row] * load(echo, (row, 0)))


@subroutine
def match_blocks(
    ofdm: Ofdm, response: Response, emitter: int, column: int, residual: Floats, gate: Floats,
    echo: Floats, body: Floats, matched: Floats,
) -> None:  # fmt: skip
    """Re(H^H r), the adjoint of sending symbols, over the grid rows that `gate` lets through."""
    period, wrap = ofdm.size + ofdm.prefix, ofdm.size - 1
    clear(body, 0, ofdm.size)
    for path in range(response.first_path[emitter], response.first_path[emitter + 1]):
        first, last = response.first_tap[path], response.first_tap[path + 1]
        for row in range(response.rows[first], response.rows[last - 1] + period):
            phase, later = response.place[row, 0], response.place[row, 1]
            turn = conj(response.turn[path, row]) * gate[phase]
            store(echo, (row, 0), turn * load(residual, (phase, column + later)))
        for tap in range(first, last):
            gain, lag = conj(load(response.taps, (tap, column))), response.rows[tap]
            for sent in range(period):
                at = (ofdm.reverse[(sent - ofdm.prefix) & wrap], 0)
                store(body, at, load(body, at) + gain * load(echo, (lag + sent, 0)))
    transform(ofdm, body)
    scale = 1 / math.sqrt(ofdm.size)
    for carrier in range(ofdm.size):
        store(matched, (carrier, 0), scale * load(body, (carrier, 0)).real)
