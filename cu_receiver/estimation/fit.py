"""Refinement by decisions: detect with the channel, fit the channel to the decisions, repeat."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.cancellation import Decisions, cancel, explain
from cu_receiver.detection.response import EMITTERS
from cu_receiver.estimation.fitting import refit, with_room
from cu_receiver.estimation.radio import Distortion
from cu_receiver.estimation.rendering import Sweep, render
from cu_receiver.estimation.sounding import project, sound, whitener
from cu_receiver.estimation.tones import no_tones, sound_tones, without_tones
from cu_receiver.estimation.track import NAMELESS, Track
from cu_receiver.estimation.unexplained import Unexplained, weigh
from cu_receiver.estimation.window import Window

LEAST_SAMPLES = 1000
"""An emitter heard for less than this in a window is not fitted, but coasts."""

# How far a pulse's tails may reach past the delays that the prefix allows.
_PULSE_REACH_SAMPLES = 10
# The kernels check no bounds, so a track may not wander out of the grid's margins.
_FARTHEST_BLOCKS = 4
_ROUNDS = 12
# Float32 arithmetic supports no more than this ratio of noise to input power.
_LEAST_NOISE = 1e-7
# A pass that leaves more of the residual than this would not change the decisions, and a fit that
# would take less of it than that is not even worth a new residual.
_WORTHWHILE, _NEGLIGIBLE = 0.75, 0.01
# Residual powers, as shares of an emitter's. The first spoils none of its decisions, and may be its
# own misfit. Above the second they are guesses, and above the third it is not heard at all.
_HARMLESS, _GUESSING, _DROWNED = 0.05, 0.5, 1.5
# Unless the residual is also this many times the noise, as a weak link's is all the time.
_DISTURBED = 4.0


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
    """One explanation of a window, while it is being improved. A track's index is its *slot*."""

    samples: Floats
    """The window's grid, less tones and the radio's distortion."""
    left: Unexplained
    """Known from the first `detect` on."""
    surprise: Floats
    """Each column's residual power before `settle` fitted anything to it."""

    def __init__(self, window: Window, air: Air) -> None:
        self.window, self.tones = window, air.tones
        self._distortion = Distortion(air.image)
        self._least_noise = _LEAST_NOISE * float(window.power.max()) or 1.0
        self.noise_power = max(air.noise_power, self._least_noise)
        self._clean_samples()
        self.decisions = Decisions.undecided(window.ofdm, self.samples)
        self.tracks: list[Track] = []
        for slot, track in enumerate(air.tracks):  # blocks that overlap most share a column
            beside = self.tracks[0].timing_samples if slot else 0.0
            self.tracks.append(track.near_lag(beside, window.period))
            self.decisions.present[slot] = track.sending
        self._render()

    @property
    def air(self) -> Air:
        return Air(tuple(self.tracks), self.tones, self._distortion.image, self.noise_power)

    def copy(self) -> "Fit":
        other = copy.copy(self)
        other.tracks, other.decisions = list(self.tracks), self.decisions.copy()
        return other

    def settle(self, most_passes: int) -> int:
        """Detect and refit until that gains little. Returns the number of passes.

        The residual may be left a negligible step behind the tracks: `redraw` before going on.
        """
        for passes in range(1, most_passes + 1):
            self.detect()
            before = self.left.mean_power
            if passes == 1:
                self.surprise = self.left.power
            gain = sum(map(self._refit_emitter, range(len(self.tracks))))
            self._refit_rest(stale=gain > _NEGLIGIBLE * before)
            if self.left.mean_power > _WORTHWHILE * before:
                return passes
        return most_passes

    def detect(self) -> None:
        if self.tracks and self.window.trusted_samples:
            cancel(self.window.ofdm, self.response, self.decisions, self.noise_power, _ROUNDS)
        self._measure()

    def refit(self, only: int | None = None) -> None:
        """Fit everything to the present decisions, or of the emitters `only` this one.

        The tracks may have been given new paths, whose taps are still zero.
        """
        for slot in range(len(self.tracks)) if only is None else [only]:
            self._refit_emitter(slot)
        self._refit_rest(stale=True)

    def redraw(self) -> None:
        """Bring the residual in line with the tracks."""
        self._render()
        explain(self.window.ofdm, self.response, self.samples, self.decisions)

    def invert(self, slot: int) -> None:
        """Flip an emitter's channel and its symbols together, which explains the same samples."""
        self.tracks[slot] = replace(self.tracks[slot], taps=-self.tracks[slot].taps)
        self.decisions.symbols[slot] *= -1
        self.decisions.soft[slot] *= -1
        self.redraw()

    def heard_slots(self) -> list[int]:
        """The emitters that were on the air, but for known ones under something unexplained."""
        return [
            slot
            for slot, track in enumerate(self.tracks)
            if self._heard_samples[slot] >= LEAST_SAMPLES
            and (track.id == NAMELESS or self.left.quiet_power < _DROWNED * track.power)
        ]

    def heard(self) -> list[Track]:
        return [self.tracks[slot] for slot in self.heard_slots()]

    def ending(self) -> list[Track]:
        """The tracks, each marked with whether it was sending when the samples ended."""
        present = self.decisions.present[:, self.window.trusted]
        return [
            replace(track, sending=bool(present[slot, -1])) if present.size else track
            for slot, track in enumerate(self.tracks)
        ]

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
        window = self.window
        blocks = sum(self._heard_samples[: len(self.tracks)]) / window.period
        bits = blocks * window.waveform.bits_per_block / window.trusted_samples
        residual = np.log(np.maximum(self.left.power[window.trusted], self._least_noise)).mean()
        return float(residual) + bits * math.log(2)

    def _refit_emitter(self, slot: int) -> float:
        """Returns roughly the power that it takes out of the residual."""
        track, window, decisions = self.tracks[slot], self.window, self.decisions
        ceiling = max(self.left.ceiling, _HARMLESS * track.power)
        guessing = max(_GUESSING * track.power, _DISTURBED * self.noise_power)
        limit, weights = np.inf if track.id == NAMELESS else guessing, self.left.weights.copy()
        weigh(self.left.power, window.trusted, ceiling, limit, weights)
        weights *= decisions.present[slot]
        if weights.sum() * window.period < LEAST_SAMPLES:
            return 0.0
        rendered = self._sweeps[slot]
        sweep = rendered if rendered.track is track else Sweep.of(track, window)
        turn = sweep.turn(track.first_lag, track.lags + window.period - 1)
        symbols = decisions.symbols[slot]
        echoes, energy = sound(window.ofdm, symbols, decisions.residual, turn, track.first_lag)
        if (samples := float(energy @ weights)) < LEAST_SAMPLES:
            return 0.0
        gram, gradient = project(echoes, energy, weights, sweep, turn)
        white = whitener(window.waveform, track.lags)
        fitted = self._solve(track, gram, gradient @ white, white[0, 0].real)
        if fitted.power and abs(fitted.timing_samples) < _FARTHEST_BLOCKS * window.period:
            self.tracks[slot] = with_room(fitted, window.waveform.prefix + _PULSE_REACH_SAMPLES)
        return float(np.vdot(gradient, gradient).real) / samples**2

    def _refit_rest(self, stale: bool) -> None:
        """The tones and the radio. `stale` says that the residual no longer fits the tracks."""
        window, residual, weights = self.window, self.decisions.residual, self.left.weights
        if len(self.tones.omega) and weights.sum() * window.period >= LEAST_SAMPLES:
            equations = sound_tones(self.tones, window, residual, weights)
            self.tones, stale = self._solve(replace(self.tones, slide=0.0), *equations, 1.0), True
            self.samples = without_tones(self._corrected, self.tones, window)
        if stale:
            self.redraw()
        distortion = self._distortion.refitted(self._corrected, residual, weights)
        if distortion is not self._distortion:
            self._distortion = distortion
            self._clean_samples()
            if not stale:
                self._render()
            explain(window.ofdm, self.response, self.samples, self.decisions)
            stale = True
        if stale:
            self._measure()
        self.noise_power = self.left.quiet_power

    def _solve(self, track: Track, gram: Array, gradient: Array, noise_gain: float) -> Track:
        noise, scale = noise_gain * self.left.quiet_power, max(track.power, self.left.mean_power)
        return refit(track, gram, gradient, noise, scale, self.window.waveform.rate_hz)

    def _clean_samples(self) -> None:
        self._corrected = self._distortion.undo(self.window.samples)
        self.samples = without_tones(self._corrected, self.tones, self.window)

    def _render(self) -> None:
        self._sweeps = [Sweep.of(track, self.window) for track in self.tracks]
        self.response = render(self.tracks, self._sweeps, self.window)

    def _measure(self) -> None:
        self.left = Unexplained.of(self.decisions.residual, self.window.trusted, self._least_noise)
        blocks = (self.decisions.present * self.window.trusted).sum(axis=1)
        self._heard_samples: list[int] = (blocks.astype(int) * self.window.period).tolist()
