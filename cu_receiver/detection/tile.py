"""Modulating, propagating and matched filtering for one tile of sixteen blocks.

The filters work on four rows at once and keep those sums in registers: adding each tap into memory
instead runs at a third of the speed, since every load then waits for a store.
"""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.response import Ofdm, Response
from cu_receiver.jit import subroutine
from cu_receiver.lanes import LANES, Lanes, aligned_zeros, conj, get, load, pair, put, store

_SPARE = 3  # rows that a group of four may overrun


class Tile(NamedTuple):
    """Working room, with complex lanes in each row."""

    body: Floats
    """The FFT's M rows."""
    sent: Floats
    """The blocks with their prefix, between spare rows of zeros."""
    air: Floats
    """The rows that the blocks reach, and spare ones."""
    echoes: Floats
    """The same with each path's rotation undone, one path after another."""
    matched: Floats


def tile_for(ofdm: Ofdm, turn: Array) -> Tile:
    """For the paths and rows of this `Response.turn`."""
    (paths, span), period = turn.shape, ofdm.size + ofdm.prefix
    counts = (ofdm.size, period + 2 * _SPARE, span + _SPARE, paths * span + _SPARE, period + _SPARE)
    rows = aligned_zeros(sum(counts), 2, LANES)
    return Tile(*(rows[a:b] for a, b in pairwise(accumulate(counts, initial=0))))


@subroutine
def clear(rows: Floats) -> None:
    for row in range(len(rows)):
        put(rows, row, pair(-0.0, 0))  # plain zeros would become a memset, which starts slowly


@subroutine
def fetch(grid: Floats, place: Array, column: int, air: Floats) -> None:
    for row in range(len(place)):
        put(air, row, load(grid, (place[row, 0], column + place[row, 1])))


@subroutine
def subtract(grid: Floats, place: Array, column: int, air: Floats) -> None:
    for row in range(len(place)):
        at = (place[row, 0], column + place[row, 1])
        store(grid, at, load(grid, at) - get(air, row))


@subroutine
def transform(twiddles: Array, body: Floats) -> None:
    """An unscaled FFT in place, of input in bit-reversed order."""
    size = len(body)
    for row in range(0, size, 4):  # the first two stages need no multiplying
        a, b, c, d = get(body, row), get(body, row + 1), get(body, row + 2), get(body, row + 3)
        a, b, c, d = a + b, a - b, c + d, pair(c.imag - d.imag, d.real - c.real)
        put(body, row, a + c)
        put(body, row + 1, b + d)
        put(body, row + 2, a - c)
        put(body, row + 3, b - d)
    half, stride = 4, size // 8
    while stride:
        for butterfly in range(size // 2):
            step = butterfly & (half - 1)
            top = 2 * butterfly - step
            even, odd = get(body, top), twiddles[step * stride] * get(body, top + half)
            put(body, top, even + odd)
            put(body, top + half, even - odd)
        half, stride = 2 * half, stride // 2


@subroutine
def modulate(ofdm: Ofdm, symbols: Floats, column: int, body: Floats, sent: Floats) -> None:
    """For real symbols, the inverse FFT is the conjugate of the forward one."""
    scale = 1 / math.sqrt(ofdm.size)
    for carrier in range(ofdm.size):
        put(body, ofdm.reverse[carrier], pair(scale * load(symbols, (carrier, column)), 0))
    transform(ofdm.twiddles, body)
    for sample in range(ofdm.size + ofdm.prefix):
        put(sent, _SPARE + sample, conj(get(body, (sample - ofdm.prefix) & (ofdm.size - 1))))


@subroutine
def propagate(response: Response, emitter: int, column: int, sent: Floats, air: Floats) -> None:
    """Send the blocks down the emitter's paths, and add what arrives to `air`."""
    period, last_row = len(sent) - 2 * _SPARE, len(response.place) - 1
    for path in range(response.first_path[emitter], response.first_path[emitter + 1]):
        first, last = response.first_tap[path], response.first_tap[path + 1]
        for row in range(response.rows[first], response.rows[last - 1] + period, 4):
            a = b = c = d = pair(0, 0)
            for tap in range(first, last):
                at = _SPARE + row - response.rows[tap]
                if 0 <= at < _SPARE + period:
                    gain = load(response.taps, (tap, column))
                    a, b = a + gain * get(sent, at), b + gain * get(sent, at + 1)
                    c, d = c + gain * get(sent, at + 2), d + gain * get(sent, at + 3)
            for step, echo in enumerate((a, b, c, d)):
                turn = response.turn[path, min(row + step, last_row)]
                put(air, row + step, get(air, row + step) + turn * echo)


@subroutine
def unturn(turn: Array, air: Floats, echoes: Floats, first_path: int, stop_path: int) -> None:
    span = turn.shape[1]
    for path in range(first_path, stop_path):
        for row in range(span):
            put(echoes, path * span + row, conj(turn[path, row]) * get(air, row))


@subroutine
def match(
    ofdm: Ofdm, response: Response, emitter: int, column: int, tile: Tile, out: Floats
) -> None:
    """Re(H^H r) of `tile.air`: the adjoint of modulating and propagating."""
    body, echoes, matched, span = tile.body, tile.echoes, tile.matched, len(response.place)
    first_path, stop_path = response.first_path[emitter], response.first_path[emitter + 1]
    unturn(response.turn, tile.air, echoes, first_path, stop_path)
    for sample in range(0, ofdm.size + ofdm.prefix, 4):
        a = b = c = d = pair(0, 0)
        for path in range(first_path, stop_path):
            for tap in range(response.first_tap[path], response.first_tap[path + 1]):
                gain = conj(load(response.taps, (tap, column)))
                at = path * span + response.rows[tap] + sample
                a, b = a + gain * get(echoes, at), b + gain * get(echoes, at + 1)
                c, d = c + gain * get(echoes, at + 2), d + gain * get(echoes, at + 3)
        for step, value in enumerate((a, b, c, d)):
            put(matched, sample + step, value)
    for sample in range(ofdm.size):
        folded, copy = get(matched, ofdm.prefix + sample), ofdm.prefix + sample - ofdm.size
        put(body, ofdm.reverse[sample], folded + get(matched, copy) if copy >= 0 else folded)
    transform(ofdm.twiddles, body)
    scale = 1 / math.sqrt(ofdm.size)
    for carrier in range(ofdm.size):
        put(out, carrier, scale * get(body, carrier).real)


@subroutine
def correlate(sent: Floats, echoes: Floats, first_row: int) -> Lanes:
    """The sum over a block of conj(sent) times the echoes from `first_row` on."""
    a = b = pair(0, 0)
    for sample in range(0, len(sent) - 2 * _SPARE, 2):
        a += conj(get(sent, _SPARE + sample)) * get(echoes, first_row + sample)
        b += conj(get(sent, _SPARE + sample + 1)) * get(echoes, first_row + sample + 1)
    return a + b
