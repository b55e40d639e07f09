"""Maximum-likelihood decisions and max-log soft values for a few symbols, the rest being known.

Each member is a choice between its two likeliest levels, and every combination is scored on all
samples, prefix included. Costs are counted from the present choices, as flips, so that a loud
jammer's energy never meets the noise's in a sum.
"""

from typing import NamedTuple

import numpy as np

from cu_receiver.detection.decisions import Decisions, Noise
from cu_receiver.detection.signatures import Signatures, write_signature
from cu_receiver.detection.soft_decisions import INTERFERENCE_SHARE, mean_sign
from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import (
    LANES,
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
    unsigned,
    whole_lanes,
)
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats

NEVER = 2.0**100
"""A cost or a soft value beyond any real one."""

_MOST_MEMBERS = 10  # scoring their 1,024 combinations then costs about what their signatures do
_LANE_BITS = LANES.bit_length() - 1  # the first symbols of a group are enumerated across the lanes
_FLIPPING_LANES = (np.arange(LANES) >> np.arange(_LANE_BITS)[:, None] & 1).astype(np.float32)


class Group(NamedTuple):
    """The members, and working room with an entry or a row for each."""

    members: Array
    """Each one's rail, subcarrier and column."""
    ranks: Floats
    signatures: Floats
    gram: Floats
    means: Floats
    signs: Floats
    flip_costs: Floats
    soft: Floats
    costs: Floats
    """The cost of each combination of flips, a vector to a row."""
    lane_bits: Floats
    """For each of the first members, the lanes that flip it."""


def empty_group(span: int, period: int) -> Group:
    means, signs, flip_costs, soft = aligned_zeros(4, whole_lanes(_MOST_MEMBERS))
    return Group(
        members=np.zeros((_MOST_MEMBERS, 3), np.int64),
        ranks=np.zeros(_MOST_MEMBERS, np.float32),
        signatures=aligned_zeros(2, _MOST_MEMBERS, span + 2 * period + LANES),
        gram=aligned_zeros(_MOST_MEMBERS, _MOST_MEMBERS),
        means=means,
        signs=signs,
        flip_costs=flip_costs,
        soft=soft,
        costs=aligned_zeros(2 ** (_MOST_MEMBERS - _LANE_BITS), LANES),
        lane_bits=_FLIPPING_LANES,
    )


@subroutine
def _flip_costs(
    origin: int, span: int, period: int, residual: Floats, count: int, group: Group
) -> None:
    """The cost of flips b is b . flip_costs + the sum over i > j of b_i b_j gram[i, j]."""
    members, signatures, gram, signs = group.members, group.signatures, group.gram, group.signs
    for i in range(count):
        start = members[i, 2] * period + origin
        matched = splat(0)
        for row in range(0, span, LANES):
            matched += dot(load(signatures, (i, row)), load(residual, (start + row,)))
        group.flip_costs[i] = total(matched)
        for j in range(i + 1):
            late, early = (i, j) if members[i, 2] >= members[j, 2] else (j, i)
            lead = (members[late, 2] - members[early, 2]) * period
            product = splat(0)
            for row in range(0, span - lead, LANES):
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
        group.flip_costs[i] = NEVER


@subroutine
def _score_all(count: int, group: Group) -> None:
    """Each further symbol doubles the table: the rows that flip it follow the rows that do not."""
    costs, gram, bits = group.costs, group.gram, group.lane_bits
    put(costs, 0, splat(0))
    for i in range(max(count, _LANE_BITS)):
        extra = splat(group.flip_costs[i])
        for j in range(min(i, _LANE_BITS)):
            extra += gram[i, j] * get(bits, j)
        if i < _LANE_BITS:
            put(costs, 0, get(costs, 0) + extra * get(bits, i))
            continue
        half = 1 << (i - _LANE_BITS)
        put(costs, half, extra)
        for j in range(_LANE_BITS, i):
            done = 1 << (j - _LANE_BITS)
            for row in range(half, half + done):
                put(costs, row + done, get(costs, row) + gram[i, j])
        for row in range(half):
            put(costs, half + row, get(costs, half + row) + get(costs, row))


@subroutine
def _margins(count: int, group: Group) -> float:
    """Each symbol's best cost flipped less its best cost kept. Returns the best cost of all."""
    costs = group.costs
    for i in range(count - 1, _LANE_BITS - 1, -1):
        half = 1 << (i - _LANE_BITS)
        kept = flipped = splat(NEVER)
        for row in range(half):
            low, high = get(costs, row), get(costs, half + row)
            kept, flipped = smaller(kept, low), smaller(flipped, high)
            put(costs, row, smaller(low, high))
        group.soft[i] = least(flipped) - least(kept)
    best = get(costs, 0)
    for i in range(_LANE_BITS):
        bar = (get(group.lane_bits, i) - 0.5) * NEVER
        group.soft[i] = least(larger(best, 0 - bar)) - least(larger(best, bar))
    return float(least(best))


@subroutine
def mean_power(series: Floats, start: int, count: int) -> float:
    """Of a stretch of planar samples."""
    energy = np.float32(0)
    for sample in range(unsigned(start), unsigned(start + count)):
        energy += series[0, sample] * series[0, sample] + series[1, sample] * series[1, sample]
    return float(energy) / count


@subroutine
def resolve(
    ofdm: Ofdm, response: Response, tables: Signatures, noise: Noise, decisions: Decisions,
    residual: Floats, count: int, group: Group,
) -> bool:  # fmt: skip
    """Decide the group, and return whether a symbol changed its level."""
    members, signatures, rails = group.members, group.signatures, decisions.rails
    origin, span, period = response.origin, tables.span, ofdm.size + ofdm.prefix
    for i in range(count):
        rail, carrier, column = members[i, 0], members[i, 1], members[i, 2]
        emitter, unit = rails.emitter[rail], rails.half_step[rail]
        axis = complex(unit, 0) if rail == rails.first[emitter] else complex(0, unit)
        write_signature(ofdm, response, tables, emitter, carrier, column, axis, signatures, i)
        mean = decisions.symbols[rail, carrier, column] / unit
        if rails.levels[rail] > 2:  # count from the boundary that the soft value belongs to
            leaning = 0.5 if decisions.soft[rail, carrier, column] >= 0 else -0.5
            mean -= 2 * max(-1, min(1, round((mean - leaning) / 2)))
        group.means[i], group.signs[i] = mean, 1 if mean >= 0 else -1
    _flip_costs(origin, span, period, residual, count, group)
    _score_all(count, group)
    flipped = _margins(count, group) < 0
    left = mean_power(residual, members[0, 2] * period + origin, span)
    variance = max(noise.floor, INTERFERENCE_SHARE**2 * left)
    for i in range(count):
        group.soft[i] *= group.signs[i] / (variance * noise.profile[members[i, 0], members[i, 1]])
    for lane in range(0, count, LANES):
        steps = mean_sign(load(group.soft, (lane,))) - load(group.means, (lane,))
        store(group.means, (lane,), steps)
    for i in range(count):
        at, step = (members[i, 0], members[i, 1], members[i, 2]), group.means[i]
        decisions.soft[at] = group.soft[i]
        decisions.symbols[at] += step * rails.half_step[members[i, 0]]
        start = members[i, 2] * period + origin
        for row in range(0, span, LANES):
            here = (start + row,)
            store(residual, here, load(residual, here) - step * load(signatures, (i, row)))
    return flipped
