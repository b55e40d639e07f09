"""An exact search among the doubtful symbols, after soft cancellation has settled the rest.

Around each doubtful symbol, its least reliable neighbours in time and frequency form a group, which
is then decided as a whole. A *cell* is a subcarrier of the first emitter, with the subcarriers of
the others that meet it.
"""

from typing import NamedTuple

import numpy as np

from cu_receiver.detection.decisions import Decisions, Noise
from cu_receiver.detection.group import NEVER, Group, empty_group, resolve
from cu_receiver.detection.signatures import Signatures, signatures_for
from cu_receiver.detection.soft_decisions import HARD_LLR
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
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
from cu_receiver.model.grid import MARGIN, prefetch_tile, put_in_time_order
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats

# Smaller ratios are searched. It is high, as cancellation's mistakes are overconfident.
_DOUBTFUL_LLR = 20.0
# Below this SDNR, 24 dB, they are much less so, and a burst of noise looks like a stuck block.
# Searching all that would cost several times as much, and mend about 2 bits in 100,000.
_CLEAR_SDNR = 250.0
_DOUBTFUL_LLR_IN_NOISE = 12.0
# Those limits are for so many subcarriers. In a wider block a search costs more, and soft values go
# by each band's residual, so they are less overconfident. The limits then fall as the cube root.
_NARROW_SUBCARRIERS = 16
_REACH_CARRIERS = 3  # leakage falls as the square of the distance, and is 10 dB down here
_NULL_SHARE = 0.1  # of an emitter's mean LLR; the block's edges alone give about this
_FAR_LOUDER = 25.0  # times a doubtful LLR, in a block whose residual has made the others doubtful
_SWEEPS = 3  # a flip changes what its neighbours should be, so they are searched again
# The search's allowance, in filter taps a sample: about what soft cancellation takes at its worst.
_TAPS_PER_SAMPLE = 100


class _SearchRoom(NamedTuple):
    residual: Floats
    """In time order."""
    copied: Array
    """For each tile, whether `residual` holds it yet. Most are never searched."""
    offsets: Array
    """`Response.offsets` for each rail."""
    pending: Array
    """For each column, the last sweep that must visit it."""
    clear: bool
    """Every emitter is well above the noise."""
    seeds: Floats
    """For each cell of a tile, its least LLR magnitude over the limit for its block."""


def search_doubtful(
    ofdm: Ofdm, response: Response, decisions: Decisions, noise: Noise, least_sdnr: float
) -> None:
    """Improve `decisions.soft` and `decisions.symbols`. The residual grid is left as it was.

    `least_sdnr` is the mean of the weakest emitter.
    """
    signatures = signatures_for(ofdm, response)
    room = _SearchRoom(
        np.empty((2, decisions.residual[0].size), np.float32),
        np.zeros(decisions.soft.shape[2] // LANES, np.bool_),
        response.offsets[decisions.rails.emitter],
        np.ones(decisions.soft.shape[2], np.int8),
        least_sdnr > _CLEAR_SDNR,
        aligned_zeros(ofdm.size, LANES),
    )
    group = empty_group(signatures.span, ofdm.size + ofdm.prefix)
    _search(ofdm, response, signatures, noise, decisions, room, group)


@subroutine
def _magnitude(ofdm: Ofdm, decisions: Decisions, rail: int, carrier: int, column: int) -> float:
    if ofdm.used[carrier] and decisions.active[decisions.rails.emitter[rail], column]:
        return float(abs(decisions.soft[rail, carrier, column]))
    return NEVER


@subroutine
def _gather(
    ofdm: Ofdm, offsets: Array, decisions: Decisions, cell: int, column: int, limit: float,
    group: Group,
) -> int:  # fmt: skip
    """Fill the group with the least reliable symbols near a seed, and return how many."""
    members, ranks, wrap, count = group.members, group.ranks, ofdm.size - 1, 0
    for near in range(column - 1, column + 2):
        for step in range(-_REACH_CARRIERS, _REACH_CARRIERS + 1):
            distance = abs(step) + 2 * abs(near - column)
            for rail in range(len(offsets)):
                carrier = (cell + step - offsets[rail]) & wrap
                magnitude = _magnitude(ofdm, decisions, rail, carrier, near)
                rank = (magnitude + _DOUBTFUL_LLR / 2) * distance
                if magnitude >= (limit if distance else NEVER):
                    continue
                if count == len(ranks) and rank >= ranks[-1]:
                    continue
                count = min(count + 1, len(ranks))
                slot = count - 1
                while slot and ranks[slot - 1] > rank:
                    _move(group, slot - 1, slot)
                    slot -= 1
                ranks[slot] = rank
                members[slot, 0], members[slot, 1], members[slot, 2] = rail, carrier, near
    return count


@subroutine
def _gather_run(
    ofdm: Ofdm, offsets: Array, decisions: Decisions, cell: int, column: int, group: Group
) -> int:
    """Fill the group with a seed's subcarrier in the next blocks, if it lies in a null.

    There a symbol shows only at its block's edges, together with the next one. So errors come in
    runs, which look sure in the middle and can only be flipped whole.
    """
    members, soft, deepest, loudest = group.members, decisions.soft, _NULL_SHARE, 0.0
    rail = carrier = -1 + 0 * cell  # numba must not take these for constants
    own = 0.0
    for other in range(len(offsets)):
        met, usual = (cell - offsets[other]) & (ofdm.size - 1), 0.0
        for each in range(ofdm.size):
            usual += abs(soft[other, each, column]) / ofdm.size
        loudest = max(loudest, usual)
        beside = max(abs(soft[other, met, column - 1]), abs(soft[other, met, column + 1]))
        if beside < deepest * usual and _magnitude(ofdm, decisions, other, met, column) < NEVER:
            rail, carrier, deepest, own = other, met, beside / usual, usual
    count = 0
    for near in range(column - 1, column - 1 + (len(members) if rail >= 0 else 0)):
        if decisions.active[decisions.rails.emitter[rail], near]:
            members[count, 0], members[count, 1], members[count, 2] = rail, carrier, near
            count += 1
    # A wrong run of a far louder emitter is why the others are soft, so it cannot wait for them.
    if own == loudest and len(offsets) > 1 and own > _FAR_LOUDER * _DOUBTFUL_LLR:
        return count
    return _drop_halves(ofdm, offsets, decisions, count, group)


@subroutine
def _drop_halves(ofdm: Ofdm, offsets: Array, decisions: Decisions, count: int, group: Group) -> int:
    """A symbol whose partner in its cell is soft and left out would be judged by a fiction."""
    members, ranks, wrap = group.members, group.ranks, ofdm.size - 1
    for i in range(count):
        cell, near, ranks[i] = members[i, 1] + offsets[members[i, 0]], members[i, 2], 1
        for rail in range(len(offsets)):
            carrier = (cell - offsets[rail]) & wrap
            known = _magnitude(ofdm, decisions, rail, carrier, near) >= HARD_LLR
            for j in range(count):
                known |= (
                    members[j, 0] == rail and members[j, 1] == carrier and members[j, 2] == near
                )
            ranks[i] *= known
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
    ofdm: Ofdm, response: Response, noise: Noise, decisions: Decisions, tile: int, room: _SearchRoom
) -> None:
    seeds, weakest_in_block = room.seeds, splat(NEVER)
    prefetch_tile(decisions.soft, tile)
    prefetch_tile(decisions.residual, tile)
    for cell in range(ofdm.size):
        weakest = splat(NEVER)
        for rail in range(len(room.offsets)):
            carrier = (cell - room.offsets[rail]) & (ofdm.size - 1)
            sent = ofdm.used[carrier] * load(
                decisions.active, (decisions.rails.emitter[rail], tile)
            )
            magnitude = absolute(load(decisions.soft, (rail, carrier, tile)))
            weakest = smaller(weakest, larger(magnitude, (0.5 - sent) * NEVER))
        put(seeds, cell, weakest)
        weakest_in_block = smaller(weakest_in_block, weakest)
    energy, place = splat(0), response.place
    for row in range(len(place)):
        sample = load(decisions.residual, (place[row, 0], tile + place[row, 1]))
        energy += dot(sample, sample)
    # A block that is left well above its neighbours is stuck on wrong symbols, however sure they
    # look. The least of a tile's energies is about three quarters of their mean.
    floor = len(place) * noise.floor
    usual = max(floor, min(least(energy) * (4 / 3), 3 * floor))
    stuck = larger(0, smaller(1, energy / usual - 1.5))
    limit = larger(_DOUBTFUL_LLR, stuck * smaller(3 * weakest_in_block, NEVER / 4))
    scale = 1 / limit if room.clear else splat(1 / _DOUBTFUL_LLR_IN_NOISE)
    for cell in range(ofdm.size):
        put(seeds, cell, get(seeds, cell) * scale)


@subroutine
def _search_tile(
    ofdm: Ofdm, response: Response, signatures: Signatures, noise: Noise, decisions: Decisions,
    room: _SearchRoom, group: Group, tile: int, sweep: int, share: float,
) -> int:  # fmt: skip
    """Search the seeds under this share of their limit. Returns how many symbols that took."""
    members, offsets, seeds, work = group.members, room.offsets, room.seeds, 0
    for lane in range(LANES):
        column = tile + lane
        for cell in range(ofdm.size if room.pending[column] >= sweep else 0):
            if seeds[cell, lane] >= share:
                continue
            above, weakest = (cell + 1) & (ofdm.size - 1), NEVER
            for rail in range(len(offsets)):
                carrier = (cell - offsets[rail]) & (ofdm.size - 1)
                weakest = min(weakest, _magnitude(ofdm, decisions, rail, carrier, column))
            limit = 5 * max(_DOUBTFUL_LLR, weakest)  # a surer neighbour is left out
            for along_time in range(2):
                if along_time:
                    count = _gather_run(ofdm, offsets, decisions, cell, column, group)
                else:
                    count = _gather(ofdm, offsets, decisions, cell, column, limit, group)
                    count = _drop_halves(ofdm, offsets, decisions, count, group)
                work += count
                if count and resolve(
                    ofdm, response, signatures, noise, decisions, room.residual, count, group
                ):
                    for near in range(column - 1, column + 2):
                        room.pending[near] = sweep + 1
                for i in range(count):  # the next cell needs no group of its own if it was in this
                    member_cell = (members[i, 1] + offsets[members[i, 0]]) & (ofdm.size - 1)
                    if members[i, 2] == column and member_cell == above:
                        seeds[above, lane] = 1
    return work


@subroutine
def _copy_residual(grid: Floats, start_sample: int, stop_sample: int, room: _SearchRoom) -> None:
    samples = LANES * grid.shape[1]
    for tile in range(start_sample // samples, min(stop_sample // samples + 1, len(room.copied))):
        if not room.copied[tile]:
            room.copied[tile] = True
            put_in_time_order(grid, tile * LANES, room.residual)


@lean_kernel
def _search(
    ofdm: Ofdm, response: Response, signatures: Signatures, noise: Noise, decisions: Decisions,
    room: _SearchRoom, group: Group,
) -> None:  # fmt: skip
    """When the allowance runs short, only the most doubtful symbols are searched."""
    cost = signatures.span * (len(response.rows) / len(decisions.active) + len(group.ranks))
    period = ofdm.size + ofdm.prefix
    income = LANES * period * _TAPS_PER_SAMPLE / cost
    credit = reserve = income * len(room.pending) / (4 * LANES)
    most = min(1.0, _NARROW_SUBCARRIERS / ofdm.size) ** (1 / 3)
    for sweep in range(1, _SWEEPS + 1):
        for tile in range(MARGIN, len(room.pending) - MARGIN, LANES):
            due, share = 0, min(most, credit / reserve)
            for column in range(tile, tile + LANES):
                due = max(due, room.pending[column])
            if due < sweep:
                continue
            _mark_seeds(ofdm, response, noise, decisions, tile, room)
            lowest = splat(NEVER)
            for cell in range(ofdm.size):
                lowest = smaller(lowest, get(room.seeds, cell))
            credit += income / sweep**2
            if least(lowest) < share:
                start = (tile - 1) * period + response.origin
                stop = start + (LANES + len(group.ranks)) * period + signatures.span
                _copy_residual(decisions.residual, start, stop, room)
                credit -= _search_tile(
                    ofdm, response, signatures, noise, decisions, room, group, tile, sweep, share
                )
