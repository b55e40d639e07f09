"""A stretch of samples that one channel estimate covers, and the buffer that it is cut from."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import whole_lanes
from cu_receiver.model.grid import MARGIN, column_power, to_grid
from cu_receiver.model.knots import Knots
from cu_receiver.model.ofdm import Ofdm, ofdm_for
from cu_receiver.model.segments import most_segments
from cu_receiver.support.arrays import Array, Floats, Samples
from cu_receiver.waveform import Waveform

# Outside this range a float32 cannot hold the fourth powers that the cyclic search forms.
_POWER_RANGE = (1e-22, 1e22)
# Blocks this near to missing samples are disturbed by neighbours that nobody can decide.
_EDGE_COLUMNS = 3


@dataclass(frozen=True, eq=False)
class Window:
    waveform: Waveform
    first_column: int
    """How many block periods after sample 0 the window starts."""
    samples: Floats
    """A grid, with zeros in every column that is not valid."""
    power: Floats
    valid: Array
    """For each column of the grid: it holds samples, and no NaN or infinity."""
    trusted: Array
    """Valid, and not next to a column that is not."""
    uncertain_power: float = 0.0
    """The error that subtracting a jammer has left in `samples`. No fit can do better."""

    @staticmethod
    def of(waveform: Waveform, first_column: int, samples: Samples) -> "Window":
        """From a whole number of block periods."""
        return Window._of_grid(waveform, first_column, to_grid(samples, waveform.block_samples))

    @staticmethod
    def _of_grid(waveform: Waveform, first_column: int, grid: Floats) -> "Window":
        power, (valid, trusted) = column_power(grid), np.zeros((2, grid.shape[2]), bool)
        _screen(grid, power, valid, trusted)
        return Window(waveform, first_column, grid, power, valid, trusted)

    @staticmethod
    def missing(waveform: Waveform, first_column: int, columns: int) -> "Window":
        """A window with no samples at all, which takes next to no memory."""
        width = columns + 2 * MARGIN
        nothing = np.broadcast_to(np.float32(0), (2, waveform.block_samples, width))
        never = np.zeros(width, bool)
        return Window(waveform, first_column, nothing, nothing[0, 0], never, never)

    @cached_property
    def ofdm(self) -> Ofdm:
        return ofdm_for(self.waveform)

    @cached_property
    def period(self) -> int:
        return self.waveform.block_samples

    @property
    def width(self) -> int:
        return len(self.valid)

    @property
    def columns(self) -> int:
        return self.width - 2 * MARGIN

    @cached_property
    def trusted_samples(self) -> int:
        return int(np.count_nonzero(self.trusted)) * self.period

    @cached_property
    def trusted_weights(self) -> Floats:
        return self.trusted.astype(np.float32)

    @cached_property
    def trusted_columns(self) -> Array:
        return np.flatnonzero(self.trusted)

    @cached_property
    def peak_power(self) -> float:
        return float(self.power.max())

    @cached_property
    def mean_power(self) -> float:
        """Of the valid columns, or infinity if there are none."""
        count = np.count_nonzero(self.valid)
        return float(self.power.sum()) / count if count else math.inf

    @property
    def half_samples(self) -> int:
        return self.columns // 2 * self.period

    @property
    def centre_sample(self) -> int:
        """Every phase is referred to this sample, so that day 30 is as exact as second 1."""
        return self.first_column * self.period + self.half_samples

    @cached_property
    def knots(self) -> Knots:
        """The finest that its taps can have."""
        return Knots(self.period, most_segments(self.period), self.width)

    def trusting_from(self, sample: int) -> "Window":
        """The same samples, with those before this one decided but no longer fitted to."""
        first = self.index_of(sample // self.period) + _EDGE_COLUMNS
        if first <= MARGIN + _EDGE_COLUMNS:
            return self
        return replace(self, trusted=self.trusted & (np.arange(self.width) >= first))

    def index_of(self, column: int) -> int:
        """The grid index of a column counted from sample 0."""
        return column - self.first_column + MARGIN

    @cached_property
    def taper(self) -> Floats:
        """A Hann window over the trusted columns."""
        first, last = self.trusted_columns[[0, -1]]
        taper = np.zeros(self.width, np.float32)
        taper[first : last + 1] = np.hanning(last - first + 3)[1:-1]
        return taper * self.trusted


@lean_kernel
def _screen(grid: Floats, power: Floats, valid: Array, trusted: Array) -> None:
    """Mark the columns, and clear those that are not valid."""
    run = 0
    for column in range(len(power)):
        valid[column] = _POWER_RANGE[0] < power[column] < _POWER_RANGE[1]
        run = run + 1 if valid[column] else 0
        if run > 2 * _EDGE_COLUMNS:
            trusted[column - _EDGE_COLUMNS] = True
        if not run and power[column]:
            power[column] = 0
            for row in range(grid.shape[1]):
                grid[0, row, column] = grid[1, row, column] = 0


class History:
    """The latest samples, addressed by their count from sample 0."""

    def __init__(self, waveform: Waveform, first_sample: int, capacity: int) -> None:
        self._waveform = waveform
        self._buffer = np.zeros(capacity, np.complex64)
        self._start = self._needed = self.end_sample = first_sample

    def append(self, samples: Samples) -> int:
        """Take as many samples as there is room for, and return how many that is."""
        if self.end_sample - self._start + len(samples) > len(self._buffer):
            kept = self._buffer[self._needed - self._start : self.end_sample - self._start]
            self._buffer[: len(kept)], self._start = kept, self._needed
        room = self._buffer[self.end_sample - self._start :][: len(samples)]
        room[:] = samples[: len(room)]
        self.end_sample += len(room)
        return len(room)

    def skip_to(self, sample: int) -> None:
        self._start = self._needed = self.end_sample = sample

    def release(self, before_sample: int) -> None:
        self._needed = max(self._needed, before_sample)

    def between(self, start_sample: int, stop_sample: int) -> Samples:
        return self._buffer[start_sample - self._start : stop_sample - self._start]

    def window(self, start_column: int, stop_column: int, since: int, until: int) -> Window:
        """These columns, with the samples before `since` and from `until` on left out."""
        period = self._waveform.block_samples
        start_column = stop_column - whole_lanes(stop_column - start_column)
        start, stop = start_column * period, stop_column * period
        since, until = max(start, since, self._needed), min(stop, until, self.end_sample)
        samples = self.between(since, max(since, until))
        if len(samples) < stop - start:
            samples = np.pad(samples, (since - start, stop - since - len(samples)))
        return Window.of(self._waveform, start_column, samples)
