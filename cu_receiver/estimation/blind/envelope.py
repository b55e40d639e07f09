"""An emitter's echoes from the envelope of its subcarriers, in which no symbol's phase shows.

Each pair of paths beats. So the envelope has a peak at the differences of their Dopplers and of
their delays, with the product of their gains. It cannot tell which of the two is the later.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from cu_receiver.estimation.blind.delay_doppler import DelayDoppler
from cu_receiver.estimation.window import Window
from cu_receiver.support.arrays import Array

_MAX_BEATS = 5  # four paths give six, and those with the strongest path are among the highest
_MIN_BEAT_SHARE = 0.1  # of the power; a weaker echo turns no decision
_COMPARED_BINS = 1024  # enough to tell on which side of the strongest path each echo lies
_DELAY_STEPS = 2  # for each sample


class Rays(NamedTuple):
    """Sharp paths, with their gains in the window's middle column."""

    omega: Array
    delay_samples: Array
    gains: Array

    @property
    def mirrored(self) -> "Rays":
        """The conjugate response, which has the same envelope."""
        return Rays(-self.omega, -self.delay_samples, self.gains.conj())

    def responses(self, cycles: Array, times: Array) -> Array:
        """Shaped (rays, cycles, times), for frequencies in `cycles` a sample."""
        across = self.gains[:, None] * np.exp(-1j * math.tau * np.outer(self.delay_samples, cycles))
        along = np.exp(1j * np.outer(self.omega, times))
        return np.asarray(across.astype("c8")[:, :, None] * along.astype("c8")[:, None])


def relative_rays(window: Window, bins: Array, cycles: Array) -> Rays:
    """The paths in `bins`, each relative to the strongest, which comes first. Or their mirror."""
    envelope = np.square(np.abs(bins))
    taper = window.taper / window.taper.sum()
    envelope = envelope / (envelope @ taper).mean() - 1
    beats = _beats(window, envelope, cycles)
    # Each beat is of an echo on one side of the strongest path, on the other, or of two echoes.
    sides = np.array(list(product((0, 1, -1), repeat=len(beats.omega))), int)
    # If the strongest path has a share s of the power, an echo whose beat is b has |b|^2 / s.
    share = 0.5 + np.sqrt(np.maximum(0, 0.25 - np.abs(sides) @ np.square(np.abs(beats.gains))))
    # Evenly spaced columns could be in step with a beat.
    blocks = max(8, _COMPARED_BINS // len(cycles))
    columns = np.random.default_rng(0).choice(window.trusted_columns, blocks)
    echoes = beats.responses(cycles, (columns - window.width // 2) * window.period)
    echoes = np.tensordot(np.abs(sides), echoes.real, 1) + 1j * np.tensordot(sides, echoes.imag, 1)
    modelled = np.square(np.abs(share[:, None, None] + echoes)) / share[:, None, None]
    best = int((modelled - envelope[:, columns]).var(axis=(1, 2)).argmin())
    side, kept = sides[best], np.flatnonzero(sides[best])
    gains = (beats.gains.real + 1j * side * beats.gains.imag) / share[best]
    omega, delays = side * beats.omega, side * beats.delay_samples
    return Rays(np.r_[0, omega[kept]], np.r_[0, delays[kept]], np.r_[1, gains[kept]])


def _beats(window: Window, envelope: Array, cycles: Array) -> Rays:
    """The highest peaks of an envelope, without the mirror image of each."""
    reach = _DELAY_STEPS * min(window.waveform.prefix + 1, window.waveform.subcarriers // 2)
    delays = np.arange(-reach, reach + 1) / _DELAY_STEPS
    plane = DelayDoppler(window, envelope, cycles, delays)
    summits = _summits(plane.heights, max(plane.threshold, _MIN_BEAT_SHARE))
    found = [plane.peak_at(*summit) for summit in summits[:_MAX_BEATS]]
    omega, delays, gains = np.array(found, complex).reshape(-1, 3).T
    return Rays(omega.real, delays.real, gains)


def _summits(plane: Array, least: float) -> list[tuple[int, int]]:
    """The cells over `least` and over their neighbours, the highest first, in half of the plane."""
    rows, indices = np.nonzero(plane[1:-1, : plane.shape[1] // 2] > least)
    rows, steps = rows + 1, np.array([-1, 0, 1])
    around = plane[rows[:, None, None] + steps[:, None], indices[:, None, None] + steps]
    heights = plane[rows, indices]
    in_half = (indices > 0) | (rows > len(plane) // 2)
    own = in_half & (heights >= around.max(axis=(1, 2), initial=0))
    order = np.argsort(-heights[own])
    return list(zip(rows[own][order].tolist(), indices[own][order].tolist(), strict=True))
