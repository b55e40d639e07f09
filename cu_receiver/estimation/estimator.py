"""The sliding window: track the known channel, end a hop where things change, search when due."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cu_receiver.arrays import Floats, Samples
from cu_receiver.detection.cancellation import Decisions
from cu_receiver.detection.response import EMITTERS, Response
from cu_receiver.estimation.acquisition import Acquisition
from cu_receiver.estimation.fit import LEAST_SAMPLES, Air, Fit
from cu_receiver.estimation.identity import Roster
from cu_receiver.estimation.paths import merged
from cu_receiver.estimation.rendering import render
from cu_receiver.estimation.schedule import LONGEST_SAMPLES, Pace, Patience
from cu_receiver.estimation.sliding import too_long
from cu_receiver.estimation.unexplained import BLUR_COLUMNS
from cu_receiver.estimation.window import History, Window
from cu_receiver.waveform import Waveform

_GUARD_COLUMNS = 8  # estimated on each side of a hop, so that its own blocks have neighbours
_TAIL_COLUMNS = 2  # past the last sample, for the blocks that end there
_MOST_PASSES = 8
# The residual power has risen enough to search for the cause, to place an onset, to doubt it all.
_RISE, _STEP, _UPHEAVAL = 1.25, 2.5, 4.0
# A hop cut to under this share of a window is costly, so no two come in a row.
_SHORT_HOP = 1 / 8
# A gap up to this long is filled with zeros. A longer one is reported in hops of that length.
_BRIDGED_SAMPLES, _MISSING_HOP_SAMPLES = 20_000, 500_000


@dataclass(frozen=True, eq=False)
class Estimate:
    """One hop: its samples, the channel over them, and tentative decisions. Nothing changes it."""

    sample: int
    end_sample: int
    window: Window
    air: Air
    heard_slots: list[int]
    """The tracks that were on the air. The others are coasting."""
    response: Response
    decisions: Decisions
    samples: Floats
    """The window's grid, less tones and the radio's distortion."""
    last: bool

    @property
    def middle_sample(self) -> int:
        """Where the estimate is best: as near the window's centre as the hop reaches."""
        return min(max(self.window.centre_sample, self.sample), self.end_sample)

    @property
    def columns(self) -> slice:
        """The hop's own part of the window's grid."""
        ends = (self.sample, self.end_sample)
        return slice(*(self.window.index_of(end // self.window.period) for end in ends))


@dataclass
class _Attempt:
    end_sample: int
    prior: Air
    fit: Fit
    passes: int
    cut: bool = False


class Estimator:
    """Cuts a stream into hops at places that depend on the samples alone, never on their chunks."""

    def __init__(self, waveform: Waveform, first_sample: int) -> None:
        self.hint_omega: float | None = None
        self._waveform = waveform
        self._period = period = waveform.block_samples
        self._pace, self._patience = Pace(period), Patience()
        self._acquisition, self._roster = Acquisition(), Roster()
        self._reach_samples = (
            self._pace.columns_for(LONGEST_SAMPLES) + 4 * _GUARD_COLUMNS
        ) * period
        self.history = History(waveform, first_sample, 6 * self._reach_samples)
        self._sample = first_sample
        # Windows reach back to the last onset at most, and see nothing from before the last break.
        self._onset_sample = self._break_sample = first_sample
        self._air: Air | None = None
        self._residual_power = 0.0
        self._was_short = self._shortened = False

    def push(self, samples: Samples) -> Iterator[Estimate]:
        while len(samples):
            samples = samples[self.history.append(samples) :]
            while self._stop_sample() <= self.history.end_sample:
                yield from self._hop(last=False)

    def flush(self, last: bool) -> Iterator[Estimate]:
        """Finish the samples held, as the stream breaks or ends here."""
        while self._sample < self.history.end_sample or last:
            for estimate in self._hop(last):
                yield estimate
                last &= not estimate.last
        self._onset_sample = self._break_sample = self._sample
        self._pace.begin_anew()
        self._patience.reset()

    def skip(self, samples: int) -> Iterator[Estimate]:
        """Pass over a gap of known length. Windows bridge a short one, and tracks coast a long."""
        if samples <= _BRIDGED_SAMPLES:
            yield from self.push(np.zeros(samples, np.complex64))
            return
        yield from self.flush(last=False)
        end = self._sample + samples
        self.history.skip_to(end)
        while self._sample < end:
            yield self._missing_hop(min(self._sample + _MISSING_HOP_SAMPLES, end))
        self._onset_sample = self._break_sample = end

    def retune(self, by_omega: float) -> None:
        """The samples from here on have been shifted down by this much."""
        if self._air is not None:
            tracks = tuple(replace(t, omega=t.omega - by_omega) for t in self._air.tracks)
            self._air = replace(self._air, tracks=tracks)

    def _stop_sample(self) -> int:
        """Where the next window ends, if nothing cuts it short."""
        first = self._onset_sample // self._period + self._pace.columns
        later = self._sample // self._period + self._pace.stride_columns
        return (max(first, later) - _GUARD_COLUMNS) * self._period

    def _hop(self, last: bool) -> Iterator[Estimate]:
        """One estimate, or none if the window has changed its length and must be tried again."""
        attempt = self._track_to_onset()
        doubted = attempt.fit.left.mean_power > _UPHEAVAL * self._residual_power
        fit, clean = self._search(attempt.fit, doubted)
        if too_long(fit) and self._pace.shorten_for(fit):
            self._patience.reset()
            self._shortened = True
            return
        starting = self._sample == self._onset_sample and not attempt.cut and not self._shortened
        if starting and not clean and self._pace.lengthen_for(fit):
            self._patience.reset()
            return
        self._roster.name(fit, attempt.prior, doubted)
        end = attempt.end_sample
        estimate = Estimate(
            self._sample, end, fit.window, fit.air, fit.heard_slots(), fit.response, fit.decisions,
            fit.samples, last and end == self.history.end_sample,
        )  # fmt: skip
        self._advance(attempt, fit)
        yield estimate

    def _missing_hop(self, end: int) -> Estimate:
        """It must cost next to nothing, or a receiver that lost samples would never catch up."""
        start, self._sample = self._sample, end
        columns = (end - start) // self._period + 2 * _GUARD_COLUMNS
        window = Window.missing(self._waveform, start // self._period - _GUARD_COLUMNS, columns)
        air = self._air or Air.unknown(window)
        self._air = air = replace(air, tracks=tuple(self._roster.age(air.tracks, [], end - start)))
        self._acquisition.budget.earn((end - start) / self._waveform.rate_hz)
        none = np.broadcast_to(np.float32(0), (EMITTERS, self._waveform.subcarriers, window.width))
        decisions = Decisions(window.samples, none, none, none[:, 0])
        response = render([], [], window)
        return Estimate(start, end, window, air, [], response, decisions, window.samples, False)

    def _track_to_onset(self) -> _Attempt:
        stop, end = self._stop_sample(), self.history.end_sample
        guard = _GUARD_COLUMNS * self._period
        attempt = self._track(stop, stop - guard) if stop <= end else self._track(end, end)
        onset = self._onset(attempt)
        if onset is None:
            return attempt
        return replace(self._track(onset, onset - self._period), cut=True)

    def _track(self, until: int, end_sample: int) -> _Attempt:
        """Follow the known channel over the window that ends at `until`."""
        stop = -(-until // self._period) + (0 if until == self._stop_sample() else _TAIL_COLUMNS)
        earliest = self._onset_sample // self._period - _GUARD_COLUMNS
        latest = self._sample // self._period - _GUARD_COLUMNS
        start = min(max(earliest, stop - self._pace.columns), latest)
        window = self.history.window(start, stop, self._break_sample, until)
        prior = Air.unknown(window) if self._air is None else self._air.carried_to(window)
        fit = Fit(window, prior)
        return _Attempt(end_sample, prior, fit, fit.settle(_MOST_PASSES))

    def _onset(self, attempt: _Attempt) -> int | None:
        """Where a disturbance starts that lasts to the window's end, if the hop should end there.

        The next window then starts with it, so that a new emitter is decoded from its first block.
        """
        fit, level = attempt.fit, self._residual_power
        trusted = np.flatnonzero(fit.window.trusted)
        if not len(trusted):
            return None
        # Fitting smears a step, as of the radio's gain, over the window. The prediction does not.
        smeared = fit.left.mean_power > _UPHEAVAL * level
        for power in (fit.surprise, fit.left.power) if smeared else (fit.left.power,):
            if power[trusted[-1]] <= _STEP * level:
                continue
            calm = ((power <= _STEP * level) | ~fit.window.trusted)[: trusted[-1]]
            index = int(np.flatnonzero(calm)[-1])
            onset = (index + BLUR_COLUMNS - fit.window.index_of(0)) * self._period
            least = self._short_samples() if self._was_short else 2 * _GUARD_COLUMNS * self._period
            risen = power[index + 1 : trusted[-1] + 1].mean() > _UPHEAVAL * level
            if risen and self._sample + least <= onset < attempt.end_sample:
                return onset
        return None

    def _short_samples(self) -> float:
        return _SHORT_HOP * self._pace.columns * self._period

    def _search(self, fit: Fit, doubted: bool) -> tuple[Fit, bool]:
        risen = fit.left.mean_power > _RISE * self._residual_power
        if not (risen or self._patience.is_due(self._sample, fit)):
            return fit, True
        if fit.window.trusted_samples < 2 * LEAST_SAMPLES:
            return fit, True
        if self.hint_omega is not None:
            self._acquisition.anchor_omega = self.hint_omega
        elif fit.tracks:
            self._acquisition.anchor_omega = fit.tracks[0].main_omega
        before = fit.cost()
        fit, clean = self._acquisition.improve(fit, doubted or self._patience.fresh, doubted)
        fruitful = doubted or fit.cost() < before - math.log(_RISE)
        self._patience.searched(self._sample, fit, clean, fruitful)
        return fit, clean

    def _advance(self, attempt: _Attempt, fit: Fit) -> None:
        elapsed = attempt.end_sample - self._sample
        tracks = tuple(map(merged, self._roster.age(fit.ending(), fit.heard_slots(), elapsed)))
        if fit.window.trusted.any():
            self._air, self._residual_power = replace(fit.air, tracks=tracks), fit.left.mean_power
        elif self._air is not None:
            self._air = replace(self._air, tracks=tracks)
        self._was_short = attempt.cut and elapsed < self._short_samples()
        self._shortened = False
        self._acquisition.budget.earn(elapsed / self._waveform.rate_hz)
        self._pace.adapt(fit, attempt.passes)
        self._sample = attempt.end_sample
        self.history.release(self._sample - self._reach_samples)
        if attempt.cut:
            self._onset_sample = self._sample
            self._pace.begin_anew()
            self._patience.reset()
