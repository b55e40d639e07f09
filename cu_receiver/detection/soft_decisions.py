"""Soft decisions on one tile, from the matched filter's outputs: of an emitter, or of a pair."""

import math
from typing import NamedTuple

import numpy as np

from cu_receiver.detection.bands import band_of
from cu_receiver.detection.decisions import Decisions
from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import (
    Lanes,
    absolute,
    get,
    larger,
    load,
    put,
    signed,
    smaller,
    splat,
    store,
    unsigned,
)
from cu_receiver.support.arrays import Floats

# The share of a block's residual that is taken for interference. Less makes decisions harden too
# soon, and stick; more costs rounds. A block that a round changes by less than this is settled.
INTERFERENCE_SHARE = 0.7
HARD_LLR = 6.0
"""From this log-likelihood ratio on, `mean_sign` is exactly 1."""
DOUBTFUL_LLR = 20.0
"""A symbol with less may be wrong. It is high, as cancellation's mistakes are overconfident."""


class Tile(NamedTuple):
    """What one round knows of the blocks that start at `column`."""

    column: int
    variance: Lanes
    llr_scales: Floats
    """For each emitter and band: 4 over the variance there, or 0 in the blocks that it left out."""
    damping: float
    certain_llr: float
    """A symbol with this much takes its step undamped."""
    trust: Floats
    """The inverse of `Noise.profile`."""
    gram: Floats
    """For each emitter with itself, and then for the pair's two rails. 0 on unused subcarriers."""
    symbols: Floats
    soft: Floats
    """These two are the tile's part of `Decisions`, in rows of its own."""
    exchange: Floats
    """For each rail and subcarrier: the matched filter's output, then the symbol's change."""
    evidence: Floats
    """For `update_activity`."""


@subroutine
def mean_sign(ratio: Lanes) -> Lanes:
    """tanh(ratio / 2), by a rational form."""
    ratio = larger(-HARD_LLR, smaller(HARD_LLR, ratio))
    return ratio * (108 + ratio * ratio) / (216 + 18 * (ratio * ratio))


@subroutine
def mean_level(matched: Lanes, energy: Lanes, weight: Lanes, levels: int) -> Lanes:
    """A rail's mean in half steps. Each boundary between two levels adds its own soft step."""
    mean = mean_sign(weight * matched)
    if levels == 4:
        mean += mean_sign(weight * (matched - 2 * energy))
        mean += mean_sign(weight * (matched + 2 * energy))
    return mean


@subroutine
def _sign(x: Lanes) -> Lanes:
    return larger(-1, smaller(1, x * 1e30))


@subroutine
def _damped(step: Lanes, llr: Lanes, old: Lanes, on: Lanes, tile: Tile) -> Lanes:
    """A step cannot overshoot by much if it is small, or confirms the `old` mean, or is certain.

    A block that is not `on` is cleared at once, or it would explain samples and pay for no bits.
    """
    sure = smaller(1, larger(llr * old * (1 / HARD_LLR), absolute(llr) * (1 / tile.certain_llr)))
    return step * larger(larger(tile.damping, sure), 1 - on * absolute(step))


@subroutine
def decide_pair(
    used: int, offset: int, one: int, two: int, decisions: Decisions, tile: Tile
) -> Lanes:
    """Two BPSK emitters by the max-log rule, on so many `used` subcarriers.

    Each of these rules returns the energy of the change.
    """
    column, gram, size = tile.column, tile.gram, tile.trust.shape[1]
    rail_a, rail_b = decisions.rails.first[one], decisions.rails.first[two]
    first, second = tile.exchange[rail_a], tile.exchange[rail_b]
    means_a, means_b = tile.symbols[rail_a], tile.symbols[rail_b]
    softs_a, softs_b = tile.soft[rail_a], tile.soft[rail_b]
    trust_a, trust_b = tile.trust[rail_a], tile.trust[rail_b]
    gram_a, gram_b, gram_cross = gram[one], gram[two], gram[len(gram) - 2]
    on_a, on_b = load(decisions.active, (one, column)), load(decisions.active, (two, column))
    scales_a, scales_b = tile.llr_scales[one], tile.llr_scales[two]
    both = only_a = only_b = block_a = block_b = moved = splat(0)
    # Two short loops keep their values in the registers, where one long one would spill them.
    for carrier in range(size):
        other, cross = unsigned((carrier - offset) & (size - 1)), get(gram_cross, carrier)
        energy_a, energy_b = get(gram_a, carrier), get(gram_b, other)
        old_a, old_b = get(means_a, carrier), get(means_b, other)
        a = get(first, carrier) + energy_a * old_a + cross * old_b
        b = get(second, other) + energy_b * old_b + cross * old_a
        # If the other is on, its likelier sign takes this much: (|b + cross| - |b - cross|) / 2.
        reach, sign = absolute(cross), signed(1, cross)
        taken_a = on_b * sign * larger(0 - reach, smaller(reach, b))
        taken_b = on_a * sign * larger(0 - reach, smaller(reach, a))
        scale_a, scale_b = get(scales_a, band_of(carrier)), get(scales_b, band_of(other))
        put(softs_a, carrier, scale_a * trust_a[unsigned(carrier)] * (a - taken_a))
        put(softs_b, other, scale_b * trust_b[other] * (b - taken_b))
        only_a, only_b = only_a + absolute(a), only_b + absolute(b)
        both += larger(absolute(a + b) - cross, absolute(a - b) + cross)
    for carrier in range(size):
        other = (carrier - offset) & (size - 1)
        step_a = _step(means_a, carrier, get(softs_a, carrier), on_a, tile)
        step_b = _step(means_b, other, get(softs_b, other), on_b, tile)
        put(first, carrier, step_a)
        put(second, other, step_b)
        energy_a, energy_b = get(gram_a, carrier), get(gram_b, other)
        moved += step_a * (energy_a * step_a + 2 * get(gram_cross, carrier) * step_b)
        moved += energy_b * step_b * step_b
        block_a, block_b = block_a + energy_a, block_b + energy_b
    entropy = tile.variance * (used * math.log(2))
    only_a, only_b = 2 * only_a - block_a - entropy, 2 * only_b - block_b - entropy
    both = 2 * (both - entropy) - block_a - block_b
    store(tile.evidence, (one, 0, column), larger(both, only_a) - larger(only_b, 0))
    store(tile.evidence, (two, 0, column), larger(both, only_b) - larger(only_a, 0))
    store(tile.evidence, (one, 1, column), block_a)
    store(tile.evidence, (two, 1, column), block_b)
    return moved


@subroutine
def _step(means: Floats, carrier: int, soft: Lanes, on: Lanes, tile: Tile) -> Lanes:
    """Move a BPSK symbol's mean towards what its soft value says, and return by how much."""
    old = get(means, carrier)
    step = _damped(mean_sign(soft) - old, soft, old, on, tile)
    put(means, carrier, old + step)
    return step


@subroutine
def decide_beside(
    used: int, offset: int, one: int, two: int, decisions: Decisions, tile: Tile
) -> Lanes:
    """A BPSK emitter, with another of any constellation at its best level for each of its signs.

    That one is decided next, so its matched filter's output is brought up to date.
    """
    rails, column, gram, size = decisions.rails, tile.column, tile.gram, tile.trust.shape[1]
    rail, first, stop = rails.first[one], rails.first[two], rails.first[two + 1]
    on, beside = load(decisions.active, (one, column)), load(decisions.active, (two, column))
    unit, scales = rails.half_step[first], tile.llr_scales[one]
    gained = block = moved = splat(0)
    for carrier in range(size):
        other, energy = (carrier - offset) & (size - 1), get(gram[one], carrier)
        old, theirs = get(tile.symbols[rail], carrier), get(gram[two], other)
        a = own = get(tile.exchange[rail], carrier) + energy * old
        for near in range(first, stop):
            cross = beside * get(gram[len(gram) - 2 + near - first], carrier)
            known = get(tile.symbols[near], other)
            b = get(tile.exchange[near], other) + theirs * known + cross * old
            plus, minus = absolute(b - cross), absolute(b + cross)
            if rails.levels[near] == 4:
                plus = larger(plus, 3 * plus - 4 * unit * theirs)
                minus = larger(minus, 3 * minus - 4 * unit * theirs)
            a += cross * known + 0.5 * unit * (plus - minus)
        soft = get(scales, band_of(carrier)) * a * tile.trust[rail, carrier]
        step = _step(tile.symbols[rail], carrier, soft, on, tile)
        put(tile.soft[rail], carrier, soft)
        put(tile.exchange[rail], carrier, step)
        for near in range(first, stop):
            cross = beside * get(gram[len(gram) - 2 + near - first], carrier)
            put(tile.exchange[near], other, get(tile.exchange[near], other) - cross * step)
        moved, block = moved + energy * step * step, block + energy
        gained += 2 * absolute(own) - energy
    store(tile.evidence, (one, 0, column), gained - tile.variance * (used * math.log(2)))
    store(tile.evidence, (one, 1, column), block)
    return moved


@subroutine
def decide_alone(used: int, emitter: int, decisions: Decisions, tile: Tile) -> Lanes:
    """Any constellation, in units of its half step."""
    rails, column, variance, size = decisions.rails, tile.column, tile.variance, tile.trust.shape[1]
    on, gram = load(decisions.active, (emitter, column)), tile.gram[emitter]
    gained = block = moved = splat(0)
    scales, nats = tile.llr_scales[emitter], 0.0
    for rail in range(rails.first[emitter], rails.first[emitter + 1]):
        unit, levels, exchange = rails.half_step[rail], rails.levels[rail], tile.exchange[rail]
        means, softs, trust = tile.symbols[rail], tile.soft[rail], tile.trust[rail]
        nats += used * (levels // 2) * math.log(2)
        for carrier in range(size):
            energy = unit * unit * get(gram, carrier)
            old = get(means, carrier) * np.float32(1 / unit)
            a = unit * get(exchange, carrier) + energy * old
            weight, boundary = get(scales, band_of(carrier)) * trust[unsigned(carrier)], splat(0)
            llr = weight * a
            if levels == 4:
                boundary, llr = _sign(a - energy) + _sign(a + energy), splat(0)
                store(decisions.precision, (rail, carrier, column), weight * energy)
            step = _damped(mean_level(a, energy, weight, levels) - old, llr, old, on, tile)
            beyond = a - energy * boundary
            put(softs, carrier, weight * beyond)
            put(means, carrier, unit * (old + step))
            put(exchange, carrier, unit * step)
            moved += energy * step * step
            gained += boundary * (a + beyond) + 2 * absolute(beyond) - energy
            block += energy * ((levels * levels - 1) / 3)
    # While it is off, the residual holds its own power too. Its bits are then priced at the
    # harmonic mean of the residual without it and with it.
    whole = variance * (1 / INTERFERENCE_SHARE)
    rest = larger(0.05 * whole, whole - gained * (INTERFERENCE_SHARE / size))
    price = on * variance + (1 - on) * 2 * whole * rest / (whole + rest)
    store(tile.evidence, (emitter, 0, column), gained - nats * price)
    store(tile.evidence, (emitter, 1, column), block)
    return moved
