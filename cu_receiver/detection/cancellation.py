"""Soft interference cancellation: the cheap detector that every other one starts from.

Each round filters the residual, decides the two symbols on each subcarrier jointly, and subtracts
the change. A block's residual power stands for the interference left in it, so decisions harden as
it clears, and the louder emitter is peeled off first without being told to.
"""

import math
from typing import NamedTuple

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.gram import tap_overlaps, write_gram
from cu_receiver.detection.grid import MARGIN, copy_of
from cu_receiver.detection.presence import update_presence
from cu_receiver.detection.response import EMITTERS, Ofdm, Response
from cu_receiver.detection.tile import (
    Tile,
    clear,
    fetch,
    match,
    modulate,
    propagate,
    subtract,
    tile_for,
)
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.lanes import (
    LANES,
    Lanes,
    absolute,
    aligned_empty,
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
)

# The share of a block's residual that is taken for interference. Less makes decisions harden too
# soon, and stick; more costs rounds.
_INTERFERENCE = 0.7
# How much of a large step is taken, in the first round and after it.
_FIRST_DAMPING, _DAMPING = 0.9, 0.7
_CONFIRMING = 0.2  # a soft value of five times the symbol takes the whole step
# A block has settled when a round changes its samples by less than this share of the interference.
_SETTLED = 0.7
# Rounds that follow each other down the window one tile apart, while the tiles are in the cache.
_WAVE = 4


class Decisions(NamedTuple):
    """What is believed of both emitters' symbols in a window. The detectors update it in place."""

    residual: Floats
    """The grid of samples less both signals."""
    symbols: Floats
    """Each symbol's mean, from -1 to 1, shaped (2, M, width)."""
    soft: Floats
    """Each symbol's log-likelihood ratio, shaped the same."""
    present: Floats
    """1 where an emitter sent a block, else 0, shaped (2, width)."""

    @staticmethod
    def undecided(ofdm: Ofdm, samples: Floats) -> "Decisions":
        shape = (EMITTERS, ofdm.size, samples.shape[2])
        present = np.ones((EMITTERS, samples.shape[2]), np.float32)
        return Decisions(copy_of(samples), aligned_zeros(*shape), aligned_zeros(*shape), present)

    def copy(self) -> "Decisions":
        return Decisions(*map(copy_of, self))


class _Progress(NamedTuple):
    gram: Floats
    """For each tile, what `write_gram` gives."""
    exchange: Floats
    """For each emitter and subcarrier: the matched filter's output, then the symbol's change."""
    evidence: Floats
    """What `update_presence` takes."""
    busy: Array
    """For each tile, whether another round might change it."""


def cancel(
    ofdm: Ofdm, response: Response, decisions: Decisions, noise_power: float, rounds: int
) -> None:
    """Run up to `rounds` rounds, each on the tiles that still change; more after a switch."""
    width = decisions.present.shape[1]
    progress = _Progress(
        aligned_empty(width // LANES, 3, ofdm.size, LANES),
        aligned_empty(EMITTERS, ofdm.size, LANES),
        np.zeros((2 * EMITTERS + 1, width), np.float32),
        np.ones(width // LANES, np.bool_),
    )
    tile, overlaps = tile_for(ofdm, response.turn), tap_overlaps(ofdm, response)
    # With nothing decided yet, the interference is too high a yardstick to stop by.
    cold = not decisions.symbols[..., width // 2].any()
    _cancel(ofdm, response, overlaps, noise_power, rounds, cold, decisions, tile, progress)


def explain(ofdm: Ofdm, response: Response, samples: Floats, decisions: Decisions) -> None:
    """Work the residual out afresh, after the channel or the samples have changed."""
    decisions.residual[...] = samples
    _explain(ofdm, response, decisions, tile_for(ofdm, response.turn))


@subroutine
def _subtract_symbols(
    ofdm: Ofdm, response: Response, symbols: Floats, symbol_column: int, column: int,
    residual: Floats, tile: Tile,
) -> None:  # fmt: skip
    clear(tile.air)
    for emitter in range(EMITTERS):
        if response.first_path[emitter] < response.first_path[emitter + 1]:
            modulate(ofdm, symbols[emitter], symbol_column, tile.body, tile.sent)
            propagate(response, emitter, column, tile.sent, tile.air)
    subtract(residual, response.place, column, tile.air)


@lean_kernel
def _explain(ofdm: Ofdm, response: Response, decisions: Decisions, tile: Tile) -> None:
    residual = decisions.residual
    for column in range(MARGIN, residual.shape[2] - MARGIN, LANES):
        _subtract_symbols(ofdm, response, decisions.symbols, column, column, residual, tile)


@subroutine
def mean_symbol(ratio: Lanes) -> Lanes:
    """tanh(ratio / 2), by a rational form that reaches exactly 1 at a ratio of 6."""
    half = larger(-3, smaller(3, 0.5 * ratio))
    return half * (27 + half * half) / (27 + 9 * half * half)


@subroutine
def _step(old: Lanes, soft: Lanes, damping: float) -> Lanes:
    """The prefix doubles some of the signal, so whole steps overshoot. But a small step does no
    harm, and nor does one that only confirms a symbol."""
    step = mean_symbol(soft) - old
    return step * larger(damping, larger(1 - absolute(step), smaller(1, soft * old * _CONFIRMING)))


@subroutine
def _decide(
    used: Floats, offset: int, column: int, noise_power: float, variance: Lanes, damping: float,
    decisions: Decisions, progress: _Progress,
) -> Lanes:  # fmt: skip
    """Decide each subcarrier's pair by the max-log rule. Returns the energy of the change."""
    symbols, gram, evidence = decisions.symbols, progress.gram[column // LANES], progress.evidence
    first, second = progress.exchange[0], progress.exchange[1]
    on_a, on_b = load(decisions.present, (0, column)), load(decisions.present, (1, column))
    entropy, scale = noise_power * math.log(2), 4 / variance
    both = only_a = only_b = block_a = block_b = moved = splat(0)
    for carrier in range(len(used)):
        other = (carrier - offset) & (len(used) - 1)
        used_a, used_b = used[carrier], used[other]
        energy_a, energy_b = used_a * get(gram[0], carrier), used_b * get(gram[2], other)
        cross = used_a * used_b * get(gram[1], carrier)
        old_a, old_b = load(symbols, (0, carrier, column)), load(symbols, (1, other, column))
        a = used_a * get(first, carrier) + energy_a * old_a + cross * old_b
        b = used_b * get(second, other) + energy_b * old_b + cross * old_a
        soft_a = on_a * scale * (a - on_b * 0.5 * (absolute(b + cross) - absolute(b - cross)))
        soft_b = on_b * scale * (b - on_a * 0.5 * (absolute(a + cross) - absolute(a - cross)))
        step_a = _step(old_a, soft_a, damping)
        step_b = _step(old_b, soft_b, damping)
        store(decisions.soft, (0, carrier, column), soft_a)
        store(decisions.soft, (1, other, column), soft_b)
        store(symbols, (0, carrier, column), old_a + step_a)
        store(symbols, (1, other, column), old_b + step_b)
        put(first, carrier, step_a)
        put(second, other, step_b)
        moved += step_a * (energy_a * step_a + 2 * cross * step_b) + energy_b * step_b * step_b
        cost_a, cost_b = energy_a + used_a * entropy, energy_b + used_b * entropy
        only_a, only_b = only_a + 2 * absolute(a) - cost_a, only_b + 2 * absolute(b) - cost_b
        both += 2 * larger(absolute(a + b) - cross, absolute(a - b) + cross) - cost_a - cost_b
        block_a, block_b = block_a + energy_a, block_b + energy_b
    store(evidence, (0, column), larger(both, only_a) - larger(only_b, 0))
    store(evidence, (1, column), larger(both, only_b) - larger(only_a, 0))
    store(evidence, (2, column), block_a)
    store(evidence, (3, column), block_b)
    return moved


@subroutine
def _round(
    ofdm: Ofdm, response: Response, noise_power: float, damping: float, column: int,
    decisions: Decisions, tile: Tile, progress: _Progress,
) -> bool:  # fmt: skip
    """One round on one tile. Returns whether it changed much."""
    fetch(decisions.residual, response.place, column, tile.air)
    energy = splat(0)
    for row in range(len(response.place)):
        energy += dot(get(tile.air, row), get(tile.air, row))
    variance = larger(noise_power, _INTERFERENCE / len(response.place) * energy)
    for emitter in range(EMITTERS):
        match(ofdm, response, emitter, column, tile, progress.exchange[emitter])
    moved = _decide(
        ofdm.used, response.offset, column, noise_power, variance, damping, decisions, progress
    )
    _subtract_symbols(ofdm, response, progress.exchange, 0, column, decisions.residual, tile)
    return bool(least(_SETTLED * (ofdm.size + ofdm.prefix) * variance - moved) < 0)


@lean_kernel
def _cancel(
    ofdm: Ofdm, response: Response, overlaps: Array, noise_power: float, rounds: int, cold: bool,
    decisions: Decisions, tile: Tile, progress: _Progress,
) -> None:  # fmt: skip
    busy, done, limit = progress.busy, 0, rounds
    while done < limit:
        wave = 1 if done else min(_WAVE, rounds)
        for front in range(1, len(busy) + wave):
            for behind in range(wave):
                index, first = front - behind, done + behind == 0
                if not (0 < index < len(busy) - 1 and busy[index]):
                    continue
                column, damping = index * LANES, _FIRST_DAMPING if first else _DAMPING
                if first:
                    write_gram(ofdm, response, overlaps, column, tile.body, progress.gram[index])
                busy[index] = _round(
                    ofdm, response, noise_power, damping, column, decisions, tile, progress
                ) or (first and cold)
        done += wave
        if update_presence(progress.evidence, decisions.present, busy) > LANES:
            limit = min(done + rounds, 3 * rounds)  # the blocks that changed start over
        waiting = 0
        for index in range(1, len(busy) - 1):
            waiting += busy[index]
        if not waiting:
            break
