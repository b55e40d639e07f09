"""Series of unit phasors in single precision, with their phases worked out in double."""

import math

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, load, nearest, pair, store, whole_lanes
from cu_receiver.support.arrays import Array, Floats

_LANE_INDEX = np.arange(LANES, dtype=np.float32)


def chirps(start: Array, rate: Array, acceleration: Array, count: int) -> Array:
    """exp(j (start + rate n + acceleration n^2 / 2)), a row each, for n from 0."""
    turns = np.empty((len(start), whole_lanes(count)), np.complex64)
    _chirps(start, rate, acceleration, _LANE_INDEX, turns)
    return np.ascontiguousarray(turns[:, :count])


def phasors(start: float, rate: float, count: int) -> Array:
    """exp(j (start + rate n))."""
    return np.asarray(chirps(np.array([start]), np.array([rate]), np.zeros(1), count)[0])


def column_phasors(carrier: float, period: int, width: int) -> Array:
    """exp(j carrier t) at the start of each column, with t counted from the grid's centre."""
    return phasors(-carrier * period * (width // 2), carrier * period, width)


@lean_kernel
def _chirps(start: Array, rate: Array, acceleration: Array, index: Floats, turns: Array) -> None:
    lane = load(index, (0,))
    for row in range(len(turns)):
        first, speed, bend = (
            start[row] / math.tau,
            rate[row] / math.tau,
            acceleration[row] / math.tau,
        )
        for n in range(0, turns.shape[1], LANES):
            phase, step = first + n * (speed + 0.5 * bend * n), speed + bend * n
            cycles = (phase - np.rint(phase)) + lane * ((step - np.rint(step)) + 0.5 * bend * lane)
            # Taylor's series of a quarter of the angle is good to 1e-7, and two squarings follow.
            x = (cycles - nearest(cycles)) * (math.tau / 4)
            y = x * x
            cosine = 1 + y * (-1 / 2 + y * (1 / 24 + y * (-1 / 720 + y * (1 / 40320))))
            sine = x * (1 + y * (-1 / 6 + y * (1 / 120 + y * (-1 / 5040 + y * (1 / 362880)))))
            half = pair(cosine, sine) * pair(cosine, sine)
            store(turns, (row, n), half * half)
