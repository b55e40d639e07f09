"""The three stages in a row, for callers that bring their own thread."""

from collections.abc import Iterable
from typing import Self

from numpy.typing import ArrayLike

from cu_receiver.errors import InputError
from cu_receiver.receiver.detecting import DetectionStage
from cu_receiver.receiver.estimating import EstimationStage
from cu_receiver.receiver.front_end import FrontEndStage, Piece
from cu_receiver.report import Report
from cu_receiver.settings import Settings


class Receiver:
    """Push complex samples in chunks of any size: the reports are always the same."""

    def __init__(self, settings: Settings | None = None, *, first_sample: int = 0) -> None:
        """`first_sample` is the count, at the waveform's rate, of the first sample pushed."""
        settings = settings or Settings()
        self._front_end = FrontEndStage(settings)
        self._estimation = EstimationStage(settings, first_sample=first_sample)
        self._detection = DetectionStage(settings)
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def push(self, samples: ArrayLike) -> list[Report]:
        """Take samples at the source's rate, and return a report for each hop that they finish.

        Two antennas are two columns.
        """
        self._refuse_if_closed()
        return self._reports(self._front_end.push(samples))

    def gap(self, samples: int | None = None) -> list[Report]:
        """Note that this many of the source's samples were lost, or an unknown number."""
        self._refuse_if_closed()
        return self._reports(self._front_end.gap(samples))

    def set_los_doppler(self, doppler_hz: float) -> None:
        """Give the present frequency of the UAV's line-of-sight path, carrier error included."""
        self._estimation.set_los_doppler(doppler_hz)

    def finish(self) -> list[Report]:
        """Decode what is still held, and close. The receiver takes no samples after this."""
        self._refuse_if_closed()
        with self:
            reports = self._reports(self._front_end.finish())
            return reports + [self._detection.process(hop) for hop in self._estimation.finish()]

    def close(self) -> None:
        """Let go of the link layer's files, without decoding what is held. Safe to repeat."""
        self._closed = True
        self._detection.close()

    def _refuse_if_closed(self) -> None:
        if self._closed:
            raise InputError("the receiver has finished: make a new one for more samples")

    def _reports(self, pieces: Iterable[Piece]) -> list[Report]:
        return [self._detection.process(hop) for hop in self._estimation.take(pieces)]
