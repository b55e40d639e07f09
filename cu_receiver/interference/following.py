"""Following a carrier whose frequency and amplitude change, without knowing how.

At each of four smoothing lengths: the phase step between samples is smoothed and summed into a
carrier, its phase is corrected, and what stays coherent with it is the estimate. A short length
follows a hop or a fast sweep, but takes more of the UAV along. So each moment uses the length that
leaves least, after a penalty for what it takes; subtracting nothing is one of the choices.
"""

import math
from typing import NamedTuple

import numpy as np

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    absolute,
    aligned_empty,
    conj,
    dot,
    get,
    larger,
    pair,
    put,
    smaller,
    splat,
)
from cu_receiver.jit.transposing import from_lanes, to_lanes
from cu_receiver.support.arrays import Array, Floats, Samples

LENGTHS = (55, 25, 11, 5)
"""Of the boxes, in samples. Each smoothing is a box applied twice."""
ABSORBED_SAMPLES = 1.6
"""Over the length, this is the share of white noise that an estimate takes along. Measured."""
PENALTY = 5.0
"""In nats for each share absorbed. Under 4, a plain OFDM signal is followed here and there."""
SCORE_LENGTH = 21
"""A longer one would be slow to see a hop, and a shorter one chooses by chance."""
BLEND = 10.0
"""Two choices whose scores are within about a tenth are mixed."""

# Running sums cannot be vectorised along time, so each lane takes its own stretch of the samples.
_STRETCH = 1792  # with its overlaps, the arrays then fit a cache of 1 MB
_OVERLAP = 248  # four smoothings of the longest length, and the score's
_GIVEN, _STEPS, _BEST, _CARRIER, _WORK, _REST, _SPARE = range(7)


class Followed(NamedTuple):
    carrier: Samples
    absorbed: Floats
    """For each sample, the share of any other signal's power that went into `carrier`."""
    score: Floats
    """For each sample, the power that is left about it, penalty included."""


def follow(samples: Samples, tolerable_power: float, occupied: float) -> Followed:
    """No length is preferred for leaving less than `tolerable_power`.

    `occupied` is the share of the band that the link fills: a narrow one is easier to absorb.
    """
    count = len(samples)
    tiles = -(-count // (LANES * _STRETCH))
    stretch = LANES * -(-count // (tiles * LANES * LANES))
    size, rows = tiles * LANES * stretch, stretch + 2 * _OVERLAP
    padded = np.zeros(size + 2 * _OVERLAP, np.complex64)
    padded[_OVERLAP : _OVERLAP + count] = samples
    shares = np.float32(ABSORBED_SAMPLES) / np.array(LENGTHS, np.float32)
    penalties = np.exp(np.minimum(PENALTY / occupied * shares, math.log(1e6)))
    carrier, (absorbed, score) = np.empty(2 * size, np.float32), np.empty((2, size), np.float32)
    _follow(
        padded.view(np.float32), np.array(LENGTHS), shares, penalties, tolerable_power,
        aligned_empty(7, rows, 2, LANES), aligned_empty(4, rows, LANES), (carrier, absorbed, score),
    )  # fmt: skip
    return Followed(carrier.view(np.complex64)[:count], absorbed[:count], score[:count])


@subroutine
def _unit(x: Lanes) -> Lanes:
    """x / |x|, or 1 for 0. A guess that is within 4%, and then Newton's steps."""
    real, imag = absolute(x.real + 1e-30), absolute(x.imag)
    x = (x + 1e-30) * (1 / (0.96 * larger(real, imag) + 0.4 * smaller(real, imag)))
    for _ in range(3):
        x = x * (1.5 - 0.5 * dot(x, x))
    return x


@subroutine
def _smooth(rows: Floats, length: int, spare: Floats, smoothed: Floats) -> None:
    """A box twice over, as running sums. The rows within a length of either end mean nothing."""
    last, scale = length - 1, np.float32(1 / length**2)
    once = twice = 0 * get(rows, 0)
    for row in range(last):
        put(spare, row, twice)
        once += get(rows, row)
    for row in range(last, len(rows)):
        whole = once + get(rows, row)
        once += get(rows, row) - get(rows, row - last)
        put(spare, row, whole)
        put(smoothed, row - last, scale * (twice + whole))
        twice += whole - get(spare, row - last)
    for row in range(len(rows) - last, len(rows)):
        put(smoothed, row, scale * twice)


@subroutine
def _estimate(room: Floats, first: int, stop: int, length: int) -> None:
    """The estimate at one length, for these rows less four lengths at either end."""
    given, steps = room[_GIVEN][first:stop], room[_STEPS][first:stop]
    carrier, work = room[_CARRIER][first:stop], room[_WORK][first:stop]
    rest, spare = room[_REST][first:stop], room[_SPARE][first:stop]
    _smooth(steps, length, spare, work)
    turn = pair(1, 0)
    for row in range(len(given)):
        turn = turn * _unit(get(work, row))
        put(carrier, row, turn)
        put(work, row, get(given, row) * conj(turn))
    _smooth(work, length, spare, work)
    for row in range(len(given)):
        turn = _unit(get(carrier, row) * get(work, row))
        put(carrier, row, turn)
        put(rest, row, get(given, row) * conj(turn))
    _smooth(rest, length, spare, work)
    # Smoothing what the first smoothing missed makes the pass band flat, for a fading amplitude.
    for row in range(len(given)):
        put(rest, row, get(rest, row) - get(work, row))
    _smooth(rest, length, spare, rest)
    for row in range(len(given)):
        put(carrier, row, get(carrier, row) * (get(work, row) + get(rest, row)))


@lean_kernel
def _follow(
    samples: Floats, lengths: Array, shares: Floats, penalties: Floats, tolerable: float,
    room: Floats, real_room: Floats, whole: tuple[Floats, Floats, Floats],
) -> None:  # fmt: skip
    """`whole` is for the fields of `Followed`. It and `samples` have I and Q in turn."""
    whole_carrier, whole_absorbed, whole_score = whole
    given, best, carrier = room[_GIVEN], room[_BEST], room[_CARRIER]
    lowest, absorbed, left, spare = real_room[0], real_room[1], real_room[2], real_room[3]
    stretch, least = len(given) - 2 * _OVERLAP, np.float32(tolerable)
    first, stop = _OVERLAP - SCORE_LENGTH, _OVERLAP + stretch + SCORE_LENGTH
    for start in range(0, len(whole_score), LANES * stretch):
        to_lanes(samples, 2 * start, 2 * stretch, 2 * len(given), given)
        before = pair(0, 0)
        for row in range(len(given)):
            sample = get(given, row)
            put(room[_STEPS], row, sample * conj(before))
            put(best, row, pair(0, 0))
            put(absorbed, row, splat(0))
            put(lowest, row, dot(sample, sample) + least)
            before = sample
        _smooth(lowest, SCORE_LENGTH, spare, lowest)
        for index in range(len(lengths)):
            reach = 4 * lengths[index]
            _estimate(room, first - reach, stop + reach, lengths[index])
            for row in range(first, stop):
                error = get(given, row) - get(carrier, row)
                put(left, row, dot(error, error) + least)
            _smooth(left[first:stop], SCORE_LENGTH, spare, left[first:stop])
            for row in range(_OVERLAP, _OVERLAP + stretch):
                old, new = absolute(get(lowest, row)), absolute(penalties[index] * get(left, row))
                take = larger(0, smaller(1, 0.5 + BLEND * (old - new) / (old + new + 1e-36)))
                put(best, row, get(best, row) + take * (get(carrier, row) - get(best, row)))
                put(absorbed, row, get(absorbed, row) + take * (shares[index] - get(absorbed, row)))
                put(lowest, row, smaller(old, new))
        from_lanes(best[_OVERLAP:], 2 * stretch, whole_carrier, 2 * start, 2 * stretch)
        from_lanes(absorbed[_OVERLAP:], stretch, whole_absorbed, start, stretch)
        from_lanes(lowest[_OVERLAP:], stretch, whole_score, start, stretch)
