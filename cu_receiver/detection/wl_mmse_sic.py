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
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    find,
    least,
    load,
    pair,
    smaller,
    splat,
    store,
    whole_lanes,
)
from cu_receiver.model.grid import MARGIN
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats

_DECIDED = 2.0**100
_MAX_SNR = 1e6  # with less noise than this, rounding in float32 would ruin the inverse
# Rows of `_Block.vectors`.
_MEAN, _VARIANCE, _SCALE, _PIVOT, _PULL = range(5)


class _Block(NamedTuple):
    carriers: Floats
    """Planar, (2, P, lanes): each sample of each subcarrier's block."""
    channel: Floats
    """H's real rows, then its imaginary ones; a column for each symbol.

    It is multiplied by `unit`, which makes the noise's variance 1 whatever the input's level.
    """
    matrix: Floats
    columns: Floats
    """The covariance with each symbol decided so far, at the time of its decision."""
    pivots: Floats
    shares: Floats
    vectors: Floats


def detect_blocks(
    ofdm: Ofdm, response: Response, decisions: Decisions, noise: Noise, cancelling: bool,
    uav: int | None = None,
) -> Floats:  # fmt: skip
    """Replace `decisions.soft`, and return each emitter's mean SDNR in each block, eq. (16).

    Without `cancelling` this is WL-MMSE alone. Tentative decisions serve only to take the other
    blocks' tails out of the FFT window; in the paper's model there are none.
    """
    count = 2 * whole_lanes(len(decisions.symbols) * whole_lanes(ofdm.size) // 2)
    block = _Block(
        _carriers(ofdm.size, ofdm.prefix) * np.pad(ofdm.used, (0, -ofdm.size % LANES)),
        aligned_zeros(2 * ofdm.size, count),
        aligned_zeros(count, count),
        aligned_zeros(count, count),
        np.zeros(count, np.float32),
        np.zeros(count, np.float32),
        aligned_zeros(5, count),
    )
    sdnr, tables = np.zeros_like(decisions.active), signatures_for(ofdm, response)
    first_row = window_row(ofdm, response, uav)
    noise = noise._replace(floor=max(noise.floor, float(_tap_powers(response).sum()) / _MAX_SNR))
    _detect(ofdm, response, tables, first_row, noise, cancelling, decisions, block, sdnr)
    return sdnr


def window_row(ofdm: Ofdm, response: Response, uav: int | None = None) -> int:
    """Where the FFT window starts: so that the prefix covers each emitter, the UAV above all."""
    power = _tap_powers(response)
    for emitter, (start, stop) in enumerate(pairwise(response.first_tap)):
        power[start:stop] *= (2 if emitter == uav else 1) / (power[start:stop].sum() or 1)
    by_row = np.bincount(response.rows, power, minlength=1)
    return int(np.convolve(by_row, np.ones(ofdm.prefix + 1)).argmax())


def _tap_powers(response: Response) -> Array:
    means = response.gains[MARGIN // LANES : -MARGIN // LANES, :, :, 0][:, response.slots[:, 0]]
    return np.asarray(np.square(means, dtype=float).sum(axis=2).mean(axis=0))


@cache
def _carriers(size: int, prefix: int) -> Floats:
    phase = 2 * np.pi * np.outer(np.arange(-prefix, size), np.arange(whole_lanes(size))) / size
    return np.array([np.cos(phase), np.sin(phase)] / np.sqrt(size), np.float32)


@subroutine
def _build_channel(
    ofdm: Ofdm, response: Response, tables: Signatures, first_row: int, column: int, unit: float,
    decisions: Decisions, block: _Block,
) -> None:  # fmt: skip
    (period, width), first_rail = block.carriers.shape[1:], decisions.rails.first
    for emitter in range(len(decisions.active)):
        gains = tables.gains[hold_gains(ofdm, response, tables, emitter, column)]
        rails = first_rail[emitter + 1] - first_rail[emitter]
        scale = unit * decisions.active[emitter, column] / np.sqrt(rails)
        for lane in range(0, width, LANES):
            for sample in range(ofdm.size):
                row, arrived = first_row + sample, pair(0, 0)
                for tap in range(response.first_tap[emitter], response.first_tap[emitter + 1]):
                    if 0 <= row - response.rows[tap] < period:
                        gain = pair(gains[0, tap, row], gains[1, tap, row])
                        arrived += gain * load(block.carriers, (row - response.rows[tap], lane))
                arrived *= scale
                for rail in range(first_rail[emitter], first_rail[emitter + 1]):
                    store(block.channel, (sample, rail * width + lane), arrived.real)
                    store(block.channel, (ofdm.size + sample, rail * width + lane), arrived.imag)
                    arrived *= 1j


@subroutine
def _load_two(matrix: Floats, row: int, lane: int) -> Lanes:
    """Two neighbouring real vectors as the parts of a complex one, for real factors to act on."""
    return pair(load(matrix, (row, lane)), load(matrix, (row, lane + LANES)))


@subroutine
def _store_two(matrix: Floats, row: int, lane: int, both: Lanes) -> None:
    store(matrix, (row, lane), both.real)
    store(matrix, (row, lane + LANES), both.imag)


@subroutine
def _invert(block: _Block) -> None:
    """matrix = (H^T H + I)^-1, by symmetric Gauss-Jordan sweeps."""
    channel, matrix, vectors, count = block.channel, block.matrix, block.vectors, len(block.matrix)
    for i in range(0, count, 4):
        for lane in range(0, count, 2 * LANES):  # eight sums at once keep the multipliers busy
            a = b = c = d = pair(0, 0)  # each holds two real vectors, side by side
            for row in range(len(channel)):
                both = _load_two(channel, row, lane)
                a, b = a + channel[row, i] * both, b + channel[row, i + 1] * both
                c, d = c + channel[row, i + 2] * both, d + channel[row, i + 3] * both
            _store_two(matrix, i, lane, a)
            _store_two(matrix, i + 1, lane, b)
            _store_two(matrix, i + 2, lane, c)
            _store_two(matrix, i + 3, lane, d)
    for i in range(count):
        matrix[i, i] += 1
        vectors[_SCALE, i] = 1 / np.sqrt(matrix[i, i])
    _rescale(block, 1.0)  # a unit diagonal keeps a 30 dB jammer within float32
    for k in range(count):
        pivot = max(matrix[k, k], 0.5 * vectors[_SCALE, k] ** 2)
        matrix[k, k] = pivot - 1  # so that the same update also divides row and column k
        for lane in range(0, count, LANES):
            store(vectors, (_PIVOT, lane), load(matrix, (k, lane)))
        for lane in range(0, count, 2 * LANES):
            share = _load_two(vectors, _PIVOT, lane) * (1 / pivot)
            for i in range(count):
                _store_two(matrix, i, lane, _load_two(matrix, i, lane) - vectors[_PIVOT, i] * share)
        matrix[k, k] = -1 / pivot
    _rescale(block, -1.0)


@subroutine
def _rescale(block: _Block, sign: float) -> None:
    for lane in range(0, len(block.matrix), LANES):
        scale = sign * load(block.vectors, (_SCALE, lane))
        for i in range(len(block.matrix)):
            scaled = load(block.matrix, (i, lane)) * scale * block.vectors[_SCALE, i]
            store(block.matrix, (i, lane), scaled)


@subroutine
def _pre_detect(
    ofdm: Ofdm, response: Response, first_row: int, column: int, unit: float,
    decisions: Decisions, block: _Block,
) -> int:  # fmt: skip
    """Eq. (13), as a correction of the tentative symbols. Returns how many symbols were sent."""
    vectors, count, rails, sent = block.vectors, len(block.matrix), decisions.rails, 0
    for i in range(count):
        vectors[_MEAN, i], vectors[_VARIANCE, i] = 0, _DECIDED
    for rail in range(len(rails.emitter)):
        emitter = rails.emitter[rail]
        to_unit_power = np.sqrt(rails.first[emitter + 1] - rails.first[emitter])
        for carrier in range(ofdm.size):
            i = rail * block.carriers.shape[2] + carrier
            vectors[_MEAN, i] = to_unit_power * decisions.symbols[rail, carrier, column]
            decisions.soft[rail, carrier, column] = 0
            if ofdm.used[carrier] and decisions.active[emitter, column]:
                vectors[_VARIANCE, i] = block.matrix[i, i]
                sent += 1
    for lane in range(0, count, LANES):
        pull = 0 - load(vectors, (_MEAN, lane))
        for sample in range(ofdm.size):
            row, later = (
                response.place[first_row + sample, 0],
                response.place[first_row + sample, 1],
            )
            for plane in range(2):
                signature = load(block.channel, (plane * ofdm.size + sample, lane))
                pull += signature * (unit * decisions.residual[plane, row, column + later])
        store(vectors, (_PULL, lane), pull)
    for lane in range(0, count, LANES):
        mean = load(vectors, (_MEAN, lane))
        for i in range(count):
            mean += vectors[_PULL, i] * load(block.matrix, (i, lane))
        store(vectors, (_MEAN, lane), mean)
    return sent


@subroutine
def _surest(block: _Block) -> int:
    """Post-sorting, eq. (18): the undecided symbol of least error variance."""
    lowest = splat(_DECIDED)
    for lane in range(0, len(block.matrix), LANES):
        lowest = smaller(lowest, load(block.vectors, (_VARIANCE, lane)))
    variance = least(lowest)
    for lane in range(0, len(block.matrix), LANES):
        within: int = find(load(block.vectors, (_VARIANCE, lane)), variance)
        if within < LANES:
            return lane + within
    return 0


@subroutine
def _condition(best: int, step: int, level: float, variance: float, block: _Block) -> None:
    """Cancellation, eq. (19): what deciding `best` says of the other symbols."""
    vectors, columns = block.vectors, block.columns
    surprise = (level - vectors[_MEAN, best]) / variance
    for earlier in range(step):
        block.shares[earlier] = columns[earlier, best] * block.pivots[earlier]
    pivot = block.pivots[step] = 1 / variance
    for lane in range(0, len(block.matrix), 2 * LANES):
        covariance, odd = _load_two(block.matrix, best, lane), pair(0, 0)
        for earlier in range(1, step, 2):  # two sums, so that neither waits for the other
            covariance -= block.shares[earlier - 1] * _load_two(columns, earlier - 1, lane)
            odd += block.shares[earlier] * _load_two(columns, earlier, lane)
        if step & 1:
            odd += block.shares[step - 1] * _load_two(columns, step - 1, lane)
        covariance -= odd
        _store_two(columns, step, lane, covariance)
        _store_two(vectors, _MEAN, lane, _load_two(vectors, _MEAN, lane) + surprise * covariance)
        explained = pair(covariance.real * covariance.real, covariance.imag * covariance.imag)
        _store_two(
            vectors, _VARIANCE, lane, _load_two(vectors, _VARIANCE, lane) - pivot * explained
        )


@lean_kernel
def _detect(
    ofdm: Ofdm, response: Response, tables: Signatures, first_row: int, noise: Noise,
    cancelling: bool, decisions: Decisions, block: _Block, sdnr: Floats,
) -> None:  # fmt: skip
    vectors, rails, unit, used = block.vectors, decisions.rails, (noise.floor / 2) ** -0.5, 0.0
    for carrier in range(ofdm.size):
        used += ofdm.used[carrier]
    for column in range(MARGIN, sdnr.shape[1] - MARGIN):
        _build_channel(ofdm, response, tables, first_row, column, unit, decisions, block)
        _invert(block)
        for step in range(_pre_detect(ofdm, response, first_row, column, unit, decisions, block)):
            best = _surest(block)
            # Rounding must not take a variance below what a symbol has with all the others known.
            variance = max(vectors[_VARIANCE, best], vectors[_SCALE, best] ** 2)
            rail, carrier = divmod(best, block.carriers.shape[2])
            emitter = rails.emitter[rail]
            count = rails.first[emitter + 1] - rails.first[emitter]
            half_step, boundary = rails.half_step[rail] * np.sqrt(count), 0.0
            unbiased = vectors[_MEAN, best] / max(1 - variance, 1e-6)
            if rails.levels[rail] > 2 and abs(unbiased) > half_step:
                boundary = np.copysign(2 * half_step, unbiased)
            beyond = vectors[_MEAN, best] - boundary * (1 - variance)
            level = boundary + np.copysign(half_step, beyond)
            weight = 2 * half_step / (variance * noise.profile[rail, carrier])
            decisions.soft[rail, carrier, column] = weight * beyond
            if rails.levels[rail] > 2:
                decisions.precision[rail, carrier, column] = weight * half_step * (1 - variance)
            decisions.symbols[rail, carrier, column] = level / np.sqrt(count)
            sdnr[emitter, column] += (1 / variance - 1) / (used * count)
            if cancelling:
                _condition(best, step, level, variance, block)
            vectors[_VARIANCE, best] = _DECIDED
