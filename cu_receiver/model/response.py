"""The channel as the kernels see it: a time-varying FIR for each emitter.

Sample s of the block that emitter e sends in column n arrives, through each of e's taps, as

    y[n P + origin + rows[tap] + s] += (g0 + g1 u + g2 u^2) turn[e, s] x[s]

where u = ramp[s] is the time within the segment, and g belongs to that tap, segment and column.
This is eq. (7) with free taps in place of the paths, so detection costs the same for two sharp
paths as for scatter, and a long pulse or an unaligned jammer needs no extra case.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, aligned_empty
from cu_receiver.jit.stack import reals
from cu_receiver.model.grid import places
from cu_receiver.model.interpolation import ORDERS, assign_slots, interpolate
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.model.phasors import phasors
from cu_receiver.model.segments import segments_of
from cu_receiver.model.taps import Taps
from cu_receiver.support.arrays import Array, Floats

RUN_TAPS = 3  # their gains and the samples in flight fill the 16 vector registers of AVX2

_NEGLIGIBLE_CHANGE = 0.002  # of the noise, for each tap; together they cost under 0.05 dB
_FAINT_SHARE = 0.01  # of an emitter's power; a matched filter without it loses 0.04 dB


class Response(NamedTuple):
    gains: Floats
    """For each tile, rows of complex lanes. The first row for each segment holds zeros."""
    rows: Array
    power: Array
    """Each tap's, from a few of its knots, and then a zero."""
    slots: Array
    """The row of `gains` for each tap and power of u, to which the segment is added.

    It is 0 for a power that the tap does not need. A last row of zeros stands for no tap.
    """
    first_tap: Array
    """Emitter e has the taps from first_tap[e] up to first_tap[e + 1]."""
    runs: Array
    """The taps in runs of RUN_TAPS on consecutive rows: the first row, and then each tap."""
    first_run: Array
    main_runs: Array
    """For each emitter, the first and the stop of the runs that hold nearly all of its power."""
    turn: Array
    """Each emitter's carrier over one block, shaped (emitters, P)."""
    origin: int
    """Where row 0 lies, in samples after the start of the block's own column."""
    place: Array
    """Where the rows that a block reaches lie in the grid."""
    offsets: Array
    """Emitter e arrives this many subcarriers up: its m - offsets[e] meets the first's m."""
    edges: Array
    ramp: Floats
    """These two are its `Segments`."""


def response_of(
    ofdm: Ofdm, width: int, emitters: Sequence[Taps], noise_power: float = 0.0
) -> Response:
    """A tap's change within a segment is left out where it would be lost in `noise_power`."""
    period = ofdm.size + ofdm.prefix
    segments = max((taps.knots.least_segments for taps in emitters), default=1)
    all_knots = [taps.knots.in_segments(segments) for taps in emitters]
    rows, first_tap, runs, first_run, origin, place = _layout(
        period, *(tuple(taps.lags.tolist()) for taps in emitters)
    )
    slots, free = np.zeros((len(rows) + 1, ORDERS), np.int64), segments
    power, main_runs = np.zeros(len(slots)), np.empty((len(emitters), 2), np.int64)
    negligible = _NEGLIGIBLE_CHANGE * noise_power
    for taps, knots, first in zip(emitters, all_knots, first_tap.tolist(), strict=False):
        free = assign_slots(knots, taps.gains, negligible, free, slots[first:], power[first:])
    _find_main_runs(runs, first_run, power, main_runs)
    gains = aligned_empty(width // LANES, free, 2, LANES)
    gains[:, :segments] = 0
    turn = np.empty((len(emitters), period), np.complex64)
    for emitter, (taps, knots) in enumerate(zip(emitters, all_knots, strict=True)):
        interpolate(knots, taps.gains, taps.carrier, slots[first_tap[emitter] :], gains)
        turn[emitter] = phasors(0, taps.carrier, period)
    apart = [(taps.carrier - emitters[0].carrier) * ofdm.size / math.tau for taps in emitters]
    offsets = np.array([round(subcarriers) for subcarriers in apart], np.int64)
    return Response(
        gains, rows, power, slots, first_tap, runs, first_run, main_runs, turn, origin, place,
        offsets, *segments_of(period, segments),
    )  # fmt: skip


@lean_kernel
def _find_main_runs(runs: Array, first_run: Array, power: Array, main_runs: Array) -> None:
    """Drop the fainter of an emitter's end runs, while it can be spared. `power` is by tap."""
    by_run = reals(len(runs))
    for emitter in range(len(main_runs)):
        first, last, spare = first_run[emitter], first_run[emitter + 1] - 1, 0.0
        for run in range(first, last + 1):
            by_run[run] = power[runs[run, 1]] + power[runs[run, 2]] + power[runs[run, 3]]
            spare += _FAINT_SHARE * by_run[run]
        while first < last and min(by_run[first], by_run[last]) < spare:
            spare -= min(by_run[first], by_run[last])
            first, last = (first + 1, last) if by_run[first] < by_run[last] else (first, last - 1)
        main_runs[emitter, 0], main_runs[emitter, 1] = first, last + 1


@lru_cache(maxsize=64)
def _layout(period: int, *lags: tuple[int, ...]) -> tuple[Array, Array, Array, Array, int, Array]:
    """The parts of a `Response` that depend on each emitter's lags alone."""
    every = list(chain(*lags))
    origin, last = min(every, default=0), max(every, default=0)
    first_tap, first_run, runs = [0, *accumulate(map(len, lags))], [0], list[list[int]]()
    for first, own in zip(first_tap, lags, strict=False):
        taps = {lag - origin: first + index for index, lag in enumerate(own)}
        while taps:
            row = min(taps)
            # Four taps cost less as two pairs than as a full run and a half-empty one.
            count = 2 if len(taps) == RUN_TAPS + 1 else RUN_TAPS
            run = [taps.pop(row + step, len(every)) for step in range(count)]
            runs.append([row, *run, *[len(every)] * (RUN_TAPS - count)])
        first_run.append(len(runs))
    return (
        np.array(every, np.int64) - origin,
        np.array(first_tap),
        np.array(runs, np.int64).reshape(-1, 1 + RUN_TAPS),
        np.array(first_run),
        origin,
        places(origin, last - origin + period, period),
    )
