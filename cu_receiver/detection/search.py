"""An exact search among the doubtful symbols, after soft cancellation has settled the rest.

Around each doubtful symbol, its least reliable neighbours in time and frequency form a group, which
is then decided as a whole.
"""

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.cancellation import Decisions
from cu_receiver.detection.grid import MARGIN, in_time_order
from cu_receiver.detection.group import NEVER, Group, empty_group, resolve
from cu_receiver.detection.response import EMITTERS, Ofdm, Response
from cu_receiver.detection.signatures import Waves, waves_for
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
)

_REACH_CARRIERS = 3
# Soft values under this are searched. Cancellation's mistakes are overconfident, so it is high.
_DOUBT = 20.0
_BEYOND_DOUBT = 100.0  # a neighbour this sure is left out of the group
# A flip changes what its neighbours should be, so its surroundings are searched again.
_SWEEPS = 3
_STUCK = 1.5  # times the noise power
_STUCK_REACH = 3.0  # times the least soft value in such a block
_NULL = 0.1  # of the block's mean soft value
_HARD = 6.0  # the soft value from which a symbol's mean is exactly 1


def search_doubtful(
    ofdm: Ofdm, response: Response, decisions: Decisions, noise_power: float
) -> None:
    """Improve `decisions.soft` and `decisions.symbols`. The residual grid is left as it was."""
    waves, seeds = waves_for(ofdm, response), aligned_zeros(ofdm.size + 1, LANES)
    group = empty_group(waves, ofdm.size + ofdm.prefix)
    residual = in_time_order(decisions.residual)
    pending = np.ones(decisions.soft.shape[2], np.int8)
    _search(ofdm, response, waves, noise_power, decisions, residual, pending, seeds, group)


@subroutine
def _sureness(ofdm: Ofdm, decisions: Decisions, emitter: int, carrier: int, column: int) -> float:
    if ofdm.used[carrier] and decisions.present[emitter, column]:
        return float(abs(decisions.soft[emitter, carrier, column]))
    return NEVER


@subroutine
def _gather(
    ofdm: Ofdm, offset: int, decisions: Decisions, cell: int, column: int, limit: float,
    group: Group,
) -> int:  # fmt: skip
    """Fill the group with the least reliable symbols near a seed, and return how many.

    A *cell* is a subcarrier of the first emitter, and the one of the second that it meets.
    """
    members, ranks, wrap, count = group.members, group.ranks, ofdm.size - 1, 0
    for near in range(column - 1, column + 2):
        for step in range(-_REACH_CARRIERS, _REACH_CARRIERS + 1):
            distance = abs(step) + 2 * abs(near - column)
            for emitter in range(EMITTERS):
                carrier = (cell + step - emitter * offset) & wrap
                sureness = _sureness(ofdm, decisions, emitter, carrier, near)
                rank = (sureness + _DOUBT / 2) * distance
                if sureness >= (limit if distance else NEVER):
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
    return count


@subroutine
def _gather_run(
    ofdm: Ofdm, offset: int, decisions: Decisions, cell: int, column: int, group: Group
) -> int:
    """Fill the group with a seed's subcarrier in the next blocks, if it lies in a null.

    There a symbol shows only at its block's edges, together with the next one. So errors come in
    runs, which look sure in the middle and can only be flipped whole.
    """
    members, soft, met = group.members, decisions.soft, (cell - offset) & (ofdm.size - 1)
    second = _sureness(ofdm, decisions, 1, met, column) < _sureness(
        ofdm, decisions, 0, cell, column
    )
    emitter, carrier = (1, met) if second else (0, cell)
    usual = 0.0
    for other in range(ofdm.size):
        usual += abs(soft[emitter, other, column]) / ofdm.size
    beside = max(abs(soft[emitter, carrier, column - 1]), abs(soft[emitter, carrier, column + 1]))
    if beside > _NULL * usual:
        return 0
    count = 0
    for near in range(column - 1, column - 1 + len(members)):
        if decisions.present[emitter, near]:
            members[count, 0], members[count, 1], members[count, 2] = emitter, carrier, near
            count += 1
    return count


@subroutine
def _drop_halves(ofdm: Ofdm, offset: int, decisions: Decisions, count: int, group: Group) -> int:
    """A symbol whose partner is outside the group and still soft would be judged by a fiction."""
    members, ranks, wrap = group.members, group.ranks, ofdm.size - 1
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
def _move(group: Group, source: int, target: int) -> None:
    group.ranks[target] = group.ranks[source]
    for field in range(3):
        group.members[target, field] = group.members[source, field]


@subroutine
def _mark_seeds(
    ofdm: Ofdm, response: Response, noise_power: float, decisions: Decisions, tile: int,
    seeds: Floats,
) -> None:  # fmt: skip
    """For each cell of a tile, a number that is negative if it should be searched.

    The last row is the soft value from which a neighbour is left out of the search.
    """
    least_sure = splat(NEVER)
    for cell in range(ofdm.size):
        weakest = splat(NEVER)
        for emitter in range(EMITTERS):
            carrier = (cell - emitter * response.offset) & (ofdm.size - 1)
            sent = ofdm.used[carrier] * load(decisions.present, (emitter, tile))
            sureness = absolute(load(decisions.soft, (emitter, carrier, tile)))
            weakest = smaller(weakest, larger(sureness, (0.5 - sent) * NEVER))
        put(seeds, cell, weakest)
        least_sure = smaller(least_sure, weakest)
    energy, place = splat(0), response.place
    for row in range(len(place)):
        sample = load(decisions.residual, (place[row, 0], tile + place[row, 1]))
        energy += dot(sample, sample)
    # A block that cancellation left well above the noise is stuck on wrong symbols, however sure.
    stuck = larger(0, smaller(1, energy / (len(place) * noise_power) - _STUCK))
    limit = larger(_DOUBT, stuck * smaller(_STUCK_REACH * least_sure, NEVER / 4))
    for cell in range(ofdm.size):
        put(seeds, cell, get(seeds, cell) - limit)
    put(seeds, ofdm.size, larger(_BEYOND_DOUBT, stuck * NEVER))


@subroutine
def _search_tile(
    ofdm: Ofdm, response: Response, waves: Waves, noise_power: float, decisions: Decisions,
    residual: Floats, pending: Array, seeds: Floats, group: Group, tile: int, sweep: int,
) -> None:  # fmt: skip
    period, offset, members = ofdm.size + ofdm.prefix, response.offset, group.members
    for cell in range(ofdm.size):
        if least(get(seeds, cell)) >= 0:
            continue
        for lane in range(LANES):
            column, above = tile + lane, (cell + 1) & (ofdm.size - 1)
            if seeds[cell, lane] >= 0 or pending[column] < sweep:
                continue
            for along_time in range(2):
                if along_time:
                    count = _gather_run(ofdm, offset, decisions, cell, column, group)
                else:
                    count = _gather(ofdm, offset, decisions, cell, column, seeds[-1, lane], group)
                count = _drop_halves(ofdm, offset, decisions, count, group)
                if not count:
                    continue
                if resolve(response, waves, period, noise_power, decisions, residual, count, group):
                    pending[column - 1] = pending[column] = pending[column + 1] = sweep + 1
                for i in range(count):  # the next cell needs no group of its own if it was in this
                    member_cell = (members[i, 1] + members[i, 0] * offset) & (ofdm.size - 1)
                    if members[i, 2] == column and member_cell == above:
                        seeds[above, lane] = 0


@lean_kernel
def _search(
    ofdm: Ofdm, response: Response, waves: Waves, noise_power: float, decisions: Decisions,
    residual: Floats, pending: Array, seeds: Floats, group: Group,
) -> None:  # fmt: skip
    """`pending` holds, for each column, the last sweep that must visit it."""
    for sweep in range(1, _SWEEPS + 1):
        for tile in range(MARGIN, len(pending) - MARGIN, LANES):
            due = 0
            for column in range(tile, tile + LANES):
                due = max(due, pending[column])
            if due >= sweep:
                _mark_seeds(ofdm, response, noise_power, decisions, tile, seeds)
                _search_tile(
                    ofdm, response, waves, noise_power, decisions, residual, pending, seeds, group,
                    tile, sweep,
                )  # fmt: skip
