"""What a picture keeps of a recording of any length, in bounded memory."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from cu_receiver.channel import Channel
from cu_receiver.outputs.tally import Tally
from cu_receiver.report import Quality, Report
from cu_receiver.support.arrays import Array, Samples

_SPECTRUM_BINS = 1024
_MAX_MOMENTS = 1000  # about as many as a panel has pixels across


class Spectrum:
    """Welch's mean power spectrum, with no overlap."""

    def __init__(self) -> None:
        self._taper = np.hanning(_SPECTRUM_BINS)
        self._rest: Samples = np.empty(0, np.complex64)
        self._sum = np.zeros(_SPECTRUM_BINS)
        self._segments = 0

    def add(self, samples: Samples) -> None:
        samples = np.concatenate([self._rest, samples])
        whole = len(samples) // _SPECTRUM_BINS * _SPECTRUM_BINS
        segments, self._rest = samples[:whole].reshape(-1, _SPECTRUM_BINS), samples[whole:]
        segments = segments[np.isfinite(segments).all(axis=1)]
        self._sum += np.sum(np.abs(np.fft.fft(segments * self._taper)) ** 2, axis=0)
        self._segments += len(segments)

    @property
    def power(self) -> Array:
        """From the band's lower edge to its upper. White noise reads as its total power."""
        scale = max(self._segments, 1) * np.sum(self._taper**2)
        return np.fft.fftshift(self._sum / scale)


class Timeline:
    """Evenly spread reports from the whole recording: the spacing doubles when it is full."""

    def __init__(self) -> None:
        self.moments: list[tuple[Channel, Quality]] = []
        self.tally = Tally()
        """Of every report."""
        self._seen = 0
        self._stride = 1

    def add(self, reports: Iterable[Report]) -> None:
        for report in reports:
            self.tally.add(report)
            if self._seen % self._stride == 0:
                self.moments.append((report.channel, report.quality))
            self._seen += 1
            if len(self.moments) > _MAX_MOMENTS:
                del self.moments[1::2]
                self._stride *= 2


class CloseUpBuffer:
    """The last `length` unbroken samples before sample `end`, or before the recording's own end."""

    def __init__(self, end: int, length: int) -> None:
        self._end, self._length = end, length
        self._chunks: deque[Samples] = deque()
        self._held = 0
        self._stop = 0
        self.position = 0
        """How many samples have gone by, with those lost in gaps."""

    def add(self, samples: Samples) -> None:
        # After a gap or at the very start, go on past `end` until the window is full.
        wanted = max(self._end - self.position, self._length - self._held, 0)
        if len(chunk := samples[:wanted].copy()):
            self._chunks.append(chunk)
            self._held += len(chunk)
            self._stop = self.position + len(chunk)
            while self._held - len(self._chunks[0]) >= self._length:
                self._held -= len(self._chunks.popleft())
        self.position += len(samples)

    def gap(self, samples: int | None) -> None:
        if self.position < self._end or self._held < self._length:
            self._chunks.clear()
            self._held = 0
        self.position += samples or 0

    @property
    def samples(self) -> Samples:
        """With a column for each antenna, if there are two."""
        if not self._chunks:
            return np.empty(0, np.complex64)
        return np.concatenate(self._chunks)[-self._length :]

    @property
    def start(self) -> int:
        return self._stop - min(self._held, self._length)
