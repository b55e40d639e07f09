"""Keeping each emitter's id and polarity from window to window, even when it is found anew."""

import cmath
import itertools
import math
from dataclasses import replace

import numpy as np

from cu_receiver.estimation.tracking.fit import Fit, rotated
from cu_receiver.estimation.tracking.state import MAX_EMITTERS, Track
from cu_receiver.estimation.window import Window
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.model.grid import MARGIN

COASTING_SAMPLES = 650_000
"""A silent emitter is still predicted for this long, which is about a second at 625 kS/s."""

# A Doppler is known to about a short window's resolution, and then drifts as a UAV manoeuvres.
_DOPPLER_ERROR_HZ = 20.0
_DRIFT_HZ_PER_S = 60.0
_MIN_LIKENESS = 0.15  # what one path in common gives, if it has a third of each emitter's power
_SURE_LIKENESS = 0.75  # the same Dopplers give a half, and taps that are alike the rest
_CLEAN_OVERLAP = 0.9  # one inverted subcarrier in sixteen gives less


class Identities:
    """Gives each track its id, and remembers the emitters that are silent."""

    def __init__(self) -> None:
        self._known: dict[int, Track] = {}
        """Each as it was last heard."""
        self.last_fit: Fit | None = None
        self._ids = itertools.count()

    def assign(self, fit: Fit, anew: bool) -> Fit:
        """With the id and polarity of the emitters that its tracks continue.

        After a search, a track may have caught another emitter, so `anew` recognises every one.
        """
        tracks = list(fit.state.tracks)
        slots = [slot for slot in fit.heard_slots if anew or tracks[slot].id is None]
        settled = [(slot, tracks[slot].id) for slot in fit.heard_slots if slot not in slots]
        turns = {
            slot: self._turn(fit, slot, number)
            for slot, number in settled
            if tracks[slot].channel.scatter or not tracks[slot].paths.rigid
        }
        free = set(self._known) - {number for _, number in settled}
        pairs = [(*self._compare(fit, slot, n), slot, n) for slot in slots for n in sorted(free)]
        for likeness, turn, slot, number in sorted(pairs, key=lambda pair: -pair[0]):
            if likeness > _MIN_LIKENESS and slot in slots and number in free:
                slots.remove(slot)
                free.remove(number)
                tracks[slot], turns[slot] = replace(tracks[slot], id=number), turn
        for slot in slots:
            tracks[slot] = replace(tracks[slot], id=next(self._ids))
        for slot in set(range(len(tracks))) - set(fit.heard_slots):
            if tracks[slot].id not in free:
                tracks[slot] = replace(tracks[slot], id=None)
        fit = replace(fit, state=replace(fit.state, tracks=tuple(tracks)))
        for slot, turn in turns.items():
            ways = 2 * CONSTELLATIONS[tracks[slot].modulation].rails
            if steps := round(cmath.phase(turn) / math.tau * ways):
                fit = rotated(fit, slot, 1j ** (steps * 4 // ways))
        return fit

    def carry_on(self, fit: Fit | None, samples: int) -> tuple[Track, ...]:
        """The tracks to predict from, once this many samples have passed with this fit or none."""
        known = {
            number: replace(track, unheard_samples=track.unheard_samples + samples)
            for number, track in self._known.items()
        }
        self.last_fit = fit or self.last_fit
        numbers = [track.id for track in self.last_fit.state.tracks] if self.last_fit else []
        if fit:
            for slot, track in zip(fit.heard_slots, fit.predictable_tracks, strict=True):
                assert track.id is not None
                sending = bool(fit.decisions.active[slot, fit.window.trusted_columns[-1]])
                known[track.id] = replace(track, sending=sending, unheard_samples=0)
        latest = sorted(known.items(), key=lambda item: item[1].unheard_samples)
        self._known = dict(latest[: 2 * MAX_EMITTERS])
        tracks = (self._known.get(number) for number in numbers if number is not None)
        return tuple(t for t in tracks if t and t.unheard_samples <= COASTING_SAMPLES)

    def retune(self, by_omega: float) -> None:
        for number, track in self._known.items():
            paths = replace(track.paths, omega=track.paths.omega - by_omega)
            self._known[number] = replace(track, channel=replace(track.channel, paths=paths))

    def _compare(self, fit: Fit, slot: int, number: int) -> tuple[float, complex]:
        """How alike a track and a known emitter are, and how its symbols are turned from before."""
        if overlap := self._overlap(fit, slot, number):
            return 1 + abs(overlap), self._turn(fit, slot, number)
        return _compare_paths(fit.state.tracks[slot], self._known[number], fit.window)

    def _turn(self, fit: Fit, slot: int, number: int | None) -> complex:
        """How the symbols are turned from those of the last window, or 0 if they share none.

        Where they agree only in part, the shared ones may lie in an inverted patch. A dominant path
        is fitted to all, though a drift can put its phase at the window's end far off.
        """
        track, overlap = fit.state.tracks[slot], self._overlap(fit, slot, number)
        if 0 < abs(overlap) < _CLEAN_OVERLAP and number in self._known:
            channels = (track.channel, self._known[number].channel)
            if all(each.diffuse and each.has_dominant_path for each in channels):
                likeness, turn = _compare_paths(track, self._known[number], fit.window)
                return turn if likeness > _SURE_LIKENESS else overlap
        return overlap

    def _overlap(self, fit: Fit, slot: int, number: int | None) -> complex:
        """The correlation of the symbols that this window shares with the last, if it is clear."""
        last = self.last_fit
        before = [s for s in last.heard_slots if last.state.tracks[s].id == number] if last else []
        if not last or not before:
            return 0j
        window, start = fit.window, fit.window.first_column * fit.window.period
        old_lag = last.state.tracks[before[0]].paths.timing_at(start)
        blocks = round((fit.state.tracks[slot].paths.timing_at(start) - old_lag) / window.period)
        shift = window.first_column - last.window.first_column + blocks
        columns = np.arange(max(MARGIN, -shift), min(window.width, last.window.width - shift))
        columns = columns[window.valid[columns] & last.window.trusted[columns + shift]][-64:]
        new, old = fit.symbols(slot, columns), last.symbols(before[0], columns + shift)
        energy = math.sqrt(np.vdot(new, new).real * np.vdot(old, old).real)
        correlation = complex(np.vdot(old, new))
        # Chance gives about the root of the energy.
        return correlation / energy if abs(correlation) > max(energy / 2, 5 * energy**0.5) else 0j


def _compare_paths(track: Track, old: Track, window: Window) -> tuple[float, complex]:
    rate_hz, start = window.waveform.rate_hz, window.centre_sample - window.half_samples
    ours = track.paths
    theirs = old.paths.predicted(start, 1).near_lag(ours.timing_at(start), window.period)
    error_hz = _DOPPLER_ERROR_HZ + _DRIFT_HZ_PER_S * min(old.unheard_samples / rate_hz, 4)
    apart = (ours.omega[:, None] - theirs.omega) * rate_hz / (math.tau * error_hz)
    near = np.exp(-0.5 * apart**2)
    scale = math.sqrt(ours.power.sum() * theirs.power.sum()) or 1.0
    by_doppler = (near * np.sqrt(np.outer(ours.power, theirs.power))).max(axis=1).sum()
    # The prediction is best where the window starts, so that is where the phases are compared.
    overlap = (
        near * (ours.taps_at(start).conj() @ theirs.on_lags(ours.lags).taps_at(start).T)
    ).sum()
    return float(by_doppler + abs(overlap)) / (2 * scale), complex(overlap)
