"""An exact search among the doubtful symbols, after soft cancellation has settled the rest.

Around each doubtful symbol, its least reliable neighbours in time and frequency form a group, which
is then decided as a whole. A block whose residual stands out is *stuck* on wrong symbols, however
sure they look. Its weakest symbols are searched too, until its residual is down.

A *seed* is a cell (see `neighbours.py`) that a group may be built around.
"""

from typing import NamedTuple

import numpy as np

from cu_receiver.detection.bands import NARROW_SUBCARRIERS
from cu_receiver.detection.decisions import Decisions, Noise
from cu_receiver.detection.group import NEVER, Group, empty_group, mean_power, resolve
from cu_receiver.detection.neighbours import gather_around, gather_run
from cu_receiver.detection.signatures import Signatures, signatures_for
from cu_receiver.detection.soft_decisions import DOUBTFUL_LLR
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    absolute,
    aligned_empty,
    get,
    larger,
    least,
    load,
    put,
    smaller,
    splat,
    unsigned,
)
from cu_receiver.jit.stack import complex_rows
from cu_receiver.model.grid import (
    ALL_COLUMNS,
    MARGIN,
    fetch,
    prefetch_tile,
    put_in_time_order,
)
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats

# Below this SDNR, 24 dB, cancellation's mistakes are much less overconfident, and a burst of noise
# looks like a stuck block. Searching all that would cost several times as much, and mend about
# 2 bits in 100,000.
_CLEAR_SDNR = 250.0
_DOUBTFUL_LLR_IN_NOISE = 12.0
# Phase noise makes bursts at any SDNR. So each false alarm raises the residual from which a block
# counts as stuck, and each true one lowers it. These two balance where one alarm in ten is true.
_AFTER_FALSE_ALARM, _AFTER_TRUE_ALARM = 1.04, 0.7
_SWEEPS = 3  # a flip changes what its neighbours should be, so they are searched again
# The search's allowance, in filter taps a sample: about what soft cancellation takes at its worst.
_TAPS_PER_SAMPLE = 100


class _SearchRoom(NamedTuple):
    residual: Floats
    """In time order, and kept up to date."""
    copied: Array
    """For each tile, whether `residual` holds it yet. Most are never searched."""
    offsets: Array
    """`Response.offsets` for each rail."""
    pending: Array
    """For each column, the last sweep that must visit it."""
    clear: bool
    """Every emitter is well above the noise."""
    seeds: Floats
    """For each cell of a tile, its least LLR magnitude. It is NEVER once it has been searched."""
    spare: Floats
    """Room for `put_in_time_order`."""


def search_doubtful(
    ofdm: Ofdm, response: Response, decisions: Decisions, noise: Noise, least_sdnr: float,
    tiles: slice = ALL_COLUMNS,
) -> None:  # fmt: skip
    """Improve `decisions.soft` and `decisions.symbols` in these tiles, but not the residual grid.

    `least_sdnr` is the mean of the weakest emitter.
    """
    signatures = signatures_for(ofdm, response)
    room = _SearchRoom(
        np.empty((2, decisions.residual[0].size), np.float32),
        np.zeros(decisions.soft.shape[2] // LANES, np.bool_),
        response.offsets[decisions.rails.emitter],
        np.zeros(decisions.soft.shape[2], np.int8),
        least_sdnr > _CLEAR_SDNR,
        aligned_empty(ofdm.size, LANES),
        aligned_empty(ofdm.size + ofdm.prefix, LANES),
    )
    room.pending[tiles] = 1
    group = empty_group(signatures.span, ofdm.size + ofdm.prefix)
    _search(ofdm, response, signatures, noise, decisions, room, group)


@subroutine
def _llr_limit(excess: Lanes, weakest: Lanes, clear: bool) -> Lanes:
    """Symbols with a smaller LLR magnitude than this are searched.

    The block has `excess` times the usual residual power, and `weakest` is its least magnitude.
    """
    stuck = larger(0, smaller(1, excess - 1.5))
    limit = larger(DOUBTFUL_LLR, stuck * smaller(3 * weakest, NEVER / 4))
    return limit if clear else splat(_DOUBTFUL_LLR_IN_NOISE)


@subroutine
def _write_seeds(ofdm: Ofdm, decisions: Decisions, tile: int, room: _SearchRoom) -> Lanes:
    """Write each cell's least LLR magnitude, and return the least in each block."""
    seeds, weakest = room.seeds, splat(NEVER)
    for cell in range(ofdm.size):
        put(seeds, cell, weakest)
    for rail in range(len(room.offsets)):
        offset = room.offsets[rail]
        on = load(decisions.active, (decisions.rails.emitter[rail], tile))
        for carrier in range(ofdm.size):
            unsent = (0.5 - ofdm.used[unsigned(carrier)] * on) * (2 * NEVER)
            magnitude = larger(absolute(load(decisions.soft, (rail, carrier, tile))), unsent)
            cell = (carrier + offset) & (ofdm.size - 1)
            put(seeds, cell, smaller(get(seeds, cell), magnitude))
            weakest = smaller(weakest, magnitude)
    return weakest


@subroutine
def _weakest_seed(seeds: Floats, lane: int) -> tuple[int, float]:
    """Its cell and its LLR magnitude."""
    weakest, lowest = 0, np.float32(NEVER)
    for cell in range(len(seeds)):
        if seeds[cell, unsigned(lane)] < lowest:
            weakest, lowest = cell, seeds[cell, unsigned(lane)]
    return weakest, float(lowest)


@subroutine
def _copy_residual(grid: Floats, start_sample: int, stop_sample: int, room: _SearchRoom) -> None:
    samples = LANES * grid.shape[1]
    for tile in range(start_sample // samples, min(stop_sample // samples + 1, len(room.copied))):
        if not room.copied[tile]:
            room.copied[tile] = True
            put_in_time_order(grid, tile * LANES, room.spare, room.residual)


@subroutine
def _search_block(
    ofdm: Ofdm, response: Response, signatures: Signatures, noise: Noise, decisions: Decisions,
    room: _SearchRoom, group: Group, column: int, usual_power: float, share: float,
) -> tuple[int, bool, float]:  # fmt: skip
    """Search the seeds under this share of their limit, the weakest first.

    Returns how many symbols that took, whether any changed its level, and the least seed.
    """
    members, offsets, wrap, lane = group.members, room.offsets, ofdm.size - 1, column % LANES
    start, work, flipped = column * (ofdm.size + ofdm.prefix) + response.origin, 0, False
    cell, seed = _weakest_seed(room.seeds, lane)
    weakest = seed
    while True:
        excess = mean_power(room.residual, start, len(response.place)) / usual_power
        if not seed < share * least(_llr_limit(splat(excess), splat(weakest), room.clear)):
            return work, flipped, weakest
        room.seeds[cell, lane] = NEVER
        for along_time in range(2):
            if along_time:
                count = gather_run(ofdm, offsets, decisions, cell, column, group)
            else:
                count = gather_around(ofdm, offsets, decisions, cell, column, group)
            work += count
            flipped |= count > 0 and resolve(
                ofdm, response, signatures, noise, decisions, room.residual, count, group
            )
            for i in range(count):  # the cells beside it need no group if they were in this one
                met = (members[i, 1] + offsets[members[i, 0]]) & wrap
                if members[i, 2] == column and (met - cell + 1) & wrap <= 2:
                    room.seeds[met, lane] = NEVER
        cell, seed = _weakest_seed(room.seeds, lane)


@lean_kernel
def _search(
    ofdm: Ofdm, response: Response, signatures: Signatures, noise: Noise, decisions: Decisions,
    room: _SearchRoom, group: Group,
) -> None:  # fmt: skip
    """When the allowance runs short, only the most doubtful symbols are searched."""
    cost = signatures.span * (len(response.rows) / len(decisions.active) + len(group.ranks))
    period, air = ofdm.size + ofdm.prefix, complex_rows(len(response.place))
    income = LANES * period * _TAPS_PER_SAMPLE / cost
    credit = reserve = income * len(room.pending) / (4 * LANES)
    # In a wide block a search costs more, and soft values go by each band's residual, so fewer
    # symbols count as doubtful.
    most, alarm_factor = min(1.0, NARROW_SUBCARRIERS / ofdm.size) ** (1 / 3), 1.0
    for sweep in range(1, _SWEEPS + 1):
        for tile in range(MARGIN, len(room.pending) - MARGIN, LANES):
            due, share = 0, min(most, credit / reserve)
            for column in range(tile, tile + LANES):
                due = max(due, room.pending[unsigned(column)])
            if due < sweep:
                continue
            credit += income / sweep**2
            prefetch_tile(decisions.soft, tile)
            prefetch_tile(decisions.residual, tile)
            weakest = _write_seeds(ofdm, decisions, tile, room)
            power = fetch(decisions.residual, response.place, tile, air)
            # The least of a tile's powers is about three quarters of their mean.
            usual = alarm_factor * max(noise.floor, min(least(power) * (4 / 3), 3 * noise.floor))
            if least(weakest - share * _llr_limit(power / usual, weakest, room.clear)) >= 0:
                continue
            start = (tile - 1) * period + response.origin
            stop = start + (LANES + len(group.ranks)) * period + signatures.span
            _copy_residual(decisions.residual, start, stop, room)
            for column in range(tile, tile + LANES):
                if room.pending[column] < sweep:
                    continue
                work, flipped, least_llr = _search_block(
                    ofdm, response, signatures, noise, decisions, room, group, column, usual, share
                )
                credit -= work
                if flipped:
                    for near in range(column - 1, column + 2):
                        room.pending[near] = sweep + 1
                if work and least_llr >= DOUBTFUL_LLR:
                    alarm_factor *= _AFTER_TRUE_ALARM if flipped else _AFTER_FALSE_ALARM
                    alarm_factor = max(1.0, alarm_factor)
