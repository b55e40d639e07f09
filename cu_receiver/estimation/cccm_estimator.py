"""The paper's estimator on a stream: Algorithms 2 and 3 on a sliding window of CCCMs.

No decision reaches the channel. Decisions serve only after it is fixed: to measure the noise, and
to keep each emitter's id and polarity from one hop to the next.
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cu_receiver.estimation.blind.cccm import SlidingCccm
from cu_receiver.estimation.blind.delay_gain import FittedPath, delays_and_gains
from cu_receiver.estimation.blind.doppler import doppler_shifts
from cu_receiver.estimation.estimate import Estimate
from cu_receiver.estimation.tracking.fit import Fit, detect
from cu_receiver.estimation.tracking.identity import Identities
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.tracking.state import ChannelState, Track
from cu_receiver.estimation.window import History, Window
from cu_receiver.jit.lanes import LANES
from cu_receiver.support.arrays import Samples
from cu_receiver.waveform import Modulation, Waveform

_GUARD_COLUMNS = 16  # detected on each side of a hop, so that its own blocks have their neighbours
# The window slides by a quarter, or by this much if that is more. Each step searches all of the
# window, so these two bound the work for each second.
_MAX_STEPS = 4
_MIN_STEP_SAMPLES = 60_000
_MAX_HOP_SAMPLES = 160_000  # a step of the default window; longer arrays leave the cache
_MIN_BLOCKS = 128  # of signal; over fewer, the noise of a line is far from Gaussian
_BRIDGED_SHARE = 1 / 32  # of the window; a longer run of zeros gives each line false neighbours
_MISSING_HOP_SAMPLES = 500_000  # a long gap must cost next to nothing
_NEGLIGIBLE_TAP = 1e-5  # of the emitter's power, which is under the error of the estimate


class CccmEstimator:
    """It has the interface of `TrackingEstimator`.

    The first hops wait until the window is full. After that each hop is the window's newest part.
    """

    def __init__(
        self, waveform: Waveform, first_sample: int, window_s: float, pulse: str | None
    ) -> None:
        self.hint_omega: float | None = None
        self._waveform, self._period, self._pulse = waveform, waveform.block_samples, pulse
        window_samples = window_s * waveform.rate_hz
        steps = min(max(int(window_samples / _MIN_STEP_SAMPLES), 1), _MAX_STEPS)
        self._step_blocks = round(window_samples / steps / self._period)
        self._window_blocks = steps * self._step_blocks
        held = self._window_blocks + 3 * self._step_blocks + 4 * _GUARD_COLUMNS
        self.history = History(waveform, first_sample, held * self._period)
        self._identities = Identities()
        self._state = ChannelState()
        self._sample = first_sample
        self._restart()

    def push(self, samples: Samples) -> Iterator[Estimate]:
        while len(samples):
            samples = samples[self.history.append(samples) :]
            ready = self.history.end_sample // self._period - _GUARD_COLUMNS
            while self._column + self._step_blocks <= ready:
                self._slide(self._column + self._step_blocks)
                if self._cccm.blocks >= self._window_blocks:
                    yield from self._hops(self._column * self._period, last=False)

    def flush(self, last: bool) -> Iterator[Estimate]:
        """Finish the samples held, as the stream breaks or ends here."""
        end = self.history.end_sample
        if self._column < end // self._period:
            self._slide(end // self._period)
        if self._sample < end or last:
            yield from self._hops(end, last)
        self._restart()

    def skip(self, samples: int) -> Iterator[Estimate]:
        """Pass over a gap of known length. The window bridges a short one, and else starts anew."""
        if samples <= _BRIDGED_SHARE * self._window_blocks * self._period:
            yield from self.push(np.zeros(samples, np.complex64))
            return
        yield from self.flush(last=False)
        end = self._sample + samples
        self.history.skip_to(end)
        while self._sample < end:
            start, self._sample = self._sample, min(self._sample + _MISSING_HOP_SAMPLES, end)
            first_column = start // self._period - _GUARD_COLUMNS
            columns = (self._sample - start) // self._period + 2 * _GUARD_COLUMNS
            window = Window.missing(self._waveform, first_column, columns)
            tracks = self._identities.carry_on(None, self._sample - start)
            yield Estimate(start, self._sample, window, replace(self._state, tracks=tracks), None)
        self._restart()

    def retune(self, by_omega: float) -> None:
        """The samples from here on have been shifted down by this much. It follows a `flush`."""
        self._identities.retune(by_omega)

    def _restart(self) -> None:
        self._cccm = SlidingCccm(self._waveform, self._window_blocks)
        self._break_sample = self._sample
        self._column = -(-self._sample // self._period)
        """The first that the CCCMs do not hold yet."""

    def _slide(self, column: int) -> None:
        self._cccm.push(self.history.between(self._column * self._period, column * self._period))
        self._column = column

    def _hops(self, end: int, last: bool) -> Iterator[Estimate]:
        """Up to this sample, with the channel of the window as it is now."""
        emitters = estimate_paths(self._cccm, self.hint_omega or 0.0, self._pulse)
        origin = (self._column - self._cccm.blocks) * self._period
        hops = max(1, math.ceil((end - self._sample) / _MAX_HOP_SAMPLES))
        for later in reversed(range(hops)):
            start = self._sample
            self._sample = stop = start + (end - start) // (later + 1)
            window = self._window(start, stop, until=end + _GUARD_COLUMNS * self._period)
            fit = self._detect(window, tracks_of(emitters, origin, window))
            fit = self._identities.assign(fit, anew=True)
            self._state = fit.state
            self._identities.carry_on(fit, stop - start)
            self.history.release(start - (_GUARD_COLUMNS + LANES) * self._period)
            yield Estimate(start, stop, window, fit.state, fit, last and not later)

    def _window(self, start: int, stop: int, until: int) -> Window:
        first, last = start // self._period - _GUARD_COLUMNS, stop // self._period + _GUARD_COLUMNS
        return self.history.window(first, last, self._break_sample, until)

    def _detect(self, window: Window, tracks: tuple[Track, ...]) -> Fit:
        """CCCMs are the same for all real constellations. So a 4-PAM UAV is tried in each slot."""
        modulation, choices = self._waveform.modulation, [tracks]
        if modulation is not Modulation.BPSK:
            choices += [
                tuple(replace(t, modulation=modulation) if t is uav else t for t in tracks)
                for uav in tracks
            ]
        fits = (detect(window, ChannelState(choice)) for choice in choices)
        return min(fits, key=lambda fit: fit.cost)


def estimate_paths(
    cccm: SlidingCccm, near_omega: float, pulse: str | None
) -> list[list[FittedPath]]:
    """Algorithms 2 and 3: the paths of each emitter."""
    if cccm.heard_blocks < _MIN_BLOCKS:
        return []
    return delays_and_gains(cccm, doppler_shifts(cccm), near_omega, pulse)


def tracks_of(emitters: list[list[FittedPath]], origin: int, window: Window) -> tuple[Track, ...]:
    """The channels over a window, of paths whose time counts from the sample `origin`."""
    tracks = list[Track]()
    for found in emitters:
        lags = np.arange(min(path.lags[0] for path in found), max(p.lags[-1] for p in found) + 1)
        taps = np.zeros((len(found), len(lags)), complex)
        for row, path in zip(taps, found, strict=True):
            turn = cmath.exp(1j * path.omega * (window.centre_sample - origin))
            row[path.lags - lags[0]] = turn * path.taps
        omega = np.array([path.omega for path in found])
        paths = Paths.steady(window.centre_sample, window.half_samples, omega, lags, taps)
        paths = replace(paths, rigid=True)
        by_lag = paths.lag_power
        paths = paths.on_lags(lags[by_lag >= _NEGLIGIBLE_TAP * by_lag.sum()])
        # Blocks that overlap most share a column.
        paths = paths.near_lag(tracks[0].paths.mean_lag if tracks else 0.0, window.period)
        tracks.append(Track(Multipath.of(paths, window, 0.0)))
    return tuple(tracks)
