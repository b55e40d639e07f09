"""How long a window is, how far it slides, and when a search is worth its cost."""

import numpy as np

from cu_receiver.estimation.tracking.fit import Fit
from cu_receiver.estimation.tracking.paths import RESOLVED_RAD
from cu_receiver.estimation.tracking.state import ChannelState, Track
from cu_receiver.estimation.window import Window
from cu_receiver.jit.lanes import whole_lanes
from cu_receiver.waveform import Waveform

# Lengths are in samples, since those set both the accuracy and the work for each Python call. They
# go by halves, which suit the FFTs.
FULL_WINDOW_SAMPLES = 81920  # 0.13 s at 625 kS/s, which is the latency that the daemon adds
FIRST_WINDOW_SAMPLES = FULL_WINDOW_SAMPLES // 2  # resolves Dopplers 15 Hz apart
SHORT_WINDOW_SAMPLES = FULL_WINDOW_SAMPLES // 8  # 100 ppm of clock offset is one sample in it
_MIN_WINDOW_SAMPLES = FULL_WINDOW_SAMPLES // 16
# Rigid paths need so little fitting that a hop's Python is a quarter of its cost. Once they have
# held for a while, a longer window halves that, and seldom meets a change that wastes it.
_LONG_WINDOW_SAMPLES = 2 * FULL_WINDOW_SAMPLES
_MIN_STEADY_WINDOWS = 6
_MAX_LONG_WINDOW_S = 0.3  # the latency from a sample to a subscriber must stay under 0.5 s
# How far a clock offset may move an emitter's timing within one window.
_MAX_SHIFT_SAMPLES = 1.7  # the taps follow this much to -34 dB, and predict it as well
_MAX_BEATING_SHIFT_SAMPLES = 1.1  # where their orders must also hold the beat of two paths
_NEARING_RAD = 3 * RESOLVED_RAD  # 45 Hz in a full window; such paths may cross within a few
_MAX_MISS = 0.3  # a prediction's error, of the emitter's power; more inverts patches of decisions
_MAX_OVERLAP = 4
# Two Dopplers share a peak if their phases part by less than this in half a window. One bin is pi.
_CROSSING_RAD = 2.5


class WindowLength:
    def __init__(self, waveform: Waveform) -> None:
        self._period = waveform.block_samples
        self._may_be_long = _MAX_LONG_WINDOW_S * waveform.rate_hz > _LONG_WINDOW_SAMPLES
        self.set(FIRST_WINDOW_SAMPLES)

    @property
    def columns(self) -> int:
        return self.columns_for(self._samples)

    @property
    def stride_columns(self) -> int:
        return self.columns // max(self._overlap, self._least_overlap)

    @property
    def is_full(self) -> bool:
        """Nothing has shortened the window, or made it overlap the last."""
        return self._samples >= FULL_WINDOW_SAMPLES and self.stride_columns == self.columns

    @property
    def is_long(self) -> bool:
        return self._samples > FULL_WINDOW_SAMPLES

    @property
    def may_halve(self) -> bool:
        """Half of it would still part most Dopplers."""
        return self._samples >= FIRST_WINDOW_SAMPLES

    def columns_for(self, samples: int) -> int:
        return max(96, whole_lanes(samples // self._period))

    def set(self, samples: int) -> None:
        self._samples, self._overlap, self._least_overlap = samples, 1, 1
        self._steady_windows = 0

    def halve(self) -> None:
        """The overlap stays, so the stride is halved too."""
        self._samples, self._steady_windows = self._samples // 2, 0

    def is_longer_than(self, window: Window) -> bool:
        return self.columns > 1.5 * window.columns

    def adapt(self, window: Window, tracks: tuple[Track, ...], miss: float, steady: bool) -> None:
        """When prediction is poor, slide on by less, and only then shorten the window."""
        before = self._samples = min(self._samples, _power_of_two_above(window))
        if not tracks:
            self.set(FIRST_WINDOW_SAMPLES)
            return
        if miss > _MAX_MISS and self._overlap < _MAX_OVERLAP:
            self._overlap *= 2
        elif miss > _MAX_MISS:
            self._samples = max(self._samples // 2, SHORT_WINDOW_SAMPLES)
        elif miss < _MAX_MISS / 2 and self._overlap > 1:
            self._overlap //= 2
        elif miss < _MAX_MISS / 2:
            self._samples *= 2
        self._steady_windows = self._steady_windows + 1 if steady else 0
        long = self._may_be_long and self._steady_windows >= _MIN_STEADY_WINDOWS
        longest = _LONG_WINDOW_SAMPLES if long else FULL_WINDOW_SAMPLES
        self._samples = _halved_for_clocks(min(self._samples, longest), tracks)
        # A window that has just doubled would be predicted too far. So would paths whose Dopplers
        # are crossing, since one window cannot tell which of them has which drift.
        self._least_overlap = 2 if self._samples > before or any(map(_is_crossing, tracks)) else 1


def shortened_for_clocks(fit: Fit) -> int | None:
    """The length that this window should have had, if its emitters' clocks slide too far in it."""
    samples = _power_of_two_above(fit.window)
    shorter = _halved_for_clocks(samples, fit.heard)
    return shorter if shorter < 0.7 * fit.window.trusted_samples else None


def has_harmful_clock_offset(fit: Fit) -> bool:
    """A clock offset moves an emitter's timing far in the window, and the residual has bursts.

    The fit then takes that drift for scatter, and can leave patches of symbols inverted. It also
    underestimates the offset, so half of the usual limit counts here.
    """
    slides = (abs(track.paths.clock.mean) * fit.window.trusted_samples for track in fit.heard)
    return fit.left.has_bursts and max(slides, default=0.0) > _MAX_SHIFT_SAMPLES / 2


def _is_crossing(track: Track) -> bool:
    return not track.paths.rigid and track.paths.count_within(_CROSSING_RAD) > 1


def _halved_for_clocks(samples: int, tracks: tuple[Track, ...]) -> int:
    while samples > _MIN_WINDOW_SAMPLES and any(_slides_too_far(t, samples) for t in tracks):
        samples //= 2
    return samples


def _slides_too_far(track: Track, samples: int) -> bool:
    """In a next window of this length."""
    paths = track.paths
    shift = abs(paths.clock_offset) * samples
    if shift > _MAX_BEATING_SHIFT_SAMPLES and not track.channel.diffuse:
        omega = paths.omega + paths.chirp * (paths.half_samples + samples / 2)
        if np.count_nonzero(abs(omega - omega[paths.strongest]) * samples / 2 < _NEARING_RAD) > 1:
            return True
    return shift > _MAX_SHIFT_SAMPLES


def _power_of_two_above(window: Window) -> int:
    """The shortest of the usual lengths that holds this window."""
    samples = SHORT_WINDOW_SAMPLES
    while samples < 0.9 * window.trusted_samples:
        samples *= 2
    return samples


def prediction_misses(predicted: ChannelState, fit: Fit) -> list[float]:
    """The error of each predicted channel in the window's last quarter, beyond its scatter."""
    window, misses = fit.window, [0.0] * len(predicted.tracks)
    late, earlier = window.trusted_weights.copy(), window.trusted_columns[: -window.columns // 4]
    late[: earlier[-1] if len(earlier) else 0] = 0
    for slot in fit.heard_slots:
        channel, heard = fit.state.tracks[slot].channel, late * fit.decisions.active[slot]
        if 2 * np.count_nonzero(heard) > np.count_nonzero(late):
            weights = channel.taps.knots.means(heard)
            error = channel.taps.distance(predicted.tracks[slot].channel.taps, weights)
            error /= float(weights.sum())
            misses[slot] = max(0.0, error / channel.power - min(channel.scattered_share, _MAX_MISS))
    return misses


class SearchBackoff:
    """Searches come ever more rarely while they find nothing."""

    def __init__(self) -> None:
        self._due_sample = self._wait_samples = 0

    def reset(self) -> None:
        self._due_sample = self._wait_samples = 0

    def is_due(self, sample: int) -> bool:
        return sample >= self._due_sample

    def searched(self, sample: int, emitters: int, fruitful: bool, explained: bool) -> None:
        """A newcomer raises the residual, so this is only for what was missed when it came."""
        longest = FULL_WINDOW_SAMPLES * 4 ** min(1 + emitters, 3)
        wait = 0 if fruitful else min(longest, max(FULL_WINDOW_SAMPLES, 4 * self._wait_samples))
        wait = 4 * longest if explained else wait
        self._due_sample, self._wait_samples = sample + wait, wait
