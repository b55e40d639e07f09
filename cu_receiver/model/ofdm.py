"""The OFDM modulator, eq. (1), and its adjoint, for one tile of blocks at a time."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import LANES, conj, get, load, pair, put, store, unsigned
from cu_receiver.jit.stack import complex_rows
from cu_receiver.model.grid import MARGIN, empty_grid, prefetch_tile
from cu_receiver.support.arrays import Array, Floats
from cu_receiver.waveform import Waveform


class Ofdm(NamedTuple):
    """A `Waveform` in the form that kernels take."""

    size: int
    prefix: int
    used: Floats
    """1 for each subcarrier that carries a symbol, else 0."""
    twiddles: Array
    reverse: Array
    """Each FFT index with its bits reversed."""


@cache
def ofdm_for(waveform: Waveform) -> Ofdm:
    size = waveform.subcarriers
    used = np.zeros(size, np.float32)
    used[waveform.used] = 1
    twiddles = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
    reverse = [int(f"{index:0{size.bit_length() - 1}b}"[::-1], 2) for index in range(size)]
    return Ofdm(size, waveform.prefix, used, twiddles, np.array(reverse))


def modulated(ofdm: Ofdm, rails: Floats) -> Floats:
    """The grid that an emitter sends, from its symbols shaped (rails, M, width)."""
    period = ofdm.size + ofdm.prefix
    grid = empty_grid(period, rails.shape[2])
    _modulate_all(ofdm, rails, grid)
    return grid


@lean_kernel
def _modulate_all(ofdm: Ofdm, rails: Floats, grid: Floats) -> None:
    body = complex_rows(ofdm.size)
    for column in range(MARGIN, grid.shape[2] - MARGIN, LANES):
        prefetch_tile(rails, column)
        prefetch_tile(grid, column)
        modulate(ofdm, rails, 0, len(rails), column, body)
        for sample in range(grid.shape[1]):
            value = get(body, (sample - ofdm.prefix) & (ofdm.size - 1))
            store(grid, (sample, column), conj(value))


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
    half = 4
    while 4 * half <= size:  # two stages at once halve the loads and stores
        stride = size // (4 * half)
        for step in range(half):
            once, twice = twiddles[unsigned(step * stride)], twiddles[unsigned(2 * step * stride)]
            thrice = twiddles[unsigned(3 * step * stride)]
            for group in range(stride):
                row = step + 4 * half * group
                a, b = get(body, row), twice * get(body, row + half)
                c, d = once * get(body, row + 2 * half), thrice * get(body, row + 3 * half)
                a, b, c, d = a + b, a - b, c + d, pair(c.imag - d.imag, d.real - c.real)
                put(body, row, a + c)
                put(body, row + half, b + d)
                put(body, row + 2 * half, a - c)
                put(body, row + 3 * half, b - d)
        half *= 4
    for row in range(half if half < size else 0):
        even, odd = get(body, row), twiddles[unsigned(row)] * get(body, row + half)
        put(body, row, even + odd)
        put(body, row + half, even - odd)


@subroutine
def modulate(
    ofdm: Ofdm, symbols: Floats, first_rail: int, stop_rail: int, column: int, body: Floats
) -> None:
    """Leaves the *conjugate* of the blocks' bodies in `body`, as one forward FFT then serves."""
    scale = 1 / math.sqrt(ofdm.size)
    quadrature = -scale * (stop_rail - first_rail - 1)
    for carrier in range(ofdm.size):
        real = scale * load(symbols, (first_rail, carrier, column))
        imag = quadrature * load(symbols, (stop_rail - 1, carrier, column))
        put(body, ofdm.reverse[carrier], pair(real, imag))
    transform(ofdm.twiddles, body)


@subroutine
def demodulate(ofdm: Ofdm, turn: Array, blocks: Floats, body: Floats) -> None:
    """The adjoint, times the root of M: undo `turn`, fold the prefix in, and transform."""
    for sample in range(ofdm.size):
        at = unsigned(ofdm.prefix + sample)
        put(body, ofdm.reverse[sample], conj(turn[at]) * get(blocks, at))
    for sample in range(ofdm.prefix):
        row = ofdm.reverse[unsigned(ofdm.size - ofdm.prefix + sample)]
        put(body, row, get(body, row) + conj(turn[sample]) * get(blocks, sample))
    transform(ofdm.twiddles, body)
