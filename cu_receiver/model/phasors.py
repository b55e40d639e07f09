"""Unit phasors in single precision, with their phases worked out in double."""

import math

import numpy as np

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import LANES, Lanes, counting, nearest, pair, store, whole_lanes
from cu_receiver.support.arrays import Array


def phasors(start: float, rate: float, count: int) -> Array:
    """exp(j (start + rate n)), for n from 0."""
    turns = np.empty(whole_lanes(count), np.complex64)
    _phasors(float(start), float(rate), turns)
    return turns[:count]


@subroutine
def cis(radians: float) -> complex:
    return complex(math.cos(radians), math.sin(radians))


@subroutine
def chirp_lanes(phase: float, rate: float, acceleration: float) -> Lanes:
    """exp(j (phase + rate n + acceleration n^2 / 2)), where n is the lane."""
    first, step, lane = phase / math.tau, rate / math.tau, counting(0)
    cycles = (first - np.rint(first)) + lane * (
        (step - np.rint(step)) + acceleration / (2 * math.tau) * lane
    )
    # Taylor's series of a quarter of the angle is good to 1e-7, and two squarings follow.
    x = (cycles - nearest(cycles)) * (math.tau / 4)
    y = x * x
    cosine = 1 + y * (-1 / 2 + y * (1 / 24 + y * (-1 / 720 + y * (1 / 40320))))
    sine = x * (1 + y * (-1 / 6 + y * (1 / 120 + y * (-1 / 5040 + y * (1 / 362880)))))
    half = pair(cosine, sine) * pair(cosine, sine)
    return half * half


@subroutine
def column_phasors(omega: float, period: int, column: int, width: int) -> Lanes:
    """exp(j omega t) at the start of a tile's columns, with t counted from the grid's centre."""
    return chirp_lanes(omega * period * (column - width // 2), omega * period, 0.0)


@lean_kernel
def _phasors(start: float, rate: float, turns: Array) -> None:
    for n in range(0, len(turns), LANES):
        store(turns, (n,), chirp_lanes(start + rate * n, rate, 0.0))
