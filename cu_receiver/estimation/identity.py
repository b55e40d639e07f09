"""Keeping an emitter's identity and polarity when it has had to be found again."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.estimation.fit import Air, Fit
from cu_receiver.estimation.track import NAMELESS, Track, omega_of
from cu_receiver.estimation.window import Window

# How wrong a predicted Doppler may be, at once and after each second unheard.
_DOPPLER_ERROR_HZ = 20.0
_DOPPLER_ERROR_HZ_PER_S = 60.0
_MOST_DOPPLER_ERROR_HZ = 250.0
_LEAST_LIKENESS = 0.15
_COASTING_SAMPLES = 650_000  # about a second at 625 kS/s
_REMEMBERED = 4


class Roster:
    """Gives each track its id, and remembers the emitters that have gone."""

    def __init__(self) -> None:
        self._departed: list[Track] = []
        self._ids = itertools.count()

    def name(self, fit: Fit, prior: Air, doubted: bool) -> None:
        """Give new tracks the id and polarity of the emitters that they continue.

        A `doubted` track may have caught another emitter, so it too must be recognised.
        """
        for slot in fit.heard_slots() if doubted else ():
            fit.tracks[slot] = replace(fit.tracks[slot], id=NAMELESS)
        kept = {track.id for track in fit.tracks}
        self._departed += [track for track in prior.tracks if track.id not in kept]
        slots = [slot for slot, track in enumerate(fit.tracks) if track.id == NAMELESS]
        pairs = [
            (*_compare(fit.tracks[slot], old.carried_to(fit.window), fit.window), slot, old)
            for slot, old in itertools.product(slots, self._departed)
        ]
        for likeness, opposite, slot, old in sorted(pairs, key=lambda pair: -pair[0]):
            if likeness > _LEAST_LIKENESS and slot in slots and old in self._departed:
                slots.remove(slot)
                self._departed.remove(old)
                fit.tracks[slot] = replace(fit.tracks[slot], id=old.id)
                if opposite:
                    fit.invert(slot)
        for slot in slots:
            fit.tracks[slot] = replace(fit.tracks[slot], id=next(self._ids))

    def age(self, tracks: Sequence[Track], heard: list[int], samples: int) -> list[Track]:
        """The tracks to carry on with after this many samples. A silent one coasts for a while."""
        tracks = [
            replace(track, unheard_samples=0 if slot in heard else track.unheard_samples + samples)
            for slot, track in enumerate(tracks)
        ]
        self._departed = [
            *(
                replace(old, unheard_samples=old.unheard_samples + samples)
                for old in self._departed
            ),
            *(track for track in tracks if track.unheard_samples > _COASTING_SAMPLES),
        ][-_REMEMBERED:]
        return [track for track in tracks if track.unheard_samples <= _COASTING_SAMPLES]


def _compare(track: Track, old: Track, window: Window) -> tuple[float, bool]:
    """How alike they are, from 0 to about 1, and whether their signs are opposite."""
    rate_hz = window.waveform.rate_hz
    error_hz = _DOPPLER_ERROR_HZ + _DOPPLER_ERROR_HZ_PER_S * old.unheard_samples / rate_hz
    tolerance = omega_of(min(error_hz, _MOST_DOPPLER_ERROR_HZ), rate_hz)
    near = np.exp(-0.5 * ((track.omega[:, None] - old.omega) / tolerance) ** 2)
    scale = np.sqrt(track.power * old.power)
    by_doppler = (near * np.sqrt(np.outer(track.path_power, old.path_power))).max(axis=1).sum()
    old = old.near_lag(track.timing_samples, window.period)
    old = old.over_lags(track.first_lag, track.first_lag + track.lags)
    # The old prediction is best where it starts, so that is where the signs are compared.
    overlap = (near * (_at_start(track) @ _at_start(old).conj().T)).sum()
    return float(by_doppler + abs(overlap)) / (2 * scale), bool(overlap.real < 0)


def _at_start(track: Track) -> Array:
    t = -track.half_samples
    turn = np.exp(1j * t * (track.omega + track.chirp * t / 2))
    return np.asarray(track.taps_at(t) * turn[:, None])
