"""An exact search among the doubtful symbols, after soft cancellation has settled the rest.

Around each doubtful symbol, its least reliable neighbours in time and frequency form a group.
Every combination of the group's signs is scored on all samples, prefix included, which gives
maximum-likelihood decisions and max-log soft values for it.
"""

from typing import NamedTuple

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.cancellation import Decisions, mean_symbol
from cu_receiver.detection.grid import MARGIN, in_time_order
from cu_receiver.detection.response import EMITTERS, Ofdm, Response
from cu_receiver.detection.signatures import Waves, waves_for, write_signature
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.lanes import (
    LANES,
    absolute,
    aligned_zeros,
    dot,
    get,
    larger,
    least,
    load,
    put,
    smaller,
    splat,
    store,
    total,
)

_GROUP = 10
_REACH_CARRIERS = 3
# Soft values under this are searched. Cancellation's mistakes are overconfident, so it is high.
_DOUBT, _BEYOND_DOUBT = 20.0, 100.0
# A flip changes what its neighbours should be, so its surroundings are searched again.
_SWEEPS = 3
_STUCK = 1.5  # times the noise power
_STUCK_REACH = 3.0  # times the least soft value in such a block
_HARD = 6.0  # the soft value from which a symbol's mean is exactly 1
_LANE_BITS = 4  # the first four symbols of a group are enumerated across the lanes
_BITS = (np.arange(LANES) >> np.arange(_LANE_BITS)[:, None] & 1).astype(np.float32)
_SETTLED = 2.0**100


class _Group(NamedTuple):
    members: Array
    """Each member's emitter, subcarrier and column."""
    ranks: Floats
    signatures: Floats
    gram: Floats
    means: Floats
    signs: Floats
    flip_costs: Floats
    soft: Floats
    costs: Floats
    """The cost of each combination of flips, sixteen to a row."""
    lane_bits: Floats
    seeds: Floats


def search_doubtful(
    ofdm: Ofdm, response: Response, decisions: Decisions, noise_power: float
) -> None:
    """Improve `decisions.soft` and `decisions.symbols`. The residual grid is left as it was."""
    waves, period = waves_for(ofdm, response), ofdm.size + ofdm.prefix
    members = np.zeros((_GROUP, 3), np.int64)
    ranks, (means, signs, flip_costs, soft) = np.zeros(_GROUP, np.float32), aligned_zeros(4, LANES)
    signatures = aligned_zeros(2, _GROUP, waves.span + 2 * period + LANES)
    gram, costs = aligned_zeros(LANES, LANES), aligned_zeros(2 ** (_GROUP - _LANE_BITS), LANES)
    seeds = aligned_zeros(ofdm.size + 1, LANES)
    group = _Group(
        members, ranks, signatures, gram, means, signs, flip_costs, soft, costs, _BITS, seeds
    )
    residual = in_time_order(decisions.residual)
    pending = np.ones(decisions.soft.shape[2], np.int8)
    _search(ofdm, response, waves, noise_power, decisions, residual, pending, group)


@subroutine
def _sureness(ofdm: Ofdm, decisions: Decisions, emitter: int, carrier: int, column: int) -> float:
    if ofdm.used[carrier] and decisions.present[emitter, column]:
        return float(abs(decisions.soft[emitter, carrier, column]))
    return _SETTLED


@subroutine
def _gather(
    ofdm: Ofdm, offset: int, decisions: Decisions, cell: int, column: int, group: _Group
) -> int:
    """Fill the group with the least reliable symbols near a seed, and return how many.

    A *cell* is a subcarrier of the first emitter, and the one of the second that it meets.
    """
    members, ranks, wrap, count = group.members, group.ranks, ofdm.size - 1, 0
    limit = group.seeds[ofdm.size, column % LANES]
    for near in range(column - 1, column + 2):
        for step in range(-_REACH_CARRIERS, _REACH_CARRIERS + 1):
            distance = abs(step) + 2 * abs(near - column)
            for emitter in range(EMITTERS):
                carrier = (cell + step - emitter * offset) & wrap
                sureness = _sureness(ofdm, decisions, emitter, carrier, near)
                rank = (sureness + _DOUBT / 2) * distance
                if sureness >= (limit if distance else _SETTLED):
                    continue
                if count == len(ranks) and rank >= ranks[-1]:
                    continue
                count = min(count + 1, len(ranks))
                slot = count - 1
                while slot and ranks[slot - 1] > rank:
                    _move(group, slot - 1, slot)
                    slot -= 1
                ranks[slot] = rank
                members[slot, 0], members[slot, 1], members[slot, 2] = emitter, carrier, near
    # A symbol whose partner is outside the group and still soft would be judged against a fiction.
    for i in range(count):
        emitter, near = 1 - members[i, 0], members[i, 2]
        carrier = (members[i, 1] + (1 - 2 * emitter) * offset) & wrap
        whole = _sureness(ofdm, decisions, emitter, carrier, near) >= _HARD
        for j in range(count):
            whole |= members[j, 0] == emitter and members[j, 1] == carrier and members[j, 2] == near
        ranks[i] = whole
    kept = 0
    for i in range(count):
        if ranks[i]:
            _move(group, i, kept)
            kept += 1
    return kept


@subroutine
def _move(group: _Group, source: int, target: int) -> None:
    group.ranks[target] = group.ranks[source]
    for field in range(3):
        group.members[target, field] = group.members[source, field]


@subroutine
def _flip_costs(
    response: Response, waves: Waves, period: int, residual: Floats, count: int, group: _Group
) -> None:
    """The cost of flips b is b . flip_costs + the sum over i > j of b_i b_j gram[i, j]."""
    members, signatures, gram, signs = group.members, group.signatures, group.gram, group.signs
    for i in range(count):
        start = members[i, 2] * period + response.origin
        matched = splat(0)
        for row in range(0, waves.span, LANES):
            matched += dot(load(signatures, (i, row)), load(residual, (start + row,)))
        group.flip_costs[i] = total(matched)
        for j in range(i + 1):
            late, early = (i, j) if members[i, 2] >= members[j, 2] else (j, i)
            lead = (members[late, 2] - members[early, 2]) * period
            product = splat(0)
            for row in range(0, waves.span - lead, LANES):
                product += dot(load(signatures, (late, row)), load(signatures, (early, row + lead)))
            gram[i, j] = gram[j, i] = total(product)
    for i in range(count):
        matched = group.flip_costs[i]
        for j in range(count):
            matched += gram[i, j] * (group.means[j] - signs[j])
        group.flip_costs[i] = 4 * (signs[i] * matched + gram[i, i])
        for j in range(count):
            gram[i, j] *= 8 * signs[i] * signs[j]
    for i in range(count, _LANE_BITS):
        group.flip_costs[i] = _SETTLED


@subroutine
def _score_all(count: int, group: _Group) -> None:
    """Each further symbol doubles the table: the rows that flip it follow the rows that do not."""
    costs, gram, bits = group.costs, group.gram, group.lane_bits
    store(costs, (0, 0), splat(0))
    for i in range(max(count, _LANE_BITS)):
        extra = splat(group.flip_costs[i])
        for j in range(min(i, _LANE_BITS)):
            extra += gram[i, j] * load(bits, (j, 0))
        if i < _LANE_BITS:
            store(costs, (0, 0), load(costs, (0, 0)) + extra * load(bits, (i, 0)))
            continue
        half = 1 << (i - _LANE_BITS)
        store(costs, (half, 0), extra)
        for j in range(_LANE_BITS, i):
            done = 1 << (j - _LANE_BITS)
            for row in range(half, half + done):
                store(costs, (row + done, 0), load(costs, (row, 0)) + gram[i, j])
        for row in range(half):
            store(costs, (half + row, 0), load(costs, (half + row, 0)) + load(costs, (row, 0)))


@subroutine
def _margins(count: int, group: _Group) -> float:
    """Each symbol's best cost flipped less its best cost kept. Returns the best cost of all."""
    costs = group.costs
    for i in range(count - 1, _LANE_BITS - 1, -1):
        half = 1 << (i - _LANE_BITS)
        kept = flipped = splat(_SETTLED)
        for row in range(half):
            low, high = load(costs, (row, 0)), load(costs, (half + row, 0))
            kept, flipped = smaller(kept, low), smaller(flipped, high)
            store(costs, (row, 0), smaller(low, high))
        group.soft[i] = least(flipped) - least(kept)
    best = load(costs, (0, 0))
    for i in range(_LANE_BITS):
        bar = (load(group.lane_bits, (i, 0)) - 0.5) * _SETTLED
        group.soft[i] = least(larger(best, 0 - bar)) - least(larger(best, bar))
    return float(least(best))


@subroutine
def _resolve(
    response: Response, waves: Waves, period: int, noise_power: float, decisions: Decisions,
    residual: Floats, count: int, group: _Group,
) -> bool:  # fmt: skip
    """Decide the group, and return whether a symbol changed sign."""
    members, signatures = group.members, group.signatures
    for i in range(count):
        emitter, carrier, column = members[i, 0], members[i, 1], members[i, 2]
        write_signature(response, waves, emitter, carrier, column, 0, waves.span, signatures, i, 0)
        group.means[i] = decisions.symbols[emitter, carrier, column]
        group.signs[i] = 1 if group.means[i] >= 0 else -1
    _flip_costs(response, waves, period, residual, count, group)
    _score_all(count, group)
    flipped = _margins(count, group) < 0
    start, energy = members[0, 2] * period + response.origin, splat(0)
    for row in range(start, start + waves.span, LANES):
        sample = load(residual, (row,))
        energy += dot(sample, sample)
    variance = max(noise_power, 0.5 * total(energy) / waves.span)
    soft = load(group.soft, (0,)) * load(group.signs, (0,)) / variance
    store(group.soft, (0,), soft)
    store(group.means, (0,), mean_symbol(soft) - load(group.means, (0,)))
    for i in range(count):
        at, step = (members[i, 0], members[i, 1], members[i, 2]), group.means[i]
        decisions.soft[at] = group.soft[i]
        decisions.symbols[at] += step
        start = members[i, 2] * period + response.origin
        for row in range(0, waves.span, LANES):
            here = (start + row,)
            store(residual, here, load(residual, here) - step * load(signatures, (i, row)))
    return flipped


@subroutine
def _mark_seeds(
    ofdm: Ofdm, response: Response, noise_power: float, decisions: Decisions, tile: int,
    seeds: Floats,
) -> None:  # fmt: skip
    """For each cell of a tile, a number that is negative if it should be searched.

    The last row is the soft value from which a neighbour is left out of the search.
    """
    least_sure = splat(_SETTLED)
    for cell in range(ofdm.size):
        weakest = splat(_SETTLED)
        for emitter in range(EMITTERS):
            carrier = (cell - emitter * response.offset) & (ofdm.size - 1)
            sent = ofdm.used[carrier] * load(decisions.present, (emitter, tile))
            sureness = absolute(load(decisions.soft, (emitter, carrier, tile)))
            weakest = smaller(weakest, larger(sureness, (0.5 - sent) * _SETTLED))
        put(seeds, cell, weakest)
        least_sure = smaller(least_sure, weakest)
    energy, place = splat(0), response.place
    for row in range(len(place)):
        sample = load(decisions.residual, (place[row, 0], tile + place[row, 1]))
        energy += dot(sample, sample)
    # A block that cancellation left well above the noise is stuck on wrong symbols, however sure.
    stuck = larger(0, smaller(1, energy / (len(place) * noise_power) - _STUCK))
    limit = larger(_DOUBT, stuck * smaller(_STUCK_REACH * least_sure, _SETTLED / 4))
    for cell in range(ofdm.size):
        put(seeds, cell, get(seeds, cell) - limit)
    put(seeds, ofdm.size, larger(_BEYOND_DOUBT, stuck * _SETTLED))


@lean_kernel
def _search(
    ofdm: Ofdm, response: Response, waves: Waves, noise_power: float, decisions: Decisions,
    residual: Floats, pending: Array, group: _Group,
) -> None:  # fmt: skip
    """`pending` holds, for each column, the last sweep that must visit it."""
    period, seeds = ofdm.size + ofdm.prefix, group.seeds
    for sweep in range(1, _SWEEPS + 1):
        for tile in range(MARGIN, len(pending) - MARGIN, LANES):
            due = 0
            for column in range(tile, tile + LANES):
                due = max(due, pending[column])
            if due < sweep:
                continue
            _mark_seeds(ofdm, response, noise_power, decisions, tile, seeds)
            for cell in range(ofdm.size):
                for column in range(tile, tile + LANES * (least(get(seeds, cell)) < 0)):
                    if seeds[cell, column - tile] >= 0 or pending[column] < sweep:
                        continue
                    count = _gather(ofdm, response.offset, decisions, cell, column, group)
                    if _resolve(
                        response, waves, period, noise_power, decisions, residual, count, group
                    ):
                        for near in range(column - 1, column + 2):
                            pending[near] = sweep + 1
                    for i in range(count):  # those next to the seed need no search of their own
                        near = group.members[i, 1] + group.members[i, 0] * response.offset
                        if group.members[i, 2] == column and (near - cell) & (ofdm.size - 1) == 1:
                            seeds[(cell + 1) & (ofdm.size - 1), column - tile] = 0
