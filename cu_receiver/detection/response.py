"""The channel as the detectors see it: every tap's gain for every block of a window.

The block that emitter e sends in column n arrives as

    y[n P + origin + row] = sum over e's paths k of  turn[k, row] *
                            sum over k's taps t of  taps[t, n] x[row - rows[t]]

where x is the block with its prefix. This is the paper's eq. (7) with a free FIR in place of the
pulse and the delay, so a long pulse, an unaligned jammer and a sliding clock need no extra case.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.waveform import Waveform

EMITTERS = 2


class Ofdm(NamedTuple):
    """A `Waveform` in the form that kernels take."""

    size: int
    prefix: int
    used: Floats
    """1 for each subcarrier that carries a bit, else 0."""
    twiddles: Array
    reverse: Array
    """Each FFT index with its bits reversed."""


class Response(NamedTuple):
    taps: Floats
    """Planar, shaped (2, taps, width); sorted by emitter, path and row."""
    rows: Array
    first_tap: Array
    """Path k has the taps from first_tap[k] up to first_tap[k + 1]."""
    first_path: Array
    """Likewise the paths of each emitter. An emitter may have none."""
    turn: Array
    """Each path's Doppler rotation within a block, shaped (paths, span)."""
    origin: int
    """Where row 0 lies, in samples after the start of the block's own column."""
    place: Array
    """For each row of the span: its row in the grid, and how many columns later."""
    offset: int
    """The second emitter arrives this many subcarriers up: its m - offset meets the first's m."""


@cache
def ofdm_for(waveform: Waveform) -> Ofdm:
    size = waveform.subcarriers
    used = np.zeros(size, np.float32)
    used[waveform.used] = 1
    twiddles = np.exp(-2j * np.pi * np.arange(size // 2) / size).astype(np.complex64)
    reverse = [int(f"{index:0{size.bit_length() - 1}b}"[::-1], 2) for index in range(size)]
    return Ofdm(size, waveform.prefix, used, twiddles, np.array(reverse))


@cache
def places(origin: int, span: int, block_samples: int) -> Array:
    """`Response.place` for rows that start `origin` samples into their column."""
    later, row = np.divmod(origin + np.arange(span), block_samples)
    return np.stack([row, later], axis=1)
