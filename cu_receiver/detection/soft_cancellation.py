"""Soft interference cancellation: the cheap detector that every other one starts from.

Each round filters the residual, decides every symbol, and subtracts the change. A block's residual
power stands for the interference left in it, so decisions harden as it clears, and the louder
emitter is peeled off first without being told to. Power cannot order two emitters that are about
as loud, so such a pair is decided jointly on each subcarrier.
"""

import math
from typing import NamedTuple

import numpy as np

from cu_receiver.detection.activity import update_activity
from cu_receiver.detection.decisions import Decisions, Noise
from cu_receiver.detection.gram import write_gram, write_overlaps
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
    least,
    load,
    put,
    smaller,
    splat,
    store,
    total,
)
from cu_receiver.model.grid import MARGIN, clear, fetch, prefetch_tile, subtract
from cu_receiver.model.ofdm import Ofdm, demodulate, modulate
from cu_receiver.model.propagation import match, propagate
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats

# The share of a block's residual that is taken for interference. Less makes decisions harden too
# soon, and stick; more costs rounds. A round that changes the block by less than this is its last.
INTERFERENCE_SHARE = 0.7
HARD_LLR = 6.0
"""From this log-likelihood ratio on, `mean_sign` is exactly 1."""

# The prefix counts some samples twice, so a whole step overshoots by up to 2 M / P = 1.6.
_DAMPING = 0.7
_WAVE_ROUNDS = 4  # they follow each other down the window, while its tiles are in the cache
_MAX_WAVES = 6  # four emitters are peeled off in about twenty rounds
_ROUNDING = 1e-5  # a sum of steps that float32 may leave of symbols that are hard


class _Room(NamedTuple):
    """Working arrays. An *entry* is each emitter with itself, and then the pair's two rails."""

    trust: Floats
    """The inverse of `Noise.profile`."""
    overlaps: Array
    gram: Floats
    """For each entry and subcarrier, in each tile that a wave is passing over."""
    exchange: Floats
    """For each rail and subcarrier: the matched filter's output, then the symbol's change."""
    body: Floats
    blocks: Floats
    air: Floats
    taps: Floats
    evidence: Floats
    trail: Floats
    busy: Array
    """For each tile, whether it has yet to settle."""


def cancel(
    ofdm: Ofdm, response: Response, decisions: Decisions, noise: Noise,
    pair: tuple[int, int] | None, switching: bool = True,
) -> None:  # fmt: skip
    """Run rounds until each tile settles.

    `pair` names a BPSK emitter and another. Without `switching`, `decisions.active` stays as it is.
    """
    (emitters, width), rails = decisions.active.shape, len(decisions.symbols)
    span, segments = len(response.place), len(ofdm.edges) - 1
    room = _Room(
        np.reciprocal(noise.profile),
        np.empty((emitters + 1, segments, 2 * span), np.complex64),
        aligned_empty(_WAVE_ROUNDS, emitters + 2, ofdm.size, LANES),
        aligned_empty(rails, ofdm.size, LANES),
        aligned_empty(ofdm.size, 2, LANES),
        aligned_empty(ofdm.size + ofdm.prefix, 2, LANES),
        aligned_empty(span, 2, LANES),
        aligned_empty(2 * span, 2, LANES),
        np.zeros((emitters, 2, width), np.float32),
        np.empty(width, np.float32),
        np.ones(width // LANES, np.bool_),
    )
    cold = _is_undecided(ofdm, decisions)
    _cancel(ofdm, response, decisions, noise, pair or (-1, -1), cold, switching, room)


def _is_undecided(ofdm: Ofdm, decisions: Decisions) -> bool:
    """Whether any emitter's symbols, in a few of its blocks, lack much of their energy."""
    by_rail = np.square(decisions.symbols[..., MARGIN + LANES : -MARGIN : 61]).mean(axis=(1, 2))
    energy = np.add.reduceat(by_rail, decisions.rails.first[:-1])
    return bool(energy.min() < 0.8 * ofdm.used.mean())


@subroutine
def mean_sign(ratio: Lanes) -> Lanes:
    """tanh(ratio / 2), by a rational form."""
    half = larger(-HARD_LLR / 2, smaller(HARD_LLR / 2, 0.5 * ratio))
    return half * (27 + half * half) / (27 + 9 * half * half)


@subroutine
def mean_level(matched: Lanes, energy: Lanes, weight: Lanes, levels: int) -> Lanes:
    """A rail's mean in half steps. Each boundary between two levels adds its own soft step."""
    mean = mean_sign(weight * matched)
    if levels == 4:
        mean += mean_sign(weight * (matched - 2 * energy))
        mean += mean_sign(weight * (matched + 2 * energy))
    return mean


@subroutine
def _held(column: int) -> int:
    """Where `_Room.gram` holds a tile's entries."""
    return column // LANES % _WAVE_ROUNDS


@subroutine
def _sign(x: Lanes) -> Lanes:
    return larger(-1, smaller(1, x * 1e30))


@subroutine
def _damped(step: Lanes, damping: float, confirmation: Lanes, on: Lanes) -> Lanes:
    """A small step cannot overshoot by much, and nor can one that only confirms a symbol.

    `confirmation` is the new log-likelihood ratio times the old mean. A block that is not `on` is
    cleared at once, or it would explain samples and pay for no bits.
    """
    sure = smaller(1, confirmation * (1 / HARD_LLR))
    return step * larger(larger(damping, sure), 1 - on * absolute(step))


@subroutine
def _decide_pair(
    used: Floats, offset: int, one: int, two: int, column: int, variance: Lanes, damping: float,
    decisions: Decisions, room: _Room,
) -> Lanes:  # fmt: skip
    """Two BPSK emitters by the max-log rule. Returns the energy of the change."""
    symbols, evidence = decisions.symbols, room.evidence
    rail_a, rail_b = decisions.rails.first[one], decisions.rails.first[two]
    first, second = room.exchange[rail_a], room.exchange[rail_b]
    trust_a, trust_b, gram = room.trust[rail_a], room.trust[rail_b], room.gram[_held(column)]
    gram_a, gram_b, gram_cross = gram[one], gram[two], gram[len(gram) - 2]
    on_a, on_b = load(decisions.active, (one, column)), load(decisions.active, (two, column))
    entropy, scale = variance * math.log(2), 4 / variance
    both = only_a = only_b = block_a = block_b = moved = splat(0)
    for carrier in range(len(used)):
        other = np.uint64((carrier - offset) & (len(used) - 1))
        used_a, used_b = used[carrier], used[other]
        energy_a, energy_b = used_a * get(gram_a, carrier), used_b * get(gram_b, other)
        cross = used_a * used_b * get(gram_cross, carrier)
        at_a, at_b = (rail_a, carrier, column), (rail_b, other, column)
        old_a, old_b = load(symbols, at_a), load(symbols, at_b)
        a = used_a * get(first, carrier) + energy_a * old_a + cross * old_b
        b = used_b * get(second, other) + energy_b * old_b + cross * old_a
        soft_a = on_a * scale * (a - on_b * 0.5 * (absolute(b + cross) - absolute(b - cross)))
        soft_b = on_b * scale * (b - on_a * 0.5 * (absolute(a + cross) - absolute(a - cross)))
        soft_a, soft_b = soft_a * trust_a[np.uint64(carrier)], soft_b * trust_b[other]
        step_a = _damped(mean_sign(soft_a) - old_a, damping, soft_a * old_a, on_a)
        step_b = _damped(mean_sign(soft_b) - old_b, damping, soft_b * old_b, on_b)
        store(decisions.soft, at_a, soft_a)
        store(decisions.soft, at_b, soft_b)
        store(symbols, at_a, old_a + step_a)
        store(symbols, at_b, old_b + step_b)
        put(first, carrier, step_a)
        put(second, other, step_b)
        moved += step_a * (energy_a * step_a + 2 * cross * step_b) + energy_b * step_b * step_b
        cost_a, cost_b = energy_a + used_a * entropy, energy_b + used_b * entropy
        only_a, only_b = only_a + 2 * absolute(a) - cost_a, only_b + 2 * absolute(b) - cost_b
        both += 2 * larger(absolute(a + b) - cross, absolute(a - b) + cross) - cost_a - cost_b
        block_a, block_b = block_a + energy_a, block_b + energy_b
    store(evidence, (one, 0, column), larger(both, only_a) - larger(only_b, 0))
    store(evidence, (two, 0, column), larger(both, only_b) - larger(only_a, 0))
    store(evidence, (one, 1, column), block_a)
    store(evidence, (two, 1, column), block_b)
    return moved


@subroutine
def _decide_beside(
    used: Floats, offset: int, one: int, two: int, column: int, variance: Lanes, damping: float,
    decisions: Decisions, room: _Room,
) -> Lanes:  # fmt: skip
    """A BPSK emitter, with another of any constellation at its best level for each of its signs.

    That one is decided next, so its matched filter's output is brought up to date.
    """
    rails, gram = decisions.rails, room.gram[_held(column)]
    rail, first, stop = rails.first[one], rails.first[two], rails.first[two + 1]
    on, beside = load(decisions.active, (one, column)), load(decisions.active, (two, column))
    unit, scale, entropy = rails.half_step[first], on * 4 / variance, variance * math.log(2)
    gained = block = moved = splat(0)
    for carrier in range(len(used)):
        other, at = (carrier - offset) & (len(used) - 1), (rail, carrier, column)
        energy, old = used[carrier] * get(gram[one], carrier), load(decisions.symbols, at)
        a = used[carrier] * get(room.exchange[rail], carrier) + energy * old
        share, theirs = used[carrier] * used[other] * beside, get(gram[two], other)
        for near in range(first, stop):
            cross = share * get(gram[len(gram) - 2 + near - first], carrier)
            known = load(decisions.symbols, (near, other, column))
            b = get(room.exchange[near], other) + theirs * known + cross * old
            plus, minus = absolute(b - cross), absolute(b + cross)
            if rails.levels[near] == 4:
                plus = larger(plus, 3 * plus - 4 * unit * theirs)
                minus = larger(minus, 3 * minus - 4 * unit * theirs)
            a += cross * known + 0.5 * unit * (plus - minus)
        soft = scale * a * room.trust[rail, carrier]
        step = _damped(mean_sign(soft) - old, damping, soft * old, on)
        store(decisions.soft, at, soft)
        store(decisions.symbols, at, old + step)
        own = used[carrier] * get(room.exchange[rail], carrier) + energy * old
        put(room.exchange[rail], carrier, step)
        for near in range(first, stop):
            cross = share * get(gram[len(gram) - 2 + near - first], carrier)
            put(room.exchange[near], other, get(room.exchange[near], other) - cross * step)
        moved, block = moved + energy * step * step, block + energy
        gained += 2 * absolute(own) - energy - used[carrier] * entropy
    store(room.evidence, (one, 0, column), gained)
    store(room.evidence, (one, 1, column), block)
    return moved


@subroutine
def _decide_alone(
    used: Floats, emitter: int, column: int, variance: Lanes, damping: float,
    decisions: Decisions, room: _Room,
) -> Lanes:  # fmt: skip
    """Any constellation, in units of its half step. Returns the energy of the change."""
    rails, on = decisions.rails, load(decisions.active, (emitter, column))
    gram = room.gram[_held(column), emitter]
    gained = block = moved = splat(0)
    nats = 0.0
    for rail in range(rails.first[emitter], rails.first[emitter + 1]):
        unit, levels, exchange = rails.half_step[rail], rails.levels[rail], room.exchange[rail]
        scale, per_rail = on * 4 / variance, math.log(levels)
        for carrier in range(len(used)):
            at = (rail, carrier, column)
            energy = used[carrier] * unit * unit * get(gram, carrier)
            old = load(decisions.symbols, at) * (1 / unit)
            a = used[carrier] * unit * get(exchange, carrier) + energy * old
            weight = scale * room.trust[rail, carrier]
            boundary = splat(0)
            if levels == 4:
                boundary = _sign(a - energy) + _sign(a + energy)
                store(decisions.precision, at, weight * energy)
            step = _damped(
                mean_level(a, energy, weight, levels) - old,
                damping,
                weight * a * old * int(levels == 2),
                on,
            )
            beyond = a - energy * boundary
            store(decisions.soft, at, weight * beyond)
            store(decisions.symbols, at, unit * (old + step))
            put(exchange, carrier, unit * step)
            moved += energy * step * step
            gained += boundary * (a + beyond) + 2 * absolute(beyond) - energy
            nats += used[carrier] * per_rail
            block += energy * ((levels * levels - 1) / 3)
    # While it is off, the residual holds its own power too. Its bits are then priced at the
    # harmonic mean of the residual without it and with it.
    whole = variance * (1 / INTERFERENCE_SHARE)
    rest = larger(0.05 * whole, whole - gained * (INTERFERENCE_SHARE / len(used)))
    price = on * variance + (1 - on) * 2 * whole * rest / (whole + rest)
    store(room.evidence, (emitter, 0, column), gained - nats * price)
    store(room.evidence, (emitter, 1, column), block)
    return moved


@subroutine
def _match_all(
    ofdm: Ofdm, response: Response, column: int, decisions: Decisions, room: _Room
) -> None:
    first, scale = decisions.rails.first, 1 / math.sqrt(ofdm.size)
    for emitter in range(len(decisions.active)):
        match(ofdm, response, emitter, column, room.air, room.blocks)
        demodulate(ofdm, response.turn[emitter], room.blocks, room.body)
        real, imag = room.exchange[first[emitter]], room.exchange[first[emitter + 1] - 1]
        for carrier in range(ofdm.size):  # with one rail, the real part is written last
            put(imag, carrier, scale * get(room.body, carrier).imag)
            put(real, carrier, scale * get(room.body, carrier).real)


@subroutine
def _subtract_steps(
    ofdm: Ofdm, response: Response, column: int, decisions: Decisions, room: _Room
) -> None:
    first, moved = decisions.rails.first, False
    for emitter in range(len(decisions.active)):
        steps = splat(0)
        for rail in range(first[emitter], first[emitter + 1]):
            for carrier in range(ofdm.size):
                steps += absolute(get(room.exchange[rail], carrier))
        if total(steps) < _ROUNDING:  # a last round often only confirms, as do all of a loud one's
            continue
        if not moved:
            clear(room.air)
            moved = True
        modulate(ofdm, room.exchange, first[emitter], first[emitter + 1], 0, room.body)
        turn = response.turn[emitter]
        for sample in range(ofdm.size + ofdm.prefix):
            value = conj(get(room.body, (sample - ofdm.prefix) & (ofdm.size - 1)))
            put(room.blocks, sample, turn[np.uint64(sample)] * value)
        propagate(ofdm, response, emitter, column, room.blocks, room.air)
    if moved:
        subtract(decisions.residual, response.place, column, room.air)


@subroutine
def _round(
    ofdm: Ofdm, response: Response, decisions: Decisions, noise: Noise, pair: tuple[int, int],
    column: int, first: bool, wave: int, room: _Room,
) -> bool:  # fmt: skip
    """One round on one tile. Returns whether another might change it."""
    span, (one, two) = len(response.place), pair
    fetch(decisions.residual, response.place, column, room.air)
    energy = splat(0)
    for row in range(span):
        energy += dot(get(room.air, row), get(room.air, row))
    # The first step has furthest to go. A tile that keeps moving is swinging: in a deep fade, the
    # neighbouring symbols show only at the block's edges, and all correct the same error at once.
    damping = (2 + _DAMPING) / 3 if first else _DAMPING * 2 / (2 + wave)
    variance = larger(noise.floor, INTERFERENCE_SHARE / span * energy)
    _match_all(ofdm, response, column, decisions, room)
    moved, rails, both_bpsk = splat(0), decisions.rails, False
    if one >= 0:
        offset, rail = response.offsets[two] - response.offsets[one], rails.first[two]
        both_bpsk = rails.first[two + 1] - rail == 1 and rails.levels[rail] == 2
        arguments = (ofdm.used, offset, one, two, column, variance, damping, decisions, room)
        moved += _decide_pair(*arguments) if both_bpsk else _decide_beside(*arguments)
    for emitter in range(len(decisions.active)):
        if emitter != one and not (emitter == two and both_bpsk):
            moved += _decide_alone(ofdm.used, emitter, column, variance, damping, decisions, room)
    _subtract_steps(ofdm, response, column, decisions, room)
    # With nothing yet decided, the interference is too high a yardstick to stop by.
    return first or least(INTERFERENCE_SHARE * (ofdm.size + ofdm.prefix) * variance - moved) < 0


@subroutine
def _write_grams(
    ofdm: Ofdm, response: Response, pair: tuple[int, int], column: int, room: _Room
) -> None:
    emitters, grams = len(response.turn), room.gram[_held(column)]
    for entry in range(emitters + (pair[0] >= 0)):
        left, right = (entry, entry) if entry < emitters else pair
        overlaps, gram = room.overlaps[entry], grams[entry]
        write_gram(ofdm, response, left, right, overlaps, column, room.body, room.taps, gram)
    for carrier in range(ofdm.size if pair[0] >= 0 else 0):
        put(grams[emitters + 1], carrier, get(room.body, carrier).imag)


@lean_kernel
def _cancel(
    ofdm: Ofdm, response: Response, decisions: Decisions, noise: Noise, pair: tuple[int, int],
    cold: bool, switching: bool, room: _Room,
) -> None:  # fmt: skip
    """A block overlaps the next tile's first, so no tile may run more than a round ahead of it."""
    emitters, busy = len(decisions.active), room.busy
    first_tile, stop_tile = MARGIN // LANES, len(busy) - MARGIN // LANES
    for entry in range(emitters + (pair[0] >= 0)):
        left, right = (entry, entry) if entry < emitters else pair
        write_overlaps(ofdm, response, left, right, room.overlaps[entry])
    for wave in range(_MAX_WAVES):
        waiting = 0
        for front in range(first_tile, stop_tile + _WAVE_ROUNDS):
            for behind in range(_WAVE_ROUNDS):
                tile, first = front - behind, wave + behind == 0
                if not (first_tile <= tile < stop_tile and busy[tile]):
                    continue
                if not behind:
                    prefetch_tile(decisions.residual, tile * LANES)
                    prefetch_tile(decisions.symbols, tile * LANES)
                    prefetch_tile(decisions.soft, tile * LANES)
                    _write_grams(ofdm, response, pair, tile * LANES, room)
                busy[tile] = _round(
                    ofdm, response, decisions, noise, pair, tile * LANES, first and cold, wave, room
                )
                waiting += busy[tile] and behind == _WAVE_ROUNDS - 1
        if switching and wave < _MAX_WAVES - 1:
            waiting += update_activity(room.evidence, room.trail, decisions.active, busy)
        if not waiting:
            break
