"""Sending blocks through a `Response`, and its matched filter."""

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    conj,
    get,
    load,
    prefetch_row,
    put,
    unsigned,
)
from cu_receiver.jit.stack import complex_rows
from cu_receiver.model.grid import ALL_COLUMNS, clear, prefetch_tile, subtract
from cu_receiver.model.response import RUN_TAPS, Response
from cu_receiver.support.arrays import Floats

SPARE_ROWS = RUN_TAPS - 1
"""The rows that `air` needs beyond the span, for a last run that is not full."""

_Run = tuple[Lanes, Lanes, Lanes]


def subtract_arrival(
    response: Response, emitter: int, sent: Floats, grid: Floats,
    columns: slice = ALL_COLUMNS,
) -> None:  # fmt: skip
    """Take out of `grid` what arrives when the emitter sends these whole tiles of `sent`."""
    start, stop, _ = columns.indices(grid.shape[2])
    _subtract_arrival(response, emitter, sent, start, stop, grid)


@subroutine
def propagate(response: Response, emitter: int, column: int, blocks: Floats, air: Floats) -> None:
    """Add to `air` what arrives of one tile's blocks, which are already on their carrier.

    Each order has a loop of its own, since most taps need half the arithmetic or less.
    """
    gains, runs, first_run = response.gains[column // LANES], response.runs, response.first_run
    for run in range(unsigned(first_run[emitter]), unsigned(first_run[emitter + 1])):
        row, full = runs[run, 0], runs[run, 3] < len(response.rows)
        means = _slots_of(response, run, 0)
        slopes = _slots_of(response, run, 1)
        curves = _slots_of(response, run, 2)
        for segment in range(len(response.edges) - 1):
            terms = (
                _gains_at(gains, means, segment),
                _gains_at(gains, slopes, segment),
                _gains_at(gains, curves, segment),
            )
            room = (
                response.ramp,
                response.edges[segment],
                response.edges[segment + 1],
                row,
                blocks,
                air,
            )
            if curves[0] | curves[1] | curves[2]:
                _send(terms, 2, full, room)
            elif slopes[0] | slopes[1] | slopes[2]:
                _send(terms, 1, full, room)
            else:
                _send(terms, 0, full, room)


@subroutine
def match(response: Response, emitter: int, column: int, air: Floats, blocks: Floats) -> None:
    """The matched filter, from `air` back to `blocks`: nearly the adjoint of `propagate`.

    It sees only a residual, so its errors cancel nothing wrongly. It therefore takes each tap
    as constant within a segment, and leaves out the faint ones at the ends of the response.
    """
    gains, main_runs = response.gains[column // LANES], response.main_runs[emitter]
    clear(blocks)
    for run in range(unsigned(main_runs[0]), unsigned(main_runs[1])):
        row, means = response.runs[run, 0], _slots_of(response, run, 0)
        for segment in range(len(response.edges) - 1):
            (a, b, c), start = _gains_at(gains, means, segment), response.edges[segment]
            near, far = get(air, row + start), get(air, row + start + 1)
            for sample in range(start, response.edges[segment + 1]):
                farthest = get(air, row + sample + 2)
                output = get(blocks, sample) + conj(a) * near + conj(b) * far + conj(c) * farthest
                put(blocks, sample, output)
                near, far = far, farthest


@subroutine
def prefetch_gains(response: Response, first_tap: int, stop_tap: int, column: int) -> None:
    """These taps' gains for a later tile, as no CPU foresees the order that they are read in."""
    gains, stop = response.gains[column // LANES + 2], response.slots[stop_tap, 0]
    prefetch_row(gains, 0)
    for row in range(response.slots[first_tap, 0], stop or len(gains)):
        prefetch_row(gains, row)


@subroutine
def _slots_of(response: Response, run: int, order: int) -> tuple[int, int, int]:
    taps, slots = response.runs[run], response.slots
    return (
        slots[unsigned(taps[1]), order],
        slots[unsigned(taps[2]), order],
        slots[unsigned(taps[3]), order],
    )


@subroutine
def _gains_at(gains: Floats, slots: tuple[int, int, int], segment: int) -> _Run:
    a, b, c = slots
    return get(gains, a + segment), get(gains, b + segment), get(gains, c + segment)


@subroutine
def _stepped(base: _Run, step: _Run, u: float) -> _Run:
    return base[0] + u * step[0], base[1] + u * step[1], base[2] + u * step[2]


@subroutine
def _at_time(terms: tuple[_Run, _Run, _Run], order: int, u: float) -> _Run:
    means, slopes, curves = terms
    if order == 0:
        return means
    return _stepped(means, _stepped(slopes, curves, u) if order == 2 else slopes, u)


@subroutine
def _send(
    terms: tuple[_Run, _Run, _Run], order: int, full: bool,
    room: tuple[Floats, int, int, int, Floats, Floats],
) -> None:  # fmt: skip
    """A run over one segment. The rows of `air` that are in flight stay in registers."""
    ramp, start, stop, row, blocks, air = room
    near, far = get(air, row + start), get(air, row + start + 1)
    for sample in range(start, stop if full else start):
        gains = _at_time(terms, order, ramp[unsigned(sample)])
        x, farthest = get(blocks, sample), get(air, row + sample + 2)
        put(air, row + sample, near + gains[0] * x)
        near, far = far + gains[1] * x, farthest + gains[2] * x
    for sample in range(start, start if full else stop):
        gains, x = _at_time(terms, order, ramp[unsigned(sample)]), get(blocks, sample)
        put(air, row + sample, near + gains[0] * x)
        near = get(air, row + sample + 1) + gains[1] * x
    put(air, row + stop, near)
    if full:
        put(air, row + stop + 1, far)


@lean_kernel
def _subtract_arrival(
    response: Response, emitter: int, sent: Floats, start: int, stop: int, grid: Floats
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
        propagate(response, emitter, column, blocks, air)
        subtract(grid, response.place, column, air)
