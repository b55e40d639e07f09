"""How far a receiver's results are from the truth."""

import math

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.simulation.scene import DropoutKind
from cu_receiver.simulation.truth import Truth

MAX_OFFSET_BLOCKS = 3
"""A blind receiver may start its count this far from ours, so as many at each end go unscored."""


def bit_error_rate(
    got_bits: Array | bytes, truth: Truth, *, start_s: float = 0.0, end_s: float = math.inf
) -> float:
    """The share of wrong bits among those that the UAV sent from `start_s` to `end_s`.

    `got_bits` is the whole output from its first block: an array of 0 and 1, or bytes packed MSB
    first. One block offset and one polarity are allowed for the span, and a missing bit is half
    wrong. Gaps of unknown length before the span are taken to be absent from the output.
    """
    waveform = truth.scene.waveform
    width = waveform.bits_per_block
    if isinstance(got_bits, bytes):
        got_bits = np.unpackbits(np.frombuffer(got_bits, np.uint8))
    got = got_bits.ravel()[: got_bits.size // width * width].reshape(-1, width)
    blocks = np.arange(MAX_OFFSET_BLOCKS, truth.blocks - MAX_OFFSET_BLOCKS)
    seconds = truth.uav.block_start_s(blocks)
    blocks = blocks[(seconds >= start_s) & (seconds < end_s) & truth.uav.is_on(seconds)]
    if not len(blocks):
        raise ValueError(f"the UAV sends nothing from {start_s} s to {end_s} s")
    unseen_s = sum(
        lost.seconds
        for lost in truth.scene.dropouts
        if lost.kind == DropoutKind.UNKNOWN_GAP and lost.start_s < start_s
    )
    rows = blocks - round(unseen_s * waveform.rate_hz / waveform.block_samples)
    sent = truth.bits.take(blocks, axis=0)
    offsets = range(-MAX_OFFSET_BLOCKS, MAX_OFFSET_BLOCKS + 1)
    return min(_wrong_bits(got, rows + offset, sent) for offset in offsets) / sent.size


def _wrong_bits(got: Array, rows: Array, sent: Array) -> float:
    first, end = np.searchsorted(rows, [0, len(got)])
    there = sent[first:end]
    wrong = int(np.count_nonzero(got.take(rows[first:end], axis=0) != there))
    return min(wrong, there.size - wrong) + (sent.size - there.size) / 2
