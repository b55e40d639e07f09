"""Where the jammer is, for each cell of time and subband.

A 2 x 2 covariance is (s0 I + s . sigma) / 2 with the Pauli matrices sigma and a real Stokes vector
s, and its minor eigenvector is the direction -s. So directions are smoothed and scored as plain
vectors, with no eigenvector's arbitrary phase in the way. Arrays here are (part, cell, subband).
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from cu_receiver.interference.antennas.stft import SUBBAND_BINS, Stft
from cu_receiver.support.arrays import Array, Floats

# The local polynomials that may follow a jammer in time: each one's width in cells, and its degree.
_STEADY_SMOOTHERS = ((math.inf, 0), (8.0, 2), (2.5, 2), (1.0, 0))
_SPARSE_SMOOTHERS = ((math.inf, 0), (5.0, 0))  # quicker ones would flicker with every pulse
_WORTH_FOLLOWING = 0.97  # a quicker smoother must leave no more than this of the power
_SELF_CANCELLING = 3.0  # following the link's own fades saves up to this much of link / jammer
_QUIET_QUANTILE = 0.1
_MAX_QUIET_LEVEL = 0.05  # of the mean; a steady jammer's own fades stay above it
_QUIET_SPREAD = 10.0  # cells that hold only the link reach this many times that quantile
_MIN_JAMMED_LEVEL = 0.25  # of the mean, which keeps out the peaks of a fading link too
_FILL_SHARE = 0.02  # of a cell's direction comes from afar, which limits a null at about -40 dB
_FILL_SUBBANDS = 4.0
_STRIDE = 3  # every third subband is enough to choose a smoother by


def away_from_jammer(stft: Stft, stokes: Floats, link: Floats) -> Floats:
    """Unit vectors. `stokes` holds s0 and s, and `link` the link's own s in each of its cells."""
    levels = stokes[0, :, stft.band]
    missing = levels.size - np.count_nonzero(levels)
    rank = missing + int(_QUIET_QUANTILE * (levels.size - missing))
    quiet, mean = np.partition(levels, rank, axis=None)[rank], levels.mean()
    if quiet < _MAX_QUIET_LEVEL * mean:
        # Pulses, sweeps and narrow bands leave cells to the link alone, which must not be nulled.
        # Those take their direction from the nearest cells that do hold the jammer.
        stokes = stokes * (stokes[0] > max(_QUIET_SPREAD * quiet, _MIN_JAMMED_LEVEL * mean))
        return _followed(stft, stokes, -stokes[1:] @ _fill(stokes.shape[2]), _SPARSE_SMOOTHERS)
    # Left in, the link would pull the null off a jammer that is little louder than itself.
    away = -stokes[1:]
    away[..., stft.band] += link
    return _followed(stft, stokes, away, _STEADY_SMOOTHERS)


def left_by(directions: Floats, stokes: Floats) -> Floats:
    """Twice the power that unit weights in these directions let through."""
    return np.asarray(np.maximum(stokes[0] + np.einsum("i...,i...", directions, stokes[1:]), 0))


def unit(vectors: Floats) -> Floats:
    squares = np.einsum("i...,i...", vectors, vectors)
    return np.asarray(vectors / np.sqrt(squares + np.float32(1e-30)))


def _followed(
    stft: Stft, stokes: Floats, away: Floats, smoothers: Sequence[tuple[float, int]]
) -> Floats:
    """By the smoother that leaves least, once it has paid Akaike's penalty for its freedom."""
    some = slice(stft.band.start + 1, stft.band.stop, _STRIDE)
    heard, rough = stokes[..., some].copy(), away[..., some].copy()
    total, least = float(heard[0].sum()) or 1.0, math.inf
    for width, degree in smoothers:
        smoother = _smoother(stokes.shape[1], width, degree)
        left = float(left_by(unit(smoother @ rough), heard).sum()) / total
        leverage = float(smoother.trace()) / (len(smoother) * SUBBAND_BINS * stft.cell_segments)
        charge = 2 * leverage + (_SELF_CANCELLING * left if width < math.inf else 0)
        if (cost := left * (1 + charge)) < _WORTH_FOLLOWING * least:
            best, least = smoother, cost
    return unit(best @ away)


@lru_cache(maxsize=16)
def _smoother(cells: int, width: float, degree: int) -> Floats:
    """Local polynomial regression as a matrix. Unlike a mean, it does not lag at a frame's ends."""
    apart = (np.arange(cells) - np.arange(cells)[:, None]) / width
    terms = apart[..., None] ** np.arange(degree + 1)
    # The floor reaches across a silence, and keeps the matrix clear of slow subnormal numbers.
    weighted = (terms * np.maximum(np.exp(-(apart[..., None] ** 2) / 2), 1e-9)).swapaxes(1, 2)
    return np.asarray((np.linalg.pinv(weighted @ terms) @ weighted)[:, 0], np.float32)


@lru_cache(maxsize=4)
def _fill(subbands: int) -> Array:
    """Leaves each subband almost as it is, and spreads a little of it over all the others."""
    apart = (np.arange(subbands) - np.arange(subbands)[:, None]) / _FILL_SUBBANDS
    tails = (1 + apart**2) ** -2
    return np.asarray(np.eye(subbands) + _FILL_SHARE * tails / tails.sum(axis=0).max(), np.float32)
