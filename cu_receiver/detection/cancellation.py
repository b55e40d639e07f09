"""Soft interference cancellation: the cheap detector that every other one starts from.

Each round filters the residual, decides the two symbols on each subcarrier jointly, and subtracts
the change. A block's residual power stands for the interference left in it, so decisions harden as
it clears, and the louder emitter is peeled off first without being told to.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.gram import subcarrier_gram
from cu_receiver.detection.grid import MARGIN, copy_of
from cu_receiver.detection.presence import update_presence
from cu_receiver.detection.response import EMITTERS, Ofdm, Response
from cu_receiver.detection.tile import match_blocks, modulate, subtract_blocks, tile_buffer
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.lanes import (
    LANES,
    Lanes,
    absolute,
    aligned_zeros,
    dot,
    larger,
    least,
    load,
    smaller,
    splat,
    store,
)

import os
_INTERFERENCE_SHARE = float(os.environ.get("SHARE", 0.8))
_SETTLED = float(os.environ.get("SETTLED", 3))
_DAMP = float(os.environ.get("DAMP", 0.65))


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


class _Scratch(NamedTuple):
    body: Floats
    echo: Floats
    matched: Floats
    change: Floats


def _scratch(ofdm: Ofdm, response: Response) -> _Scratch:
    size = ofdm.size
    return _Scratch(*map(tile_buffer, (size, len(response.place), size, size)))


def cancel(
    ofdm: Ofdm, response: Response, decisions: Decisions, noise_power: float, rounds: int, gate=None
) -> Floats:
    """Run up to `rounds` rounds, each on the tiles that still change. Returns the Gram entries."""
    width = decisions.present.shape[1]
    if gate is None: gate = np.ones(ofdm.size + ofdm.prefix, np.float32)
    gram = subcarrier_gram(ofdm, response, gate)
    evidence = np.zeros((2 * EMITTERS, width), np.float32)
    busy = np.ones(width // LANES, np.bool_)
    scratch, trail = _scratch(ofdm, response), np.empty(width, np.float32)
    for i in range(rounds):
        _round(ofdm, response, gram, gate, noise_power, decisions, scratch, evidence, busy, _INTERFERENCE_SHARE, _SETTLED, _DAMP if i else 1.0)
        WORK[0] += busy.mean()
        if not update_presence(evidence, trail, decisions.present, busy):
            break
    return gram
WORK=[0]

def explain(ofdm: Ofdm, response: Response, samples: Floats, decisions: Decisions) -> None:
    """Work the residual out afresh, after the channel or the samples have changed."""
    decisions.residual[...] = samples
    _subtract_all(ofdm, response, decisions, _scratch(ofdm, response))


@lean_kernel
def _subtract_all(ofdm: Ofdm, response: Response, decisions: Decisions, scratch: _Scratch) -> None:
    residual, body = decisions.residual, scratch.body
    for column in range(MARGIN, residual.shape[2] - MARGIN, LANES):
        for emitter in range(EMITTERS):
            modulate(ofdm, decisions.symbols[emitter], column, body)
            subtract_blocks(ofdm, response, emitter, column, body, scratch.echo, residual)


@subroutine
def mean_symbol(ratio: Lanes) -> Lanes:
    """tanh(ratio / 2), by a rational form that reaches exactly 1 at a ratio of 6."""
    half = larger(-3, smaller(3, 0.5 * ratio))
    return half * (27 + half * half) / (27 + 9 * half * half)


@subroutine
def _decide(
    ofdm: Ofdm, gram: Floats, column: int, noise_power: float, variance: Lanes,
    decisions: Decisions, scratch: _Scratch, evidence: Floats, damp
) -> Lanes:  # fmt: skip
    """Decide each subcarrier's pair by the max-log rule. Returns the energy of the change."""
    symbols, present = decisions.symbols, decisions.present
    on_a, on_b = load(present, (0, column)), load(present, (1, column))
    entropy, scale = noise_power * math.log(2), 4 / variance
    both = only_a = only_b = block_a = block_b = moved = splat(0)
    for carrier in range(ofdm.size):
        if not ofdm.used[carrier]:
            continue
        energy_a, energy_b = load(gram, (0, carrier, column)), load(gram, (2, carrier, column))
        cross = load(gram, (1, carrier, column))
        old_a, old_b = load(symbols, (0, carrier, column)), load(symbols, (1, carrier, column))
        a = load(scratch.matched, (0, carrier, 0)) + energy_a * old_a + cross * old_b
        b = load(scratch.matched, (1, carrier, 0)) + energy_b * old_b + cross * old_a
        soft_a = on_a * scale * (a - on_b * 0.5 * (absolute(b + cross) - absolute(b - cross)))
        soft_b = on_b * scale * (b - on_a * 0.5 * (absolute(a + cross) - absolute(a - cross)))
        step_a, step_b = mean_symbol(soft_a) - old_a, mean_symbol(soft_b) - old_b
        step_a *= larger(damp, 1 - absolute(step_a)); step_b *= larger(damp, 1 - absolute(step_b))
        store(decisions.soft, (0, carrier, column), soft_a)
        store(decisions.soft, (1, carrier, column), soft_b)
        store(symbols, (0, carrier, column), old_a + step_a)
        store(symbols, (1, carrier, column), old_b + step_b)
        store(scratch.change, (0, carrier, 0), step_a)
        store(scratch.change, (1, carrier, 0), step_b)
        moved += step_a * (energy_a * step_a + 2 * cross * step_b) + energy_b * step_b * step_b
        cost_a, cost_b = energy_a + entropy, energy_b + entropy
        only_a += 2 * absolute(a) - cost_a
        only_b += 2 * absolute(b) - cost_b
        both += 2 * larger(absolute(a + b) - cross, absolute(a - b) + cross) - cost_a - cost_b
        block_a += energy_a
        block_b += energy_b
    store(evidence, (0, column), larger(both, only_a) - larger(only_b, 0))
    store(evidence, (1, column), larger(both, only_b) - larger(only_a, 0))
    store(evidence, (2, column), block_a)
    store(evidence, (3, column), block_b)
    return moved


@lean_kernel
def _round(
    ofdm: Ofdm, response: Response, gram: Floats, gate: Floats, noise_power: float,
    decisions: Decisions, scratch: _Scratch, evidence: Floats, busy: Array, share, settled, damp
) -> None:  # fmt: skip
    residual, body, echo, place = decisions.residual, scratch.body, scratch.echo, response.place
    for column in range(MARGIN, residual.shape[2] - MARGIN, LANES):
        if not busy[column // LANES]:
            continue
        energy = splat(0)
        for row in range(len(place)):
            sample = load(residual, (place[row, 0], column + place[row, 1]))
            energy += dot(sample, sample)
        variance = larger(noise_power, share / len(place) * energy)
        for emitter in range(EMITTERS):
            matched = scratch.matched[emitter]
            match_blocks(ofdm, response, emitter, column, residual, gate, echo, body, matched)
        moved = _decide(ofdm, gram, column, noise_power, variance, decisions, scratch, evidence, damp)
        for emitter in range(EMITTERS):
            modulate(ofdm, scratch.change[emitter], 0, body)
            subtract_blocks(ofdm, response, emitter, column, body, echo, residual)
        busy[column // LANES] = least(settled * variance - moved) < 0
