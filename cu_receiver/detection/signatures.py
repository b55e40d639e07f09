"""Single columns of the channel matrix H[n], for the search among doubtful symbols.

Here the lanes run along time, within one block, and not across blocks.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from cu_receiver.arrays import Floats
from cu_receiver.detection.response import Ofdm, Response
from cu_receiver.jit import subroutine
from cu_receiver.lanes import LANES, aligned_zeros, load, pair, store, whole_lanes


class Waves(NamedTuple):
    """The planar tables that signatures are built from."""

    carriers: Floats
    """Each subcarrier's block with its prefix, between two runs of `span` zeros."""
    turn: Floats
    """`Response.turn`, padded with zeros to `span` rows."""
    span: int


def waves_for(ofdm: Ofdm, response: Response) -> Waves:
    paths, rows = response.turn.shape
    span = whole_lanes(rows)
    turn = aligned_zeros(2, paths, span)
    turn[0, :, :rows], turn[1, :, :rows] = response.turn.real, response.turn.imag
    return Waves(_carriers(ofdm.size, ofdm.prefix, span), turn, span)


@cache
def _carriers(size: int, prefix: int, span: int) -> Floats:
    phase = 2 * np.pi * np.outer(np.arange(size), np.arange(-prefix, size)) / size
    waves = np.stack([np.cos(phase), np.sin(phase)]) / np.sqrt(size)
    return np.pad(waves, ((0, 0), (0, 0), (span, span))).astype(np.float32)


@subroutine
def write_signature(
    response: Response, waves: Waves, emitter: int, carrier: int, column: int, out: Floats,
    slot: int,
) -> None:  # fmt: skip
    """What a symbol of +1 leaves in the rows of the span, into out[:, slot]."""
    for row in range(0, waves.span, LANES):
        arrived = pair(0, 0)
        for path in range(response.first_path[emitter], response.first_path[emitter + 1]):
            echo = pair(0, 0)
            for tap in range(response.first_tap[path], response.first_tap[path + 1]):
                gain = pair(response.taps[0, tap, column], response.taps[1, tap, column])
                echo += gain * load(
                    waves.carriers, (carrier, waves.span + row - response.rows[tap])
                )
            arrived += echo * load(waves.turn, (path, row))
        store(out, (slot, row), arrived)
