"""The second stage: cut the front end's stream into hops, and estimate the channel of each."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

from cu_receiver.errors import InputError
from cu_receiver.estimation.cccm_estimator import CccmEstimator
from cu_receiver.estimation.estimate import Estimate
from cu_receiver.estimation.estimator import TrackingEstimator
from cu_receiver.frontend.chain import Baseband, Missing
from cu_receiver.frontend.levels import clipped_fraction
from cu_receiver.interference.antennas.result import Combining
from cu_receiver.receiver.front_end import Boundary, CombinedStretch, Piece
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

    @cached_property
    def finished(self) -> "Hop":
        """With the passes that the estimator has left. Whoever asks first runs them."""
        return replace(self, estimate=self.estimate.finished())


class EstimationStage:
    def __init__(self, settings: Settings, *, first_sample: int = 0) -> None:
        self._rate_hz = settings.waveform.rate_hz
        self._estimator = (
            CccmEstimator(settings.waveform, first_sample, settings.cccm_window_s, settings.pulse)
            if settings.estimator is Estimator.CCCM
            else TrackingEstimator(settings.waveform, first_sample)
        )
        self._first_sample = first_sample
        self._shift_hz = 0.0
        self._clipped_fraction: float | None = None
        self._broken = False
        self._stretches: deque[CombinedStretch] = deque()
        self._period, self._short_gaps = settings.waveform.block_samples, list[int]()
        self._hint: Hint | None = None
        if settings.los_doppler_hz is not None:
            self.set_los_doppler(settings.los_doppler_hz)

    def take(self, pieces: Iterable[Piece]) -> Iterator[Hop]:
        for piece in pieces:
            match piece:
                case Baseband():
                    yield from self._push(piece)
                case Missing():
                    yield from self._skip(piece.samples)
                case CombinedStretch():
                    self._stretches.append(piece)
                case Boundary():
                    yield from self._hops(self._estimator.flush(last=False))
                    self._broken |= piece is Boundary.BREAK

    def set_los_doppler(self, doppler_hz: float) -> None:
        if not abs(doppler_hz) <= self._rate_hz / 2:
            raise InputError(f"a line-of-sight Doppler of {doppler_hz:g} Hz is outside the band")
        self._hint = Hint(doppler_hz, self._estimator.history.end_sample)

    def finish(self) -> Iterator[Hop]:
        return self._hops(self._estimator.flush(last=True))

    def _omega(self, hertz: float) -> float:
        return math.tau * hertz / self._rate_hz

    def _push(self, baseband: Baseband) -> Iterator[Hop]:
        if baseband.shift_hz != self._shift_hz:
            yield from self._hops(self._estimator.flush(last=False))
            self._estimator.retune(self._omega(baseband.shift_hz - self._shift_hz))
            self._shift_hz = baseband.shift_hz
        self._clipped_fraction = baseband.clipped_fraction
        yield from self._hops(self._estimator.push(baseband.samples))

    def _skip(self, samples: int) -> Iterator[Hop]:
        start = self._estimator.history.end_sample
        if 0 < samples < -start % self._period + self._period:
            self._short_gaps.append(start)
        return self._hops(self._estimator.skip(samples))

    def _stretch_at(self, sample: int) -> CombinedStretch | None:
        """The combiner's stretch that holds this sample, or the last one before a gap.

        `sample` counts from the first pushed. Earlier stretches are dropped. One antenna has none.
        """
        while len(self._stretches) > 1 and self._stretches[1].sample <= sample:
            self._stretches.popleft()
        return self._stretches[0] if self._stretches else None

    def _hops(self, estimates: Iterator[Estimate]) -> Iterator[Hop]:
        hint = self._hint
        if hint is not None:
            self._estimator.hint_omega = self._omega(hint.doppler_hz - self._shift_hz)
        for estimate in estimates:
            middle = (estimate.sample + estimate.end_sample) // 2
            stretch = self._stretch_at(middle - self._first_sample)
            clipped = stretch.clipped_fraction if stretch else self._clipped_fraction
            if not estimate.window.valid.any():
                clipped = 0.0
            elif clipped is None:
                span = self._estimator.history.between(estimate.sample, estimate.end_sample)
                clipped = clipped_fraction(span)
            broken, self._broken = self._broken, False
            combining = stretch.combining if stretch else Combining()
            gaps = tuple(start for start in self._short_gaps if start < estimate.end_sample)
            del self._short_gaps[: len(gaps)]
            yield Hop(
                estimate, self._first_sample, self._shift_hz, hint, clipped, broken, combining, gaps
            )
