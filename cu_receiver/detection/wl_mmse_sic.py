"""The paper's Algorithm 1: WL-MMSE, post-sorting and cancellation, on each block's FFT window.

It is a real problem in Re(H^H H), with one unknown for each rail of each symbol, which covers the
circular symbols of Remark 1 too. The paper factors that matrix anew for each decision;
conditioning one inverse on each decision in turn gives the same decisions at 1 / 2M of the cost.
A tile's blocks are solved side by side, and each lane picks its own order.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cu_receiver.detection.decisions import Decisions, Noise, Rails
from cu_receiver.detection.symmetric import (
    RANK,
    Symmetric,
    add_products,
    set_identity,
    solve_and_invert,
    still_to_add,
    write_rows,
)
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    absolute,
    conj,
    get,
    larger,
    load,
    pair,
    pick,
    put,
    signed,
    smaller,
    splat,
    store,
    unsigned,
)
from cu_receiver.jit.stack import complex_rows, indices, real_rows
from cu_receiver.model.grid import ALL_COLUMNS, clear
from cu_receiver.model.ofdm import Ofdm, transform
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats

_DECIDED = 2.0**40  # as a variance, it keeps a symbol from being chosen
_SHARP = 2.0**70  # times any difference between two variances, it is more than any index
_MAX_SNR = 1e6  # with less noise than this, rounding in float32 would ruin the inverse


class _Unknowns(NamedTuple):
    """A row of lanes for each subcarrier of each rail. They are at unit power."""

    half_step: Floats
    outer: Floats
    """Where the boundaries to the outer levels lie, or 0 with two levels."""
    mean: Floats
    variance: Floats
    """These two are given the decisions so far."""
    least_variance: Floats
    """What it would have with all the others known. Rounding must not take it lower."""
    final_mean: Floats
    final_variance: Floats
    """These two are from the moment of its own decision."""


class _SicRoom(NamedTuple):
    body: Floats
    best: Floats
    pivots: Array
    """For each lane, the unknown that is decided next."""


def detect_blocks(
    ofdm: Ofdm, response: Response, decisions: Decisions, noise: Noise, cancelling: bool,
    uav: int | None = None, tiles: slice = ALL_COLUMNS,
) -> Floats:  # fmt: skip
    """Replace `decisions.soft`, and return each emitter's mean SDNR in each block, eq. (16).

    Without `cancelling` this is WL-MMSE alone. Tentative decisions serve only to take the other
    blocks' tails out of the FFT window; in the paper's model there are none.
    """
    sdnr, first_row = np.zeros_like(decisions.active), window_row(ofdm, response, uav)
    noise = noise._replace(floor=max(noise.floor, float(response.power.sum()) / _MAX_SNR))
    segments = np.repeat(np.arange(len(response.edges) - 1), np.diff(response.edges))
    matrix = Symmetric.zeros(len(decisions.symbols) * ofdm.size)
    start, stop, _ = tiles.indices(sdnr.shape[1])
    _detect(
        ofdm, response, segments, first_row, noise, cancelling, start, stop, decisions, matrix, sdnr
    )
    return sdnr


def window_row(ofdm: Ofdm, response: Response, uav: int | None = None) -> int:
    """Where the FFT window starts: so that the prefix covers each emitter, the UAV above all."""
    power = response.power[:-1].copy()
    for emitter, (start, stop) in enumerate(pairwise(response.first_tap)):
        power[start:stop] *= (2 if emitter == uav else 1) / (power[start:stop].sum() or 1)
    by_row = np.bincount(response.rows, power, minlength=1)
    return int(np.convolve(by_row, np.ones(ofdm.prefix + 1)).argmax())


@subroutine
def _write_channel_row(
    ofdm: Ofdm, response: Response, segments: Array, emitter: int, row: int, column: int,
    body: Floats,
) -> None:  # fmt: skip
    """The conjugate of what each subcarrier leaves in this row of the span, times the root of M."""
    gains, slots = response.gains[column // LANES], response.slots
    clear(body)
    for tap in range(response.first_tap[emitter], response.first_tap[emitter + 1]):
        at = unsigned(tap)
        sample = unsigned(row - response.rows[at])
        if sample < unsigned(len(segments)):
            segment, u = segments[sample], response.ramp[sample]
            slope = get(gains, slots[at, 1] + segment) + u * get(gains, slots[at, 2] + segment)
            gain = response.turn[emitter, sample] * (get(gains, slots[at, 0] + segment) + u * slope)
            place = ofdm.reverse[
                unsigned((row - response.rows[at] - ofdm.prefix) & (ofdm.size - 1))
            ]
            put(body, place, get(body, place) + conj(gain))
    transform(ofdm.twiddles, body)


@subroutine
def _write_normal_equations(
    ofdm: Ofdm, response: Response, segments: Array, first_row: int, column: int, floor: float,
    decisions: Decisions, matrix: Symmetric, matched: Floats, body: Floats,
) -> None:  # fmt: skip
    """H^T H + I, and H^T times the residual added to `matched`, for a noise of unit variance."""
    first, size, unit = decisions.rails.first, ofdm.size, math.sqrt(2 / floor)
    set_identity(matrix)
    for sample in range(size):
        place, part = response.place[first_row + sample], unsigned(2 * sample % RANK)
        left = unit * load(decisions.residual, (place[0], column + place[1]))
        real, imag = matrix.left[part], matrix.left[part + unsigned(1)]
        for emitter in range(len(decisions.active)):
            _write_channel_row(ofdm, response, segments, emitter, first_row + sample, column, body)
            share = 1.0 if first[emitter + 1] - first[emitter] == 1 else math.sqrt(0.5)
            scale = load(decisions.active, (emitter, column)) * (share * unit / math.sqrt(size))
            for rail in range(first[emitter], first[emitter + 1]):
                axis = pair(scale, 0) if rail == first[emitter] else pair(0, scale)
                for carrier in range(size):
                    entry = conj(get(body, carrier)) * axis * ofdm.used[unsigned(carrier)]
                    a, b, i = entry.real, entry.imag, rail * size + carrier
                    put(real, i, a)
                    put(imag, i, b)
                    put(matched, i, get(matched, i) + a * left.real + b * left.imag)
        if part:
            add_products(matrix.entries, matrix.left, matrix.left)


@subroutine
def _to_unit_power(rails: Rails, rail: int) -> float:
    emitter = rails.emitter[rail]
    return math.sqrt(rails.first[emitter + 1] - rails.first[emitter])


@subroutine
def _pre_detect(
    ofdm: Ofdm, response: Response, segments: Array, first_row: int, column: int, floor: float,
    decisions: Decisions, matrix: Symmetric, unknowns: _Unknowns, body: Floats,
) -> None:  # fmt: skip
    """Eq. (13), as a correction of the tentative means."""
    mean, step = unknowns.mean, unknowns.final_mean
    for rail in range(len(decisions.symbols)):
        scale = _to_unit_power(decisions.rails, rail)
        for carrier in range(ofdm.size):
            tentative = scale * load(decisions.symbols, (rail, carrier, column))
            put(mean, rail * ofdm.size + carrier, tentative)
            put(step, rail * ofdm.size + carrier, 0 - tentative)
    _write_normal_equations(
        ofdm, response, segments, first_row, column, floor, decisions, matrix, step, body
    )
    for i in range(len(mean)):
        put(unknowns.least_variance, i, 1 / get(matrix.entries, matrix.places[i, i]))
    solve_and_invert(matrix, step)
    for i in range(len(mean)):
        put(mean, i, get(mean, i) + get(step, i))
        put(unknowns.variance, i, 0 - get(matrix.entries, matrix.places[i, i]))
        put(unknowns.final_mean, i, get(mean, i))
        put(unknowns.final_variance, i, get(unknowns.variance, i))


@subroutine
def _slice(mean: Lanes, variance: Lanes, half_step: Lanes, outer: Lanes) -> tuple[Lanes, Lanes]:
    """The nearest level, and how far the mean lies beyond the nearest boundary."""
    bias = 1 - variance
    is_outer = larger(0, smaller(1, (absolute(mean) - half_step * bias) * _SHARP))
    boundary = signed(outer, mean) * is_outer
    margin = mean - boundary * bias
    return boundary + signed(half_step, margin), margin


@subroutine
def _choose(lowest: Lanes, unknowns: _Unknowns, room: _SicRoom) -> None:
    """Post-sorting, eq. (18): in each lane, the first unknown that has this `lowest` variance."""
    variance = unknowns.variance
    best, index = splat(len(variance) - 1), splat(0)
    for i in range(len(variance)):
        best = smaller(index + absolute(get(variance, i) - lowest) * _SHARP, best)
        index += 1
    put(room.best, 0, best)
    for lane in range(LANES):
        pivot = room.pivots[lane] = np.uint32(room.best[0, lane])
        unknowns.final_mean[pivot, lane] = unknowns.mean[pivot, lane]
        unknowns.final_variance[pivot, lane] = variance[pivot, lane]
        variance[pivot, lane] = _DECIDED


@subroutine
def _decide_in_turn(matrix: Symmetric, unknowns: _Unknowns, room: _SicRoom) -> None:
    """Cancellation, eq. (19): each decision conditions the means and variances of the rest."""
    mean, variance, pivots, left = unknowns.mean, unknowns.variance, room.pivots, matrix.left
    lowest = splat(_DECIDED)
    for i in range(len(mean)):
        lowest = smaller(get(variance, i), lowest)
    for step in range(len(mean)):
        _choose(lowest, unknowns, room)
        own, error = pick(mean, pivots), larger(lowest, pick(unknowns.least_variance, pivots))
        level, _ = _slice(
            own, error, pick(unknowns.half_step, pivots), pick(unknowns.outer, pivots)
        )
        waiting, precision, innovation = step & (RANK - 1), 1 / error, level - own
        factors = (
            pick(left[0], pivots) * (waiting > 0),
            pick(left[1], pivots) * (waiting > 1),
            pick(left[2], pivots) * (waiting > 2),
        )
        lowest, row = splat(_DECIDED), left[unsigned(waiting)]
        write_rows(matrix, pivots, row)
        for i in range(len(mean)):
            # The matrix holds minus the covariance.
            entry = get(row, i) + still_to_add(matrix, factors, i)
            gain = entry * precision
            put(row, i, entry)
            put(matrix.right[unsigned(waiting)], i, gain)
            put(mean, i, get(mean, i) - gain * innovation)
            put(variance, i, get(variance, i) - gain * entry)
            lowest = smaller(get(variance, i), lowest)
        if waiting == RANK - 1 and step + 1 < len(mean):
            add_products(matrix.entries, left, matrix.right)


@subroutine
def _finish(
    used: Floats, profile: Floats, column: int, unknowns: _Unknowns, decisions: Decisions,
    sdnr: Floats,
) -> None:  # fmt: skip
    rails = decisions.rails
    for rail in range(len(rails.emitter)):
        emitter, scale = rails.emitter[rail], _to_unit_power(rails, rail)
        on, ratios, count = load(decisions.active, (emitter, column)), splat(0), 0.0
        for carrier in range(len(used)):
            i, at, sent = rail * len(used) + carrier, (rail, carrier, column), on * used[carrier]
            half_step = get(unknowns.half_step, i)
            variance = larger(get(unknowns.final_variance, i), get(unknowns.least_variance, i))
            level, margin = _slice(
                get(unknowns.final_mean, i), variance, half_step, get(unknowns.outer, i)
            )
            weight = sent * (half_step + half_step) / (variance * profile[rail, carrier])
            store(decisions.soft, at, weight * margin)
            store(decisions.symbols, at, sent * level * (1 / scale))
            if rails.levels[rail] > 2:
                store(decisions.precision, at, weight * half_step * (1 - variance))
            ratios, count = ratios + sent * (1 / variance - 1), count + used[carrier]
        mean = ratios * (1 / (count * scale * scale))
        store(sdnr, (emitter, column), load(sdnr, (emitter, column)) + mean)


@lean_kernel
def _detect(
    ofdm: Ofdm, response: Response, segments: Array, first_row: int, noise: Noise,
    cancelling: bool, start: int, stop: int, decisions: Decisions, matrix: Symmetric, sdnr: Floats,
) -> None:  # fmt: skip
    """A symbol that was not sent has a column of zeros in H, and so affects no other."""
    rails, count = decisions.rails, len(matrix.places)
    rows = real_rows((7, count))
    unknowns = _Unknowns(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6])
    room = _SicRoom(complex_rows(ofdm.size), real_rows(1), indices(LANES))
    for i in range(count):
        rail = i // ofdm.size
        half_step = rails.half_step[rail] * _to_unit_power(rails, rail)
        put(unknowns.half_step, i, splat(half_step))
        put(unknowns.outer, i, splat(2 * half_step * (rails.levels[rail] > 2)))
    for column in range(start, stop, LANES):
        _pre_detect(
            ofdm, response, segments, first_row, column, noise.floor, decisions, matrix, unknowns,
            room.body,
        )  # fmt: skip
        if cancelling:
            _decide_in_turn(matrix, unknowns, room)
        _finish(ofdm.used, noise.profile, column, unknowns, decisions, sdnr)
