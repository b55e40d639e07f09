"""The loudest part of a recording, kept as it streams past, since a pipe cannot be read again."""

import numpy as np

from cu_receiver.sources.base import chunk_shape
from cu_receiver.sources.formats.sample_types import SampleType
from cu_receiver.sources.recording import swapped
from cu_receiver.support.arrays import Array, Samples

_KEPT_SAMPLES = 1 << 22  # 32 MB for each channel: 0.2 s at the highest rate
# The level is measured in slices. Each starts on a whole sample of every other type too.
_SLICE_SAMPLES = 1 << 12
_LEVEL_STRIDE = 17  # a prime, so that it visits every place in a block
_LOUDER = 1.25  # 1 dB, which is more than a steady signal's slices vary by
_ONSET_SLICES = 16


class Excerpt:
    def __init__(self, sample_type: SampleType, *, swap_iq: bool, channels: int = 1) -> None:
        """The arguments say how the samples that are added were read from the file."""
        self.sample_type, self.swap_iq = sample_type, swap_iq
        self._channels = channels
        self._filling = np.empty(chunk_shape(_KEPT_SAMPLES, channels), np.complex64)
        self._filled = 0
        self._best = self._filling[:0]
        self._best_level = -1.0

    def add(self, samples: Samples) -> None:
        while len(samples):
            count = min(len(samples), _KEPT_SAMPLES - self._filled)
            self._filling[self._filled : self._filled + count] = samples[:count]
            self._filled, samples = self._filled + count, samples[count:]
            if self._filled == _KEPT_SAMPLES:
                self._compete()

    @property
    def is_constant(self) -> bool:
        self._compete()
        words = self._best.view(np.uint64)
        return bool((words == words[:1]).all())

    def read_as(self, sample_type: SampleType, count: int) -> Samples:
        """Up to `count` samples from where it gets loud, as the file holds them in this type."""
        self._compete()
        count_here = count * sample_type.part_bytes // self.sample_type.part_bytes // 8 * 8
        levels = _levels(self._best)
        onset = int(np.argmax(levels * _LOUDER >= levels.max())) * _SLICE_SAMPLES
        start = max(0, min(onset, len(self._best) - count_here)) // 8 * 8
        samples = self._best[start : start + count_here]
        samples = swapped(samples) if self.swap_iq else samples
        if sample_type == self.sample_type:
            return samples
        data = self.sample_type.stored(samples[: len(samples) // 8 * 8].ravel().view(np.float32))
        return sample_type.values(data).view(np.complex64).reshape(chunk_shape(-1, self._channels))

    def _compete(self) -> None:
        """Keep what has been gathered if it is clearly louder than the best so far."""
        gathered, self._filled = self._filling[: self._filled], 0
        if len(gathered) and (level := _levels(gathered).max()) > _LOUDER * self._best_level:
            self._best, self._best_level = gathered, level
            self._filling = np.empty_like(self._filling)


def _levels(samples: Samples) -> Array:
    """The variance over `_ONSET_SLICES` slices, from each slice on."""
    count = len(samples) // _SLICE_SAMPLES
    if count < _ONSET_SLICES:
        return np.zeros(1)
    slices = samples[: count * _SLICE_SAMPLES].reshape(count, _SLICE_SAMPLES, -1)
    with np.errstate(invalid="ignore"):
        powers = np.nan_to_num(slices[:, ::_LEVEL_STRIDE].astype(complex).var(axis=1), posinf=0)
    return np.convolve(powers.sum(axis=1), np.ones(_ONSET_SLICES) / _ONSET_SLICES, "valid")
