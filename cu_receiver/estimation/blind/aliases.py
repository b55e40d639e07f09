"""Carriers that are whole subcarriers apart, which the cyclic statistics cannot tell apart.

If every subcarrier is used, any of them explains the samples. Otherwise only one does, and the
holes in the emitter's spectrum say which. Two crystals at 2.4 GHz can be 100 kHz apart.
"""

import math

import numpy as np

from cu_receiver.support.arrays import Array
from cu_receiver.waveform import Waveform

MAX_ALIAS_OMEGA = math.tau / 4
"""Further off, too little of an emitter is left in the band."""

_FLOOR_SHARE = 0.03  # of the mean; the blocks' tails leak this much into a hole
_MIN_DEEPER = math.log(2)  # a further alias must have holes twice as deep as a nearer one's


def alias_subcarriers(waveform: Waveform, ways: int) -> int:
    """How far apart the aliases are, for symbols that look the same turned so many `ways`."""
    return waveform.subcarriers // math.gcd(waveform.subcarriers, ways * waveform.block_samples)


def by_holes(waveform: Waveform, ways: int, omega: float, power: Array) -> float:
    """The alias of `omega` that puts the unused subcarriers where this `power` by bin has holes."""
    size, used, holes = waveform.subcarriers, waveform.used, np.array(waveform.unused)
    step = alias_subcarriers(waveform, ways)
    reach = int(MAX_ALIAS_OMEGA / math.tau * size / step)
    shifts = step * np.array(sorted(range(-reach, reach + 1), key=abs))
    level = np.log(power + _FLOOR_SHARE * power.mean())
    # A hole lies under both of its sides, unlike a slope of the channel or of the radio's filter.
    above = used.searchsorted(holes)
    sides = used.take([above - 1, above], mode="wrap")
    rim = level.take(np.add.outer(shifts, sides), mode="wrap").min(axis=1)
    depth = (rim - level.take(np.add.outer(shifts, holes), mode="wrap")).mean(axis=1)
    best = np.argmax(depth > depth.max() - _MIN_DEEPER)
    return omega + math.tau / size * int(shifts[best])
