"""Which symbols the local search decides together with a doubtful one.

A *cell* is a subcarrier of the first emitter, with the subcarriers of the others that meet it.
`offsets` is `Response.offsets` for each rail.
"""

from cu_receiver.detection.decisions import Decisions
from cu_receiver.detection.group import NEVER, Group
from cu_receiver.detection.soft_decisions import DOUBTFUL_LLR, HARD_LLR
from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import unsigned
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.support.arrays import Array

_REACH_CARRIERS = 3  # leakage falls as the square of the distance, and is 10 dB down here
_NULL_SHARE = 0.1  # of an emitter's mean LLR; the block's edges alone give about this
_FAR_LOUDER = 25.0  # times a doubtful LLR, in a block whose residual has made the others doubtful


@subroutine
def gather_around(
    ofdm: Ofdm, offsets: Array, decisions: Decisions, cell: int, column: int, group: Group
) -> int:
    """Fill the group with the least reliable symbols near a cell, and return how many."""
    members, ranks, wrap, count = group.members, group.ranks, ofdm.size - 1, 0
    weakest = NEVER
    for rail in range(len(offsets)):
        carrier = (cell - offsets[rail]) & wrap
        weakest = min(weakest, _magnitude(ofdm, decisions, rail, carrier, column))
    limit = 5 * max(DOUBTFUL_LLR, weakest)  # a surer neighbour is left out
    for near in range(column - 1, column + 2):
        for step in range(-_REACH_CARRIERS, _REACH_CARRIERS + 1):
            distance = abs(step) + 2 * abs(near - column)
            for rail in range(len(offsets)):
                carrier = (cell + step - offsets[rail]) & wrap
                magnitude = _magnitude(ofdm, decisions, rail, carrier, near)
                rank = (magnitude + DOUBTFUL_LLR / 2) * distance
                if magnitude >= (limit if distance else NEVER):
                    continue
                if count == len(ranks) and rank >= ranks[-1]:
                    continue
                count = min(count + 1, len(ranks))
                slot = count - 1
                while slot and ranks[unsigned(slot - 1)] > rank:
                    _move(group, slot - 1, slot)
                    slot -= 1
                at = unsigned(slot)
                ranks[at] = rank
                members[at, 0], members[at, 1], members[at, 2] = rail, carrier, near
    return _drop_unpaired(ofdm, offsets, decisions, count, group)


@subroutine
def gather_run(
    ofdm: Ofdm, offsets: Array, decisions: Decisions, cell: int, column: int, group: Group
) -> int:
    """Fill the group with a cell's subcarrier in the next blocks, if it lies in a null.

    There a symbol shows only at its block's edges, together with the next one. So errors come in
    runs, which look sure in the middle and can only be flipped whole.
    """
    members, soft, deepest, loudest = group.members, decisions.soft, _NULL_SHARE, 0.0
    rail = carrier = -1
    own = 0.0
    for other in range(len(offsets)):
        met, usual = (cell - offsets[other]) & (ofdm.size - 1), 0.0
        for each in range(ofdm.size):
            usual += abs(soft[other, each, unsigned(column)])
        usual /= ofdm.size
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
    if own == loudest and len(offsets) > 1 and own > _FAR_LOUDER * DOUBTFUL_LLR:
        return count
    return _drop_unpaired(ofdm, offsets, decisions, count, group)


@subroutine
def _magnitude(ofdm: Ofdm, decisions: Decisions, rail: int, carrier: int, column: int) -> float:
    rail, carrier, column = unsigned(rail), unsigned(carrier), unsigned(column)
    if ofdm.used[carrier] and decisions.active[unsigned(decisions.rails.emitter[rail]), column]:
        return float(abs(decisions.soft[rail, carrier, column]))
    return NEVER


@subroutine
def _drop_unpaired(
    ofdm: Ofdm, offsets: Array, decisions: Decisions, count: int, group: Group
) -> int:
    """Drop each symbol that shares its cell with an undecided one outside the group."""
    members, ranks, wrap = group.members, group.ranks, ofdm.size - 1
    for i in range(count):
        cell, near, ranks[i] = members[i, 1] + offsets[members[i, 0]], members[i, 2], 1
        for rail in range(len(offsets)):
            carrier = (cell - offsets[rail]) & wrap
            if _magnitude(ofdm, decisions, rail, carrier, near) < HARD_LLR:
                inside = False
                for j in range(count):
                    same = (members[j, 0] == rail) & (members[j, 1] == carrier)
                    inside |= same & (members[j, 2] == near)
                ranks[i] *= inside
    kept = 0
    for i in range(count):
        if ranks[i]:
            _move(group, i, kept)
            kept += 1
    return kept


@subroutine
def _move(group: Group, source: int, target: int) -> None:
    source, target = unsigned(source), unsigned(target)
    group.ranks[target] = group.ranks[source]
    for field in range(3):
        group.members[target, field] = group.members[source, field]
