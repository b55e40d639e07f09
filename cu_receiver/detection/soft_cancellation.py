"""Soft interference cancellation: the cheap detector that every other one starts from.

Each round filters the residual, decides every symbol, and subtracts the change. A block's residual
power stands for the interference left in it, so decisions harden as it clears, and the louder
emitter is peeled off first without being told to. Power cannot order two emitters that are about
as loud, so such a pair is decided jointly on each subcarrier.

Where an emitter is undecided, the first round can taper the prefix into the block's end. Counted
whole, the prefix makes the subcarriers interfere at -8 dB. Four levels, or a third emitter, get no
taper: their decisions must harden slowly, or they stick.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from cu_receiver.detection.activity import update_activity
from cu_receiver.detection.bands import BAND_SUBCARRIERS, NARROW_SUBCARRIERS, write_band_powers
from cu_receiver.detection.decisions import Decisions, Noise
from cu_receiver.detection.gram import write_gram, write_overlaps
from cu_receiver.detection.settling import settle
from cu_receiver.detection.soft_decisions import (
    INTERFERENCE_SHARE,
    Tile,
    decide_alone,
    decide_beside,
    decide_pair,
)
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    absolute,
    conj,
    get,
    larger,
    load,
    put,
    splat,
    store,
    total,
    unsigned,
)
from cu_receiver.jit.stack import complex_rows, real_rows
from cu_receiver.model.grid import MARGIN, clear, fetch, prefetch_tile, subtract
from cu_receiver.model.ofdm import Ofdm, demodulate, modulate
from cu_receiver.model.propagation import SPARE_ROWS, match, prefetch_gains, propagate
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats

# The prefix counts some samples twice, so a whole step overshoots by up to 2 M / P = 1.6.
_DAMPING = 0.7
_FIRST_DAMPING = 0.9  # the first step has furthest to go
_CERTAIN_LLR = 35.0  # once the channel is known well, so large an LLR seldom has the wrong sign
_WAVE_ROUNDS = 4  # they follow each other down the window, while its tiles are in the cache
_MAX_WAVES = 6  # four emitters are peeled off in about twenty rounds
_HARD_ENERGY = 0.8  # of soft symbols, which have 1 once they are sure
_ROUNDING = 1e-5  # a sum of steps that float32 may leave of symbols that are hard
# The share of the residual that a tapered round takes for interference. Haste saves rounds, but
# leaves more symbols stuck in a null. The local search mends those, unless their emitter is so loud
# that they drown the other.
_HASTY_SHARE, _CAUTIOUS_SHARE = 0.1, 0.3
_MAX_HASTY_RATIO = 10.0


class _Room(NamedTuple):
    """One tile on its way from the samples in `air` to the subcarriers, and back."""

    exchange: Floats
    body: Floats
    blocks: Floats
    air: Floats


def cancel(
    ofdm: Ofdm, response: Response, decisions: Decisions, noise: Noise,
    pair: tuple[int, int] | None, switching: bool = True, taper_first: bool = False,
) -> None:  # fmt: skip
    """Run rounds until each tile settles.

    `pair` names a BPSK emitter and another. Without `switching`, `decisions.active` stays as it is.
    To `taper_first` is for channels that are known well.
    """
    emitters, width = decisions.active.shape
    taper_first &= emitters <= 2 and not decisions.rails.dense
    evidence, trail = np.zeros((emitters, 2, width), np.float32), np.empty(width, np.float32)
    overlaps = np.zeros((emitters + 1, len(response.edges) - 1, 2 * len(response.place)), complex)
    tapered = response.turn * _taper(ofdm.size, ofdm.prefix) if taper_first else response.turn
    _cancel(
        ofdm, response, tapered, _first_share(ofdm, response), decisions, noise.floor,
        np.reciprocal(noise.profile), pair or (-1, -1), switching, taper_first, evidence, trail,
        np.ones(width // LANES, np.bool_), overlaps,
    )  # fmt: skip


def _first_share(ofdm: Ofdm, response: Response) -> float:
    powers = np.add.reduceat(response.power, response.first_tap[:-1]).tolist()
    share = _HASTY_SHARE if max(powers) < _MAX_HASTY_RATIO * min(powers) else _CAUTIOUS_SHARE
    # The same Doppler makes the closer subcarriers of a wide block leak more.
    return min(INTERFERENCE_SHARE, share * max(1, ofdm.size / NARROW_SUBCARRIERS))


@cache
def _taper(size: int, prefix: int) -> Floats:
    """Weights for a block's samples. Those of a prefix's sample and of its twin add up."""
    rising = (np.arange(prefix) + 0.5) / max(1, prefix)
    weights = np.concatenate([rising, np.ones(size - prefix), 1 - rising])
    return np.asarray(weights * (size + prefix) / size, np.float32)


@subroutine
def _match_all(
    ofdm: Ofdm, response: Response, turn: Array, decisions: Decisions, floor: float, tile: Tile,
    room: _Room,
) -> None:  # fmt: skip
    """Write the tile's `exchange` and `llr_scales`."""
    scale, first, column = np.float32(1 / math.sqrt(ofdm.size)), decisions.rails.first, tile.column
    for emitter in range(len(turn)):
        match(response, emitter, column, room.air, room.blocks)
        demodulate(ofdm, turn[emitter], room.blocks, room.body)
        real, imag = room.exchange[first[emitter]], room.exchange[first[emitter + 1] - 1]
        for carrier in range(ofdm.size):  # with one rail, the real part is written last
            output = scale * ofdm.used[unsigned(carrier)] * get(room.body, carrier)
            put(imag, carrier, output.imag)
            put(real, carrier, output.real)
        scales, trust = tile.llr_scales[emitter], tile.trust[first[emitter]]
        write_band_powers(
            tile.variance, room.body, tile.gram[emitter], trust, ofdm.used, room.blocks, scales
        )
        on = load(decisions.active, (emitter, column))
        for band in range(len(scales)):
            put(scales, band, 4 * on / larger(floor, get(scales, band)))


@subroutine
def _subtract_steps(
    ofdm: Ofdm, response: Response, column: int, first: Array, residual: Floats, room: _Room
) -> None:
    moved = False
    for emitter in range(len(response.turn)):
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
            put(room.blocks, sample, turn[unsigned(sample)] * value)
        propagate(response, emitter, column, room.blocks, room.air)
    if moved:
        subtract(residual, response.place, column, room.air)


@subroutine
def _decide_all(
    used: int, offsets: Array, pair: tuple[int, int], decisions: Decisions, tile: Tile
) -> Lanes:
    """Returns the energy of the change."""
    (one, two), moved, rails, both_bpsk = pair, splat(0), decisions.rails, False
    if one >= 0:
        offset, rail = offsets[two] - offsets[one], rails.first[two]
        both_bpsk = rails.first[two + 1] - rail == 1 and rails.levels[rail] == 2
        arguments = (used, offset, one, two, decisions, tile)
        moved = decide_pair(*arguments) if both_bpsk else decide_beside(*arguments)
    for emitter in range(len(decisions.active)):
        if emitter != one and not (emitter == two and both_bpsk):
            moved += decide_alone(used, emitter, decisions, tile)
    return moved


@subroutine
def _write_grams(
    ofdm: Ofdm, response: Response, pair: tuple[int, int], overlaps: Array, column: int,
    lags: Floats, taps: Floats, grams: Floats,
) -> None:  # fmt: skip
    emitters = len(response.turn)
    for entry in range(emitters + (pair[0] >= 0)):
        left, right = (entry, entry) if entry < emitters else pair
        write_gram(ofdm, response, left, right, overlaps[entry], column, lags, taps, grams[entry])
        offset = response.offsets[right] - response.offsets[left]
        for carrier in range(ofdm.size):
            other = (carrier - offset) & (ofdm.size - 1)
            used = ofdm.used[unsigned(carrier)] * ofdm.used[unsigned(other)]
            put(grams[entry], carrier, used * get(grams[entry], carrier))
            put(grams[emitters + 1], carrier, used * get(lags, carrier).imag)


@subroutine
def _load_symbols(decisions: Decisions, column: int, symbols: Floats) -> float:
    """Returns the least energy that any emitter has in a block, as a mean over the tile."""
    first, lowest = decisions.rails.first, math.inf
    for emitter in range(len(decisions.active)):
        energy = splat(0)
        for rail in range(first[emitter], first[emitter + 1]):
            for carrier in range(symbols.shape[1]):
                symbol = load(decisions.symbols, (rail, carrier, column))
                put(symbols[rail], carrier, symbol)
                energy += symbol * symbol
        lowest = min(lowest, total(energy) / LANES)
    return lowest


@subroutine
def _store_symbols(symbols: Floats, soft: Floats, column: int, decisions: Decisions) -> None:
    for rail in range(len(symbols)):
        for carrier in range(symbols.shape[1]):
            store(decisions.symbols, (rail, carrier, column), get(symbols[rail], carrier))
            store(decisions.soft, (rail, carrier, column), get(soft[rail], carrier))


@lean_kernel
def _cancel(
    ofdm: Ofdm, response: Response, tapered: Array, first_share: float, decisions: Decisions,
    floor: float, trust: Floats, pair: tuple[int, int], switching: bool, taper_first: bool,
    evidence: Floats, trail: Floats, busy: Array, overlaps: Array,
) -> None:  # fmt: skip
    """A block overlaps the next tile's first, so no tile may run more than a round ahead of it."""
    emitters, span, period = len(decisions.active), len(response.place), ofdm.size + ofdm.prefix
    first_tile, stop_tile, used = MARGIN // LANES, len(busy) - MARGIN // LANES, 0
    residual, first, by_rail = decisions.residual, decisions.rails.first, trust.shape
    air, taps, soft = complex_rows(span + SPARE_ROWS), complex_rows(2 * span), real_rows(by_rail)
    room = _Room(real_rows(by_rail), complex_rows(ofdm.size), complex_rows(period), air)
    llr_scales = real_rows((emitters, ofdm.size // BAND_SUBCARRIERS))
    # These two are for each tile that a wave is passing over.
    grams = real_rows((_WAVE_ROUNDS, emitters + 2, ofdm.size))
    means = real_rows((_WAVE_ROUNDS, len(trust), ofdm.size))
    for entry in range(emitters + (pair[0] >= 0)):
        left, right = (entry, entry) if entry < emitters else pair
        write_overlaps(ofdm, response, left, right, overlaps[entry])
    certain_llr = _CERTAIN_LLR if taper_first else math.inf
    for carrier in range(ofdm.size):
        used += ofdm.used[carrier] > 0
    for wave in range(_MAX_WAVES):
        waiting = 0
        for front in range(first_tile, stop_tile + _WAVE_ROUNDS):
            for behind in range(_WAVE_ROUNDS):
                at, energy = front - behind, 1.0
                if not (first_tile <= at < stop_tile and busy[at]):
                    continue
                column = at * LANES
                gram = grams[at % _WAVE_ROUNDS]
                symbols = means[at % _WAVE_ROUNDS]
                if not behind:
                    prefetch_tile(residual, column)
                    prefetch_tile(decisions.symbols, column)
                    prefetch_tile(decisions.soft, column)
                    prefetch_gains(response, 0, len(response.rows), column)
                    loaded = _load_symbols(decisions, column, symbols) / used
                    energy = 1.0 if wave else loaded
                    _write_grams(ofdm, response, pair, overlaps, column, room.body, taps, gram)
                # A tile that keeps moving is swinging: in a deep fade, the neighbouring symbols
                # show only at the block's edges, and all correct the same error at once.
                turn, share, damping = response.turn, INTERFERENCE_SHARE, _DAMPING * 2 / (2 + wave)
                if taper_first and not energy:
                    turn, share, damping = tapered, first_share, 1.0
                elif energy < _HARD_ENERGY:
                    damping = _FIRST_DAMPING
                variance = larger(floor, share * fetch(residual, response.place, column, air))
                tile = Tile(
                    column, variance, llr_scales, damping, certain_llr, trust, gram, symbols, soft,
                    room.exchange, evidence,
                )  # fmt: skip
                _match_all(ofdm, response, turn, decisions, floor, tile, room)
                moved = _decide_all(used, response.offsets, pair, decisions, tile)
                _subtract_steps(ofdm, response, column, first, residual, room)
                # With little yet decided, the interference is too high a yardstick to stop by.
                busy[at] = energy < _HARD_ENERGY or not settle(
                    ofdm, response, decisions, floor, moved, tile, air
                )
                if not busy[at] or behind == _WAVE_ROUNDS - 1:
                    waiting += busy[at]
                    _store_symbols(symbols, soft, column, decisions)
        if switching and wave < _MAX_WAVES - 1:
            waiting += update_activity(evidence, trail, decisions.active, busy)
        if not waiting:
            break
