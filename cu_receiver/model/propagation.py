"""Sending blocks through a `Response`, and its matched filter."""

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    conj,
    get,
    load,
    non_literal,
    prefetch_row,
    put,
    unsigned,
)
from cu_receiver.jit.stack import complex_rows
from cu_receiver.model.grid import MARGIN, clear, prefetch_tile, subtract
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.model.response import RUN_TAPS, Response
from cu_receiver.support.arrays import Floats

SPARE_ROWS = RUN_TAPS - 1
"""The rows that `air` needs beyond the span, for a last run that is not full."""

_Run = tuple[Lanes, Lanes, Lanes]


def subtract_arrival(
    ofdm: Ofdm, response: Response, emitter: int, sent: Floats, grid: Floats,
    columns: slice = slice(MARGIN, -MARGIN),
) -> None:  # fmt: skip
    """Take out of `grid` what arrives when the emitter sends these whole tiles of `sent`."""
    start, stop, _ = columns.indices(grid.shape[2])
    _subtract_arrival(ofdm, response, emitter, sent, start, stop, grid)


@subroutine
def propagate(
    ofdm: Ofdm, response: Response, emitter: int, column: int, blocks: Floats, air: Floats
) -> None:
    """Add to `air` what arrives of one tile's blocks, which are already on their carrier."""
    _filter(ofdm, response, emitter, column, False, blocks, air)


@subroutine
def match(
    ofdm: Ofdm, response: Response, emitter: int, column: int, air: Floats, blocks: Floats
) -> None:
    """The adjoint of `propagate`: from `air` back to `blocks`."""
    clear(blocks)
    _filter(ofdm, response, emitter, column, True, blocks, air)


@subroutine
def prefetch_gains(response: Response, first_tap: int, stop_tap: int, column: int) -> None:
    """These taps' gains for a later tile, as no CPU foresees the order that they are read in."""
    gains, stop = response.gains[column // LANES + 2], response.slots[stop_tap, 0]
    prefetch_row(gains, 0)
    for row in range(response.slots[first_tap, 0], stop or len(gains)):
        prefetch_row(gains, row)


@subroutine
def _filter(
    ofdm: Ofdm, response: Response, emitter: int, column: int, adjoint: bool, blocks: Floats,
    air: Floats,
) -> None:  # fmt: skip
    """Each order has a loop of its own, since most taps need half the arithmetic or less."""
    gains, runs, slots = response.gains[column // LANES], response.runs, response.slots
    first, stop = response.first_run[emitter], response.first_run[emitter + 1]
    for run in range(unsigned(first), unsigned(stop)):
        row = runs[run, 0]
        a, b, c = unsigned(runs[run, 1]), unsigned(runs[run, 2]), unsigned(runs[run, 3])
        means = (slots[a, 0], slots[b, 0], slots[c, 0])
        slopes = (slots[a, 1], slots[b, 1], slots[c, 1])
        curves = (slots[a, 2], slots[b, 2], slots[c, 2])
        for segment in range(len(ofdm.edges) - 1):
            terms = (
                _gains_at(gains, means, segment),
                _gains_at(gains, slopes, segment),
                _gains_at(gains, curves, segment),
            )
            samples = (ofdm.edges[segment], ofdm.edges[segment + 1])
            if curves[0] | curves[1] | curves[2]:
                _run(terms, non_literal(2), adjoint, ofdm.ramp, samples, row, blocks, air)
            elif slopes[0] | slopes[1] | slopes[2]:
                _run(terms, non_literal(1), adjoint, ofdm.ramp, samples, row, blocks, air)
            else:
                _run(terms, non_literal(0), adjoint, ofdm.ramp, samples, row, blocks, air)


@subroutine
def _gains_at(gains: Floats, slots: tuple[int, int, int], segment: int) -> _Run:
    a, b, c = slots
    return get(gains, a + segment), get(gains, b + segment), get(gains, c + segment)


@subroutine
def _stepped(base: _Run, step: _Run, u: float) -> _Run:
    return base[0] + u * step[0], base[1] + u * step[1], base[2] + u * step[2]


@subroutine
def _run(
    terms: tuple[_Run, _Run, _Run], order: int, adjoint: bool, ramp: Floats,
    samples: tuple[int, int], row: int, blocks: Floats, air: Floats,
) -> None:  # fmt: skip
    """Three taps over one segment. Two rows of `air` stay in registers from sample to sample."""
    (start, stop), (means, slopes, curves) = samples, terms
    near, far = get(air, row + start), get(air, row + start + 1)
    for sample in range(start, stop):
        u, gains, farthest = ramp[unsigned(sample)], means, get(air, row + sample + 2)
        if order:
            gains = _stepped(means, _stepped(slopes, curves, u) if order == 2 else slopes, u)
        x = get(blocks, sample)
        if adjoint:
            x += conj(gains[0]) * near + conj(gains[1]) * far + conj(gains[2]) * farthest
            put(blocks, sample, x)
            near, far = far, farthest
        else:
            put(air, row + sample, near + gains[0] * x)
            near, far = far + gains[1] * x, farthest + gains[2] * x
    if not adjoint:
        put(air, row + stop, near)
        put(air, row + stop + 1, far)


@lean_kernel
def _subtract_arrival(
    ofdm: Ofdm, response: Response, emitter: int, sent: Floats, start: int, stop: int, grid: Floats
) -> None:
    blocks, air = complex_rows(sent.shape[1]), complex_rows(len(response.place) + SPARE_ROWS)
    first_tap, stop_tap = response.first_tap[emitter], response.first_tap[emitter + 1]
    for column in range(start, stop, LANES):
        prefetch_tile(sent, column)
        prefetch_tile(grid, column)
        prefetch_gains(response, first_tap, stop_tap, column)
        for sample in range(len(blocks)):
            put(blocks, sample, response.turn[emitter, sample] * load(sent, (sample, column)))
        clear(air)
        propagate(ofdm, response, emitter, column, blocks, air)
        subtract(grid, response.place, column, air)
