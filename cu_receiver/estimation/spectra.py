"""Finding lines in tapered spectra: the part that the tone, path and cyclic searches share."""

import math

import numpy as np

from cu_receiver.support.arrays import Array

# The main lobe of a Hann taper, and how far under it the first side lobe lies, with some room.
LOBE_BINS = 2.5
SIDE_LOBE = 10 ** (-28 / 20)
_FLOOR_BINS = 64  # their median gives the floor to 12%
_FALSE_ALARMS_PER_SEARCH = 1e-4  # one wasted trial in about an hour


def threshold(cells: int) -> float:
    """The amplitude, over the noise's rms, that the highest of so many cells seldom passes."""
    return math.sqrt(math.log(cells / _FALSE_ALARMS_PER_SEARCH))


def noise_floor(plane: Array) -> float:
    """The rms of the noise in a plane of magnitudes, from the median of some of them."""
    return float(np.median(plane[::4, ::4])) / math.sqrt(math.log(2))


def local_floor(magnitude: Array) -> Array:
    """The rms of the noise about each bin of the last axis, from the median of its neighbours."""
    bins = min(_FLOOR_BINS, magnitude.shape[-1])
    whole = magnitude.shape[-1] // bins
    groups = magnitude[..., : whole * bins].reshape(*magnitude.shape[:-1], whole, bins)
    floor = np.sort(groups)[..., bins // 2] / np.float32(np.sqrt(np.log(2)))
    floor = np.maximum(floor, (np.roll(floor, 1, -1) + np.roll(floor, -1, -1)) / 2)
    return np.asarray(floor[..., np.minimum(np.arange(magnitude.shape[-1]) // bins, whole - 1)])


def strongest(magnitude: Array, eligible: Array, taper_share: float, most: int) -> list[int]:
    """The eligible peaks, highest first, but none that is a lobe of a higher one.

    `taper_share` is how much of the transform's length the taper covers.
    """
    size = len(magnitude)
    bins = np.flatnonzero(eligible)
    heights = magnitude[bins]
    bins = bins[(heights >= magnitude[bins - 1]) & (heights > magnitude[(bins + 1) % size])]
    found: list[int] = []
    for index in bins[np.argsort(-magnitude[bins], kind="stable")][: 8 * most].tolist():
        apart = [abs((index - other + size / 2) % size - size / 2) for other in found]
        if found and (len(found) == most or magnitude[index] < SIDE_LOBE * magnitude[found[0]]):
            break
        if min(apart, default=size) * taper_share > LOBE_BINS:
            found.append(index)
    return found


def peak_cycles(magnitude: Array, index: int) -> float:
    """Where a peak lies, in cycles a step from -1/2 to 1/2, by a parabola through its logarithm."""
    size = len(magnitude)
    around = magnitude[[index - 1, index, (index + 1) % size]].astype(float)
    before, at, after = np.log(np.maximum(around, 1e-6 * around[1]))
    bend = before - 2 * at + after
    offset = np.clip(0.5 * (before - after) / bend, -0.5, 0.5) if bend < 0 else 0.0
    return float(((index + offset) / size + 0.5) % 1 - 0.5)
