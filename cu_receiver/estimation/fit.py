"""Refinement by decisions: detect with the channel, fit the channel to the decisions, repeat."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.cancellation import Decisions, cancel, explain
from cu_receiver.detection.grid import column_power
from cu_receiver.detection.response import EMITTERS
from cu_receiver.estimation.fitting import refit, with_room
from cu_receiver.estimation.radio import Distortion
from cu_receiver.estimation.rendering import Sweep, render
from cu_receiver.estimation.sounding import project, sound, whitener
from cu_receiver.estimation.tones import no_tones, sound_tones, without_tones
from cu_receiver.estimation.track import NAMELESS, Track
from cu_receiver.estimation.window import Window

PULSE_REACH_SAMPLES = 10
"""How far a pulse's tails may reach past the delays that the prefix allows."""
LEAST_SAMPLES = 1000
"""An emitter heard for less than this in a window is not fitted, but coasts."""
SHORTEST_SAMPLES = 5120

_MOST_SLIDE_SAMPLES = 0.55
_SLIDE_ERROR = 1e-4  # of an emitter's power, at that slide
_TOLERATED = 0.003  # of the weakest emitter's power
_OVERRUN = 1.2
_DROWNED = 1.5
_HARMLESS = 0.05
_UNEVEN = 1.5
_ROUNDS = 10
# Float32 arithmetic supports no more than this ratio of noise to input power.
_LEAST_NOISE = 1e-7
# A pass that lowers the residual by less than this would not change the decisions.
_WORTHWHILE = 0.75


@dataclass(frozen=True, eq=False)
class Air:
    """Everything that is known about the input, which one window hands to the next."""

    tracks: tuple[Track, ...]
    tones: Track
    image: complex
    noise_power: float

    @staticmethod
    def unknown(window: Window) -> "Air":
        return Air((), no_tones(window), 0j, 0.0)

    def carried_to(self, window: Window) -> "Air":
        tracks = tuple(track.carried_to(window) for track in self.tracks)
        tones = self.tones.carried_to(window) if self.tones.power else no_tones(window)
        return replace(self, tracks=tracks, tones=tones)


class Fit:
    """One explanation of a window, while it is being improved."""

    BLUR_COLUMNS = 3
    """`power`, the residual's in each column, is a mean over this many on each side."""

    def __init__(self, window: Window, air: Air) -> None:
        self.window, self.tones = window, air.tones
        self._distortion = Distortion(air.image)
        self._least_noise = _LEAST_NOISE * float(window.power.max()) or 1.0
        self.noise_power = max(air.noise_power, self._least_noise)
        self._clean_samples()
        self.tracks: list[Track] = []
        for track in air.tracks:  # blocks that overlap most share a column
            beside = self.tracks[0].timing_samples if self.tracks else 0.0
            self.tracks.append(track.near_lag(beside, window.period))
        self.decisions = Decisions.undecided(window.ofdm, self.samples)
        self._render()
        self._measure()

    @property
    def air(self) -> Air:
        return Air(tuple(self.tracks), self.tones, self._distortion.image, self.noise_power)

    def copy(self) -> "Fit":
        other = copy.copy(self)
        other.tracks, other.decisions = list(self.tracks), self.decisions.copy()
        return other

    def settle(self, most_passes: int) -> int:
        """Detect and refit until that gains little. Returns the number of passes."""
        for passes in range(1, most_passes + 1):
            self.detect()
            before = self.mean_power
            self.refit()
            if self.mean_power > _WORTHWHILE * before:
                return passes
        return most_passes

    def detect(self, rounds: int = _ROUNDS) -> None:
        if self.tracks:
            cancel(self.window.ofdm, self.response, self.decisions, self.noise_power, rounds)
        self._measure()

    def refit(self, only: int | None = None) -> None:
        """Fit everything to the present decisions, or of the emitters `only` this one.

        The tracks may have been given new paths, whose taps are still zero.
        """
        for slot in range(len(self.tracks)) if only is None else [only]:
            self.tracks[slot] = self._refit_emitter(slot)
        if len(self.tones.omega) and self.weights.sum() * self.window.period >= LEAST_SAMPLES:
            equations = sound_tones(self.tones, self.window, self.decisions.residual, self.weights)
            self.tones = self._solve(replace(self.tones, slide=0.0), *equations, 1.0)
            self._clean_samples()
        self.redraw()
        distortion = self._distortion.refitted(
            self._corrected, self.decisions.residual, self.weights
        )
        if distortion is not self._distortion:
            self._distortion = distortion
            self._clean_samples()
            self._explain()
        self._measure()
        self.noise_power = self._quiet_power

    def redraw(self) -> None:
        """Bring the residual in line with tracks that were changed from outside."""
        self._render()
        self._explain()

    def invert(self, slot: int) -> None:
        """Flip an emitter's channel and its symbols together, which explains the same samples."""
        self.tracks[slot] = replace(self.tracks[slot], taps=-self.tracks[slot].taps)
        self.decisions.symbols[slot] *= -1
        self.decisions.soft[slot] *= -1
        self._render()

    def heard_samples(self, slot: int) -> int:
        """How much of the window the emitter was on the air for."""
        blocks = np.count_nonzero(self.decisions.present[slot] * self.window.trusted)
        return int(blocks) * self.window.period

    def heard_slots(self) -> list[int]:
        slots = range(len(self.tracks))
        return [s for s in slots if self.heard_samples(s) >= LEAST_SAMPLES and not self._drowned(s)]

    def longest_samples(self) -> float:
        """The longest window over which quadratic taps would follow the sliding clocks."""
        tracks = [self.tracks[slot] for slot in self.heard_slots()]
        if len(tracks) == EMITTERS:
            tolerated = max(self.noise_power, _TOLERATED * min(track.power for track in tracks))
        else:  # the residual may be an emitter that is yet to be found
            tolerated = 10 * _TOLERATED * self.noise_power
        # The error of a quadratic grows as the cube of the slide, and its power as the sixth.
        excess = [min(max(1, _SLIDE_ERROR * track.power / tolerated), 64) for track in tracks]
        rates = [abs(t.slide) * e ** (1 / 6) for t, e in zip(tracks, excess, strict=True)]
        return _MOST_SLIDE_SAMPLES / max(rates) if any(rates) else math.inf

    def too_long(self) -> bool:
        """Whether the window should be given up for a shorter one."""
        samples = self.window.trusted.sum() * self.window.period
        return bool(samples > max(_OVERRUN * self.longest_samples(), _OVERRUN * SHORTEST_SAMPLES))

    def is_even(self) -> bool:
        """Whether the residual is as steady over the window as noise would be."""
        return self.mean_power < _UNEVEN * self._quiet_power

    def samples_less(self, slots: Sequence[int]) -> Floats:
        """The samples with just these emitters cancelled."""
        decisions = self.decisions.copy()
        decisions.symbols[[slot for slot in range(EMITTERS) if slot not in slots]] = 0
        explain(self.window.ofdm, self.response, self.samples, decisions)
        return decisions.residual

    def cost(self) -> float:
        """The window's description length, in nats a sample: its residual, and the bits decided.

        Two fits can be compared by it even if one has more emitters, as a false emitter lowers the
        residual by less than its bits cost.
        """
        trusted, waveform = self.window.trusted, self.window.waveform
        heard = sum(map(self.heard_samples, range(len(self.tracks))))
        bits = heard / (trusted.sum() * self.window.period) * waveform.bits_per_block
        residual = np.log(np.maximum(self.power[trusted], self._least_noise)).mean()
        return float(residual + bits * math.log(2) / self.window.period)

    def _drowned(self, slot: int) -> bool:
        """Whether a known emitter lies under something unexplained."""
        track = self.tracks[slot]
        return track.id != NAMELESS and self._quiet_power > _DROWNED * track.power

    def _refit_emitter(self, slot: int) -> Track:
        track, window, decisions = self.tracks[slot], self.window, self.decisions
        # A residual far under the emitter spoils none of its decisions, and may be its own misfit.
        weights = (
            self._weights(max(self._ceiling, _HARMLESS * track.power)) * decisions.present[slot]
        )
        if track.id != NAMELESS:  # a known emitter is not fitted to what would be guesses
            weights *= self.power < max(track.power / 2, 4 * self.noise_power)
        rendered = self._sweeps[slot]
        sweep = rendered if rendered.track is track else Sweep.of(track, window)
        turn = sweep.turn(track.first_lag, track.lags + window.period - 1)
        symbols = decisions.symbols[slot]
        echoes, energy = sound(window.ofdm, symbols, decisions.residual, turn, track.first_lag)
        if energy @ weights < LEAST_SAMPLES:
            return track
        gram, gradient = project(echoes, energy, weights, sweep, turn)
        white = whitener(window.waveform, track.lags)
        reach = window.waveform.prefix + PULSE_REACH_SAMPLES
        fitted = self._solve(track, gram, gradient @ white, white[0, 0].real)
        return with_room(fitted, reach) if fitted.power else track

    def _solve(self, track: Track, gram: Array, gradient: Array, gain: float) -> Track:
        noise, rate_hz = gain * self._quiet_power, self.window.waveform.rate_hz
        return refit(track, gram, gradient, noise, max(track.power, self.mean_power), rate_hz)

    def _clean_samples(self) -> None:
        self._corrected = self._distortion.undo(self.window.samples)
        self.samples = without_tones(self._corrected, self.tones, self.window)

    def _render(self) -> None:
        self._sweeps = [Sweep.of(track, self.window) for track in self.tracks]
        self.response = render(self.tracks, self._sweeps, self.window)

    def _explain(self) -> None:
        explain(self.window.ofdm, self.response, self.samples, self.decisions)

    def _weights(self, ceiling: float) -> Floats:
        return np.asarray(self.window.trusted * (ceiling / np.maximum(self.power, ceiling)))

    def _measure(self) -> None:
        """Weigh down the columns that something unexplained disturbs."""
        trusted = self.window.trusted
        box = np.full(2 * self.BLUR_COLUMNS + 1, 1 / (2 * self.BLUR_COLUMNS + 1), np.float32)
        self.power: Floats = np.convolve(
            column_power(self.decisions.residual) * trusted, box, "same"
        )
        levels = self.power[trusted]
        if not len(levels):
            levels = np.zeros(1, np.float32)
        ceiling = max(
            2 * np.partition(levels, len(levels) // 4)[len(levels) // 4], self._least_noise
        )
        self._ceiling = float(ceiling)
        self.weights = self._weights(self._ceiling)
        self.mean_power = max(float(levels.mean()), self._least_noise)
        self._quiet_power = max(float(np.minimum(levels, ceiling).mean()), self._least_noise)
