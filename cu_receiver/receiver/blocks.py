"""Handing out an emitter's blocks hop by hop, with none dropped or doubled as its timing slides."""

import math
from dataclasses import dataclass

from cu_receiver.estimation.estimate import Estimate
from cu_receiver.estimation.tracking.state import Track
from cu_receiver.model.grid import MARGIN
from cu_receiver.support.arrays import Array

# A block that overhangs the input by no more than this is whole.
_SLACK_SAMPLES = 0.5


@dataclass(frozen=True, eq=False)
class Span:
    """The blocks that one hop adds to a stream."""

    first_block: int
    sample: float
    """Where the first of them starts."""
    columns: slice
    """In the window's grid."""
    intact: Array
    """For each block: the samples under its body are all there."""


class BlockClock:
    """Keeps the time at which the next block is due, and runs on freely while there is none."""

    def __init__(self, first_sample: int, period: int) -> None:
        self._period = period
        self._next_block = 0
        # Whole samples and the rest are kept apart, so that a large count loses no precision.
        self._base, self._due = first_sample, period / 2 - _SLACK_SAMPLES

    def take(self, estimate: Estimate, track: Track | None) -> Span:
        """The blocks that start within the hop, on the track's timing if there is one."""
        window, period = estimate.window, self._period
        base = window.first_column * period
        due = self._due + (self._base - base)
        timing = due % period if track is None else track.paths.timing_at(base + due)
        first = math.ceil((due - timing) / period - 0.5)
        end = estimate.end_sample - base
        if estimate.last:
            overhang = _SLACK_SAMPLES if track else period / 2
            end_timing = timing if track is None else track.paths.timing_at(estimate.end_sample)
            stop = math.floor((end + overhang - end_timing) / period)
        else:
            stop = math.ceil((end - timing) / period)
        stop = max(first, stop)
        last_timing = timing if track is None else track.paths.timing_at(base + stop * period)
        # How many columns after a block's own its body starts, and ends.
        early = int((timing + window.waveform.prefix + 1) // period)
        late = int((timing + period - 2) // period)
        start, count = MARGIN + first, stop - first
        span = Span(
            self._next_block,
            base + first * period + timing,
            slice(start, start + count),
            window.valid[start + early :][:count] & window.valid[start + late :][:count],
        )
        self._next_block += count
        self._base, self._due = base, stop * period + last_timing
        return span


def runs(flags: Array) -> list[tuple[int, int, bool]]:
    """Each run of equal flags: its start, its stop and its value."""
    as_bytes, start, found = flags.tobytes(), 0, []
    while start < len(as_bytes):
        value = bool(as_bytes[start])
        change = as_bytes.find(not value, start)
        stop = len(as_bytes) if change < 0 else change
        found.append((start, stop, value))
        start = stop
    return found
