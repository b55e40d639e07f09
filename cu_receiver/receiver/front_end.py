"""The first stage: choose or combine the antennas, and convert to the waveform's rate."""

from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cu_receiver.errors import InputError
from cu_receiver.frontend.chain import Baseband, FrontEnd, Missing
from cu_receiver.interference.antennas.combiner import Combined, Combiner
from cu_receiver.interference.antennas.result import Combining
from cu_receiver.settings import MAX_ANTENNAS, Settings
from cu_receiver.support.arrays import Array


class CombinedStretch(NamedTuple):
    """What the combiner said of the samples that follow it."""

    sample: int
    """Where it starts: at the waveform's rate, from the first sample pushed."""
    combining: Combining
    clipped_fraction: float


class Boundary(Enum):
    """The estimator ends its hop at each of these."""

    STEP = auto()
    """The combined channel jumps here. In noise the estimator might not notice by itself."""
    BREAK = auto()
    """An unknown number of samples was lost here."""


Piece = Baseband | Missing | CombinedStretch | Boundary


class FrontEndStage:
    """Turns the source's samples into one stream of pieces, with gaps and boundaries in place.

    The estimator needs nothing else from it, and so can run on another thread.
    """

    def __init__(self, settings: Settings) -> None:
        rate_hz = settings.waveform.rate_hz
        self._settings = settings
        self._front_end = FrontEnd(
            rate_hz,
            settings.source_rate_hz,
            settings.offset_hz,
            settings.los_doppler_hz,
            waveform=settings.waveform,
        )
        self._ratio = (settings.source_rate_hz or rate_hz) / rate_hz
        self._combiner = Combiner(settings) if len(settings.channels or ()) > 1 else None
        self._columns: int | None = None
        self._source_samples = 0

    def push(self, samples: ArrayLike) -> Iterable[Piece]:
        chosen = self._chosen(np.asarray(samples))
        if chosen.ndim == 1:
            return self._front_end.push(chosen)
        self._combiner = self._combiner or Combiner(self._settings)
        return self._converted(self._combiner.push(chosen))

    def gap(self, source_samples: int | None) -> Iterator[Piece]:
        """All that was held back, and then the gap. None stands for an unknown length."""
        if source_samples is not None and source_samples < 0:
            raise InputError(f"a gap cannot be {source_samples} samples long")
        if source_samples == 0:
            return
        yield from self._flushed()
        self._source_samples += source_samples or 0
        yield from self._front_end.gap(source_samples or 0)
        if source_samples is None:
            yield Boundary.BREAK

    def finish(self) -> Iterator[Piece]:
        yield from self._flushed()
        yield from self._front_end.finish()

    def _chosen(self, given: Array) -> Array:
        """One channel as a vector, or two as columns."""
        channels = self._settings.channels
        if not given.size and given.ndim in (1, 2):
            return np.zeros(0, np.complex64)
        columns = given.shape[1] if given.ndim == 2 else 1
        too_many = channels is None and columns > MAX_ANTENNAS
        if given.ndim not in (1, 2) or given.dtype.kind != "c" or too_many:
            raise InputError(
                "samples must be complex and in one dimension, or in a column for each of two "
                f"antennas, not {given.dtype} {given.shape}"
            )
        if channels is not None and channels[-1] >= columns:
            raise InputError(f"samples shaped {given.shape} have no channel {channels[-1]}")
        if self._columns not in (None, columns):
            raise InputError(f"the samples went from {self._columns} channels to {columns}")
        self._columns = columns
        given = given.reshape(-1, columns)
        if channels is not None and len(channels) < columns:
            given = given[:, channels]
        return given[:, 0] if given.shape[1] == 1 else given

    def _flushed(self) -> Iterator[Piece]:
        return self._converted(self._combiner.flush() if self._combiner else ())

    def _converted(self, pieces: Iterable[Combined]) -> Iterator[Piece]:
        for piece in pieces:
            if piece.stepped:
                yield from self._front_end.finish()
                yield Boundary.STEP
            # A null leaves humps of noise whose edges would pass for the link's.
            self._front_end.seeks_carrier = not piece.residue_only
            sample = round(self._source_samples / self._ratio)
            yield CombinedStretch(sample, piece.combining, piece.clipped_fraction)
            self._source_samples += len(piece.samples)
            yield from self._front_end.push(piece.samples)
