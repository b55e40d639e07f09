"""The paper's Algorithm 1: WL-MMSE, post-sorting and cancellation, one block at a time.

It is a real problem in Re(H^H H), with one unknown for each rail of each symbol, which covers the
circular symbols of Remark 1 too. The paper factors that matrix anew for each decision;
conditioning one inverse on each decision in turn gives the same decisions at 1 / 2M of the cost.
The lanes run along the matrix's rows, since each block picks its own order.
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cu_receiver.detection.decisions import Decisions, Noise
from cu_receiver.detection.signatures import Signatures, hold_gains, signatures_for
from cu_receiver.detection.strips import (
    STRIP,
    invert_negated,
    least_column,
    row_of,
    set_row,
    times,
    unit_row,
    write_scaled_gram,
)
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import LANES, aligned_zeros, load, pair, store, unsigned, whole_lanes
from cu_receiver.jit.stack import floats
from cu_receiver.model.grid import MARGIN
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats

_DECIDED = np.float32(2.0**100)  # as a variance, it keeps a symbol from being chosen
_MAX_SNR = 1e6  # with less noise than this, rounding in float32 would ruin the inverse
_ONE = np.float32(1)


class _Block(NamedTuple):
    """All in strips, with a column for each unknown."""

    channel: Floats
    """H's real rows, then its imaginary ones, for a noise of unit variance."""
    matrix: Floats
    """-(H^T H + I)^-1, with its rows and columns over `scale`."""
    columns: Floats
    """The covariance with each symbol decided so far, at the time of its decision."""
    scale: Floats
    mean: Floats
    variance: Floats


class _Unknowns(NamedTuple):
    """An entry for each. They are at unit power, and each rail has `width` of them."""

    width: int
    half_step: Floats
    outer: Floats
    """Where the boundaries to the outer levels lie, or 0 with two levels."""
    level: Floats
    margin: Floats
    """How far its mean lay beyond the nearest boundary when it was decided."""
    variance: Floats


def detect_blocks(
    ofdm: Ofdm, response: Response, decisions: Decisions, noise: Noise, cancelling: bool,
    uav: int | None = None,
) -> Floats:  # fmt: skip
    """Replace `decisions.soft`, and return each emitter's mean SDNR in each block, eq. (16).

    Without `cancelling` this is WL-MMSE alone. Tentative decisions serve only to take the other
    blocks' tails out of the FFT window; in the paper's model there are none.
    """
    sdnr, tables = np.zeros_like(decisions.active), signatures_for(ofdm, response)
    first_row = window_row(ofdm, response, uav)
    noise = noise._replace(floor=max(noise.floor, float(_tap_powers(response).sum()) / _MAX_SNR))
    carriers = _carriers(ofdm.size, ofdm.prefix) * np.pad(ofdm.used, (0, -ofdm.size % LANES))
    count = 2 * whole_lanes(len(decisions.symbols) * whole_lanes(ofdm.size) // 2)
    channel = aligned_zeros(count // STRIP, 2 * ofdm.size, STRIP)
    matrix, columns = aligned_zeros(2, count // STRIP, count, STRIP)
    _detect(
        ofdm, response, tables, carriers, first_row, noise, cancelling, decisions, channel, matrix,
        columns, sdnr,
    )  # fmt: skip
    return sdnr


def window_row(ofdm: Ofdm, response: Response, uav: int | None = None) -> int:
    """Where the FFT window starts: so that the prefix covers each emitter, the UAV above all."""
    power = _tap_powers(response)
    for emitter, (start, stop) in enumerate(pairwise(response.first_tap)):
        power[start:stop] *= (2 if emitter == uav else 1) / (power[start:stop].sum() or 1)
    by_row = np.bincount(response.rows, power, minlength=1)
    return int(np.convolve(by_row, np.ones(ofdm.prefix + 1)).argmax())


def _tap_powers(response: Response) -> Array:
    means = response.gains[MARGIN // LANES : -MARGIN // LANES, :, :, 0][:, response.slots[:-1, 0]]
    return np.asarray(np.square(means, dtype=float).sum(axis=2).mean(axis=0))


@cache
def _carriers(size: int, prefix: int) -> Floats:
    phase = 2 * np.pi * np.outer(np.arange(-prefix, size), np.arange(whole_lanes(size))) / size
    return np.array([np.cos(phase), np.sin(phase)] / np.sqrt(size), np.float32)


@subroutine
def _build_channel(
    ofdm: Ofdm, response: Response, tables: Signatures, carriers: Floats, first_row: int,
    column: int, unit: float, decisions: Decisions, channel: Floats,
) -> None:  # fmt: skip
    """`carriers` is planar, (2, P, lanes): each sample of each subcarrier's block."""
    (period, width) = carriers.shape[1:]
    first_rail = decisions.rails.first
    first_tap = response.first_tap
    for emitter in range(len(decisions.active)):
        gains = tables.gains[hold_gains(ofdm, response, tables, emitter, column)]
        rails = first_rail[emitter + 1] - first_rail[emitter]
        scale = np.float32(unit * decisions.active[emitter, column] / np.sqrt(rails))
        for lane in range(0, width, LANES):
            at = first_rail[emitter] * width + lane
            last = at + width * (rails - 1)
            in_phase, quadrature = channel[at // STRIP], channel[last // STRIP]
            for sample in range(ofdm.size):
                row, arrived = unsigned(first_row + sample), pair(0, 0)
                for tap in range(unsigned(first_tap[emitter]), unsigned(first_tap[emitter + 1])):
                    sent = unsigned(first_row + sample - response.rows[tap])
                    if sent < unsigned(period):
                        gain = pair(gains[0, tap, row], gains[1, tap, row])
                        arrived += gain * load(carriers, (sent, lane))
                arrived *= scale
                store(in_phase, (sample, at % STRIP), arrived.real)
                store(in_phase, (ofdm.size + sample, at % STRIP), arrived.imag)
                if rails == 2:
                    store(quadrature, (sample, last % STRIP), 0 - arrived.imag)
                    store(quadrature, (ofdm.size + sample, last % STRIP), arrived.real)


@subroutine
def _start(
    used: Floats, decisions: Decisions, column: int, unknowns: _Unknowns, block: _Block
) -> int:
    """The tentative means and the error variances. Returns how many symbols were sent."""
    rails, sent = decisions.rails, 0
    for strip in range(len(block.mean)):
        set_row(block.mean, strip, pair(0, 0))
        set_row(block.variance, strip, pair(_DECIDED, _DECIDED))
    for rail in range(len(rails.emitter)):
        to_unit_power = unknowns.half_step[rail * unknowns.width] / rails.half_step[rail]
        on, symbols = decisions.active[rails.emitter[rail], column], decisions.symbols[rail]
        for carrier in range(len(used)):
            i = unsigned(rail * unknowns.width + carrier)
            at = (i // unsigned(STRIP), i % unsigned(STRIP))
            block.mean[at] = to_unit_power * symbols[unsigned(carrier), unsigned(column)]
            if on and used[unsigned(carrier)]:
                block.variance[at] = (
                    -block.matrix[at[0], i, at[1]] * block.scale[at] * block.scale[at]
                )
                sent += 1
    return sent


@subroutine
def _pre_detect(block: _Block, residual: Floats, place: Array, column: int, unit: float) -> None:
    """Eq. (13), as a correction of the tentative means. `place` is the FFT window's."""
    strips, size = len(block.matrix), block.channel.shape[1] // 2
    pull = floats((strips, STRIP))
    for strip in range(strips):
        real = imag = pair(0, 0)
        for sample in range(size):
            row, at = unsigned(place[sample, 0]), unsigned(column + place[sample, 1])
            real += residual[0, row, at] * row_of(block.channel[strip], sample)
            imag += residual[1, row, at] * row_of(block.channel[strip], size + sample)
        prior = times(row_of(block.scale, strip), row_of(block.mean, strip))
        set_row(pull, strip, unit * (real + imag) - prior)
    for strip in range(strips):
        step = pair(0, 0)
        for other in range(strips):
            for lane in range(STRIP):
                step += pull[other, lane] * row_of(block.matrix[strip], other * STRIP + lane)
        set_row(
            block.mean, strip, row_of(block.mean, strip) - times(row_of(block.scale, strip), step)
        )


@subroutine
def _condition(
    best: int, step: int, surprise: float, pivots: Floats, shares: Floats, block: _Block
) -> None:
    """Cancellation, eq. (19): what deciding `best` says of the other symbols."""
    own, lane = unsigned(best // STRIP), unsigned(best % STRIP)
    for earlier in range(unsigned(step)):
        shares[earlier] = block.columns[own, earlier, lane] * pivots[earlier]
    shares[unsigned(step)] = 0
    for strip in range(len(block.matrix)):
        columns, odd = block.columns[strip], pair(0, 0)
        covariance = times(row_of(block.scale, strip), row_of(block.matrix[strip], best))
        covariance *= -block.scale[own, lane]
        for earlier in range(0, step, 2):  # two sums, so that neither waits for the other
            covariance -= shares[unsigned(earlier)] * row_of(columns, earlier)
            odd += shares[unsigned(earlier + 1)] * row_of(columns, earlier + 1)
        covariance -= odd
        set_row(columns, step, covariance)
        set_row(block.mean, strip, row_of(block.mean, strip) + surprise * covariance)
        variance = row_of(block.variance, strip) - pivots[unsigned(step)] * times(
            covariance, covariance
        )
        set_row(block.variance, strip, variance + _DECIDED * unit_row(strip, best))


@subroutine
def _decide_in_turn(sent: int, cancelling: bool, block: _Block, unknowns: _Unknowns) -> None:
    """Post-sorting, eq. (18): each time, the undecided symbol of least error variance."""
    pivots, shares = floats(sent), floats(sent + 1)
    for step in range(sent):
        best = least_column(block.variance)
        i, at = unsigned(best), (unsigned(best // STRIP), unsigned(best % STRIP))
        # Rounding must not take a variance below what a symbol has with all the others known.
        variance, mean = max(block.variance[at], block.scale[at] * block.scale[at]), block.mean[at]
        is_outer = abs(mean) > unknowns.half_step[i] * (_ONE - variance)
        boundary = np.copysign(unknowns.outer[i], mean) * np.float32(is_outer)
        margin = mean - boundary * (_ONE - variance)
        level = boundary + np.copysign(unknowns.half_step[i], margin)
        unknowns.level[i], unknowns.margin[i], unknowns.variance[i] = level, margin, variance
        pivots[unsigned(step)] = _ONE / variance
        if cancelling:
            _condition(best, step, (level - mean) * (_ONE / variance), pivots, shares, block)
        else:
            block.variance[at] = _DECIDED


@subroutine
def _finish(
    used: Floats, profile: Floats, column: int, unknowns: _Unknowns, decisions: Decisions,
    sdnr: Floats,
) -> None:  # fmt: skip
    rails = decisions.rails
    for rail in range(len(rails.emitter)):
        emitter, half_step = rails.emitter[rail], unknowns.half_step[rail * unknowns.width]
        on, to_rail = decisions.active[emitter, column], rails.half_step[rail] / half_step
        ratios, count = 0.0, 0
        for carrier in range(len(used)):
            i = unsigned(rail * unknowns.width + carrier)
            at = (unsigned(rail), unsigned(carrier), unsigned(column))
            variance = unknowns.variance[i]
            if not (on and used[at[1]]):
                decisions.soft[at] = 0
                continue
            weight = (half_step + half_step) / (variance * profile[at[0], at[1]])
            decisions.soft[at] = weight * unknowns.margin[i]
            decisions.symbols[at] = to_rail * unknowns.level[i]
            if rails.levels[rail] > 2:
                decisions.precision[at] = weight * half_step * (_ONE - variance)
            ratios, count = ratios + (_ONE / variance - _ONE), count + 1
        count *= rails.first[emitter + 1] - rails.first[emitter]
        sdnr[emitter, column] += ratios / max(1, count)


@lean_kernel
def _detect(
    ofdm: Ofdm, response: Response, tables: Signatures, carriers: Floats, first_row: int,
    noise: Noise, cancelling: bool, decisions: Decisions, channel: Floats, matrix: Floats,
    columns: Floats, sdnr: Floats,
) -> None:  # fmt: skip
    # This tells the compiler the strides, which it then builds into each address.
    assert channel.shape[2] == matrix.shape[2] == columns.shape[2] == STRIP
    rails, width, (strips, count, _) = decisions.rails, carriers.shape[2], matrix.shape
    vectors, entries = floats((3, strips, STRIP)), floats((5, count))
    block = _Block(channel, matrix, columns, vectors[0], vectors[1], vectors[2])
    unknowns = _Unknowns(width, entries[0], entries[1], entries[2], entries[3], entries[4])
    for i in range(len(rails.emitter) * width):
        rail, emitter = i // width, rails.emitter[i // width]
        half_step = rails.half_step[rail] * np.sqrt(rails.first[emitter + 1] - rails.first[emitter])
        unknowns.half_step[i] = half_step
        unknowns.outer[i] = 2 * half_step * (rails.levels[rail] > 2)
    unit = (noise.floor / 2) ** -0.5
    for column in range(MARGIN, sdnr.shape[1] - MARGIN):
        _build_channel(
            ofdm, response, tables, carriers, first_row, column, unit, decisions, channel
        )
        write_scaled_gram(channel, block.scale, matrix)
        invert_negated(matrix, block.scale)
        sent = _start(ofdm.used, decisions, column, unknowns, block)
        _pre_detect(block, decisions.residual, response.place[first_row:], column, unit)
        _decide_in_turn(sent, cancelling, block, unknowns)
        _finish(ofdm.used, noise.profile, column, unknowns, decisions, sdnr)
