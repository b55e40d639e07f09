"""The first stage: the source's samples in, hops with their channel estimates out."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from cu_receiver.errors import InputError
from cu_receiver.estimation.cccm_estimator import CccmEstimator
from cu_receiver.estimation.estimator import Estimate, TrackingEstimator
from cu_receiver.frontend.chain import Missing
from cu_receiver.frontend.levels import clipped_fraction
from cu_receiver.interference.antennas.result import Combining
from cu_receiver.receiver.inlet import Inlet, Piece, Step
from cu_receiver.receiver.roles import Hint
from cu_receiver.settings import Estimator, Settings


@dataclass(frozen=True, eq=False)
class Hop:
    estimate: Estimate
    first_sample: int
    """Of the whole input."""
    shift_hz: float
    """The carrier error that the front end took out before the estimator saw the samples."""
    hint: Hint | None
    clipped_fraction: float
    follows_break: bool
    """An unknown number of samples was lost just before it."""
    combining: Combining = field(default_factory=Combining)
    """What was done with the antennas before the estimator saw the samples."""
    short_gap_samples: tuple[int, ...] = ()
    """Where each gap starts that empties no whole block period, which no window would show."""


class EstimationStage:
    def __init__(self, settings: Settings, *, first_sample: int = 0) -> None:
        self._rate_hz = settings.waveform.rate_hz
        self._inlet = Inlet(settings)
        self._estimator = (
            CccmEstimator(settings.waveform, first_sample, settings.cccm_window_s, settings.pulse)
            if settings.estimator is Estimator.CCCM
            else TrackingEstimator(settings.waveform, first_sample)
        )
        self._first_sample = first_sample
        self._shift_hz = 0.0
        self._clipped_fraction: float | None = None
        self._broken = self._finished = False
        self._period, self._short_gaps = settings.waveform.block_samples, list[int]()
        self._hint: Hint | None = None
        if settings.los_doppler_hz is not None:
            self.set_los_doppler(settings.los_doppler_hz)

    def push(self, samples: ArrayLike) -> Iterator[Hop]:
        self._refuse_if_finished()
        return self._take(self._inlet.push(samples))

    def gap(self, samples: int | None) -> Iterator[Hop]:
        self._refuse_if_finished()
        if samples is not None and samples < 0:
            raise InputError(f"a gap cannot be {samples} samples long")
        if samples != 0:
            yield from self._take(self._inlet.gap(samples or 0))
        if samples is None:
            yield from self._hops(self._estimator.flush(last=False))
            self._broken = True

    def set_los_doppler(self, doppler_hz: float) -> None:
        if not abs(doppler_hz) <= self._rate_hz / 2:
            raise InputError(f"a line-of-sight Doppler of {doppler_hz:g} Hz is outside the band")
        self._hint = Hint(doppler_hz, self._estimator.history.end_sample)

    def finish(self) -> Iterator[Hop]:
        self._refuse_if_finished()
        self._finished = True
        yield from self._take(self._inlet.finish())
        yield from self._hops(self._estimator.flush(last=True))

    def _omega(self, hertz: float) -> float:
        return math.tau * hertz / self._rate_hz

    def _refuse_if_finished(self) -> None:
        if self._finished:
            raise InputError("the receiver has finished: make a new one for more samples")

    def _take(self, pieces: Iterable[Piece]) -> Iterator[Hop]:
        for piece in pieces:
            if isinstance(piece, Missing):
                start = self._estimator.history.end_sample
                if 0 < piece.samples < -start % self._period + self._period:
                    self._short_gaps.append(start)
                yield from self._hops(self._estimator.skip(piece.samples))
                continue
            if isinstance(piece, Step):
                yield from self._hops(self._estimator.flush(last=False))
                continue
            if piece.shift_hz != self._shift_hz:
                yield from self._hops(self._estimator.flush(last=False))
                self._estimator.retune(self._omega(piece.shift_hz - self._shift_hz))
                self._shift_hz = piece.shift_hz
            self._clipped_fraction = piece.clipped_fraction
            yield from self._hops(self._estimator.push(piece.samples))

    def _hops(self, estimates: Iterator[Estimate]) -> Iterator[Hop]:
        hint = self._hint
        if hint is not None:
            self._estimator.hint_omega = self._omega(hint.doppler_hz - self._shift_hz)
        for estimate in estimates:
            middle = (estimate.sample + estimate.end_sample) // 2
            frame = self._inlet.frame_at(middle - self._first_sample)
            clipped = frame.clipped_fraction if frame else self._clipped_fraction
            if not estimate.window.valid.any():
                clipped = 0.0
            elif clipped is None:
                span = self._estimator.history.between(estimate.sample, estimate.end_sample)
                clipped = clipped_fraction(span)
            broken, self._broken = self._broken, False
            combining = frame.combining if frame else Combining()
            gaps = tuple(start for start in self._short_gaps if start < estimate.end_sample)
            del self._short_gaps[: len(gaps)]
            yield Hop(
                estimate, self._first_sample, self._shift_hz, hint, clipped, broken, combining, gaps
            )
