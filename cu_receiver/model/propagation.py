"""Sending blocks through a `Response`, the matched filter, and the correlation that fits taps."""

import numpy as np

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import LANES, Lanes, aligned_empty, conj, get, load, pair, put, store
from cu_receiver.model.grid import MARGIN, clear, fetch, places, subtract
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.model.phasors import column_phasors
from cu_receiver.model.response import ORDERS, Response
from cu_receiver.support.arrays import Array, Floats


def subtract_arrival(
    ofdm: Ofdm, response: Response, emitter: int, sent: Floats, grid: Floats,
    columns: slice = slice(MARGIN, -MARGIN),
) -> None:  # fmt: skip
    """Take out of `grid` what arrives when the emitter sends these whole tiles of `sent`."""
    blocks, air = (aligned_empty(rows, 2, LANES) for rows in (sent.shape[1], len(response.place)))
    start, stop, _ = columns.indices(grid.shape[2])
    _subtract_arrival(ofdm, response, emitter, sent, start, stop, blocks, air, grid)


def correlate(ofdm: Ofdm, sent: Floats, carrier: float, lags: Array, grid: Floats) -> Array:
    """Each segment's mean of conj(sent exp(j carrier t)) grid(t + lag), shaped as `Taps.gains`."""
    _, period, width = grid.shape
    place = places(int(lags[0]), int(lags[-1] - lags[0]) + period, period)
    turn = np.exp(1j * carrier * np.arange(period)).astype(np.complex64)
    blocks, air = (aligned_empty(rows, 2, LANES) for rows in (period, len(place)))
    means = np.empty((len(lags), len(ofdm.edges) - 1, width), np.complex64)
    means[..., :MARGIN] = means[..., -MARGIN:] = 0
    starts = column_phasors(-carrier, period, width)
    _correlate(ofdm, sent, turn, starts, lags - lags[0], place, grid, blocks, air, means)
    return means.transpose(0, 2, 1).reshape(len(lags), -1)


@subroutine
def _apply(
    ofdm: Ofdm, response: Response, emitter: int, column: int, adjoint: bool, source: Floats,
    sums: Floats,
) -> None:  # fmt: skip
    """Each order has a loop of its own, since most taps need half the arithmetic or less."""
    gains, segments = response.gains[column // LANES], len(ofdm.edges) - 1
    for tap in range(response.first_tap[emitter], response.first_tap[emitter + 1]):
        read, order = response.rows[tap] * adjoint, response.orders[tap]
        write = response.rows[tap] - read
        for segment in range(segments):
            at = (tap * segments + segment) * ORDERS
            start, stop = ofdm.edges[segment], ofdm.edges[segment + 1]
            mean = _turned(get(gains, at), adjoint)
            if order == 1:
                for sample in range(start, stop):
                    _add(sums, write + sample, mean, get(source, read + sample))
                continue
            slope = _turned(get(gains, at + 1), adjoint)
            if order == 2:
                for sample in range(start, stop):
                    gain = mean + ofdm.ramp[np.uint64(sample)] * slope
                    _add(sums, write + sample, gain, get(source, read + sample))
                continue
            curve = _turned(get(gains, at + 2), adjoint)
            for sample in range(start, stop):
                u = ofdm.ramp[np.uint64(sample)]
                _add(
                    sums, write + sample, mean + u * (slope + u * curve), get(source, read + sample)
                )


@subroutine
def _turned(gain: Lanes, adjoint: bool) -> Lanes:
    return conj(gain) if adjoint else gain


@subroutine
def _add(sums: Floats, row: int, gain: Lanes, value: Lanes) -> None:
    put(sums, row, get(sums, row) + gain * value)


@subroutine
def propagate(
    ofdm: Ofdm, response: Response, emitter: int, column: int, blocks: Floats, air: Floats
) -> None:
    """Add to `air` what arrives of one tile's blocks, which are already on their carrier."""
    _apply(ofdm, response, emitter, column, False, blocks, air)


@subroutine
def match(
    ofdm: Ofdm, response: Response, emitter: int, column: int, air: Floats, blocks: Floats
) -> None:
    """The adjoint of `propagate`: from `air` back to `blocks`."""
    clear(blocks)
    _apply(ofdm, response, emitter, column, True, air, blocks)


@lean_kernel
def _subtract_arrival(
    ofdm: Ofdm, response: Response, emitter: int, sent: Floats, start: int, stop: int,
    blocks: Floats, air: Floats, grid: Floats,
) -> None:  # fmt: skip
    for column in range(start, stop, LANES):
        for sample in range(len(blocks)):
            put(blocks, sample, response.turn[emitter, sample] * load(sent, (sample, column)))
        clear(air)
        propagate(ofdm, response, emitter, column, blocks, air)
        subtract(grid, response.place, column, air)


@lean_kernel
def _correlate(
    ofdm: Ofdm, sent: Floats, turn: Array, starts: Array, rows: Array, place: Array, grid: Floats,
    blocks: Floats, air: Floats, means: Array,
) -> None:  # fmt: skip
    for column in range(MARGIN, grid.shape[2] - MARGIN, LANES):
        for sample in range(len(blocks)):
            put(blocks, sample, conj(turn[sample] * load(sent, (sample, column))))
        fetch(grid, place, column, air)
        for segment in range(len(ofdm.edges) - 1):
            start, stop = ofdm.edges[segment], ofdm.edges[segment + 1]
            share = load(starts, (column,)) * (1 / (stop - start))
            for tap in range(len(rows)):
                by_real = by_imag = pair(0, 0)  # two sums, so that neither waits for the other
                for sample in range(start, stop):
                    pilot, heard = get(blocks, sample), get(air, rows[tap] + sample)
                    by_real += pilot.real * heard
                    by_imag += pilot.imag * heard
                total = pair(by_real.real - by_imag.imag, by_real.imag + by_imag.real)
                store(means, (tap, segment, column), share * total)
