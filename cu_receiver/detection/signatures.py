"""Single columns of the channel matrix H[n], for the detectors that take one block at a time.

Here the lanes run along time, within one block, and not across blocks.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    load,
    pair,
    store,
    unsigned,
    whole_lanes,
)
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats

_KEPT_COLUMNS = 16  # a power of two, and more than any group spans


class Signatures(NamedTuple):
    """The planar tables that signatures are built from."""

    carriers: Floats
    """Each subcarrier's block with its prefix, between two runs of `span` zeros."""
    turn: Floats
    """`Response.turn`, and a vector of padding."""
    gains: Floats
    """For the latest columns, each tap's gain at each row that it reaches."""
    held: Array
    """Which column each entry of `gains` holds, for each emitter."""
    span: int


def signatures_for(ofdm: Ofdm, response: Response) -> Signatures:
    (emitters, period), span = response.turn.shape, whole_lanes(len(response.place))
    turn = aligned_zeros(2, emitters, period + LANES)
    turn[0, :, :period], turn[1, :, :period] = response.turn.real, response.turn.imag
    gains = aligned_zeros(_KEPT_COLUMNS, 2, len(response.rows), span + LANES)
    held = np.full((_KEPT_COLUMNS, emitters), -1)
    return Signatures(_carriers(ofdm.size, ofdm.prefix, span), turn, gains, held, span)


@cache
def _carriers(size: int, prefix: int, span: int) -> Floats:
    phase = 2 * np.pi * np.outer(np.arange(size), np.arange(-prefix, size)) / size
    waves = np.stack([np.cos(phase), np.sin(phase)]) / np.sqrt(size)
    return np.pad(waves, ((0, 0), (0, 0), (span, span))).astype(np.float32)


@subroutine
def _gain(tile: Floats, row: int, lane: int) -> Lanes:
    return pair(tile[unsigned(row), 0, unsigned(lane)], tile[unsigned(row), 1, unsigned(lane)])


@subroutine
def hold_gains(response: Response, tables: Signatures, emitter: int, column: int) -> int:
    """Fill an entry of `tables.gains`, and say which. Nothing uses its rows past a block's end."""
    entry, segments = column & (_KEPT_COLUMNS - 1), len(response.edges) - 1
    gains, tile, lane = tables.gains[entry], response.gains[column // LANES], column % LANES
    if tables.held[entry, emitter] != column:
        tables.held[entry, emitter] = column
        for tap in range(response.first_tap[emitter], response.first_tap[emitter + 1]):
            for segment in range(segments):
                at = response.slots[tap]
                mean, slope = _gain(tile, at[0] + segment, lane), _gain(tile, at[1] + segment, lane)
                curve = _gain(tile, at[2] + segment, lane)
                for sample in range(response.edges[segment], response.edges[segment + 1], LANES):
                    u, turn = load(response.ramp, (sample,)), load(tables.turn, (emitter, sample))
                    gain = turn * (mean + u * (slope + u * curve))
                    store(gains, (tap, response.rows[tap] + sample), gain)
    return entry


@subroutine
def write_signature(
    ofdm: Ofdm, response: Response, tables: Signatures, emitter: int, carrier: int, column: int,
    symbol: complex, out: Floats, slot: int,
) -> None:  # fmt: skip
    """What this symbol leaves in the rows of the span, into out[:, slot]."""
    gains = tables.gains[hold_gains(response, tables, emitter, column)]
    first, stop, rows = response.first_tap[emitter], response.first_tap[emitter + 1], response.rows
    last = first
    for row in range(0, tables.span, LANES):
        while last < stop and rows[unsigned(last)] < row + LANES:  # only these taps reach the rows
            last += 1
        while first < last and rows[unsigned(first)] + ofdm.size + ofdm.prefix <= row:
            first += 1
        by_real = by_imag = pair(0, 0)  # two sums, so that neither waits for the other
        for tap in range(first, last):
            sent = load(tables.carriers, (carrier, tables.span + row - rows[unsigned(tap)]))
            gain = load(gains, (tap, row))
            by_real, by_imag = by_real + gain.real * sent, by_imag + gain.imag * sent
        arrived = pair(by_real.real - by_imag.imag, by_real.imag + by_imag.real)
        store(out, (slot, row), symbol * arrived)
