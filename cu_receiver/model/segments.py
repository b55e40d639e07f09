"""The parts of a block within which each tap is one quadratic in time."""

from functools import cache
from typing import NamedTuple

import numpy as np

from cu_receiver.jit.lanes import LANES
from cu_receiver.support.arrays import Array, Floats

# A quadratic over this many samples follows a Doppler of 0.6% of the sample rate to -55 dB.
SEGMENT_SAMPLES = 20


class Segments(NamedTuple):
    edges: Array
    """Where each starts in its block, and then the block's length."""
    ramp: Floats
    """Each sample's time from its segment's centre, in segments, and a vector of padding."""


def most_segments(period: int) -> int:
    """How many a block has for the fastest channel."""
    return max(1, round(period / SEGMENT_SAMPLES))


@cache
def segments_of(period: int, count: int) -> Segments:
    edges = np.rint(np.linspace(0, period, count + 1)).astype(np.int64)
    centres = np.repeat(np.arange(count), np.diff(edges)) + 0.5
    ramp = np.pad((np.arange(period) + 0.5) * count / period - centres, (0, LANES))
    return Segments(edges, ramp.astype(np.float32))
