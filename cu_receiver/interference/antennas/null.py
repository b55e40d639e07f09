"""Weights that null the strongest thing on the air, for each bin and each cell of time.

A 2 x 2 covariance is (s0 I + s . sigma) / 2 with the Pauli matrices sigma and a real Stokes vector
s, and its minor eigenvector is the direction -s. So directions are smoothed, blended and scored as
plain vectors, with no eigenvector's arbitrary phase in the way. Phases are chosen once, at the end.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cu_receiver.arrays import Array, Floats, Samples
from cu_receiver.interference.antennas.stft import Stft

# The width in cells and the degree of each local polynomial that may follow the jammer in time.
_SMOOTHERS = ((math.inf, 0), (8.0, 2), (2.5, 2), (1.0, 0))
_BIN_LEVERAGE = 0.375  # a bin's own weight in `_across_bins`
_WORTH_FOLLOWING = 0.97  # a quicker smoother must leave no more than this of the power
_QUIET_QUANTILE = 0.1
_QUIET_SPREAD = 3.0  # cells that hold only the link reach this many times that quantile
_MAX_QUIET_LEVEL = 0.15  # of the mean; a jammer's own fades seldom go deeper on both antennas
_MAX_RESIDUE = 4.0  # a bin that is left louder than this many medians is turned down to it


@dataclass(frozen=True)
class Null:
    weights: Samples
    """Shaped (antenna, cell, bin)."""
    anchors: Array
    """For each cell, the one pair of weights that is nearest to those of all its bins."""
    power: Floats
    """What the weights leave, shaped (cell, bin)."""


def steer_null(stft: Stft, covariance: Floats, link: Array, gains: Array, anchor: Array) -> Null:
    """`link` is the covariance that is not to be nulled, and `gains` level the two antennas.

    The phases carry on from the weights `anchor`.
    """
    band = stft.band
    unit = float(covariance[:2, :, band].mean(axis=(1, 2)) @ gains**2)
    stokes = _stokes(covariance, gains, unit)
    # Left in, the link would pull the null off a jammer that is little louder than itself.
    own = np.array([link[0, 0].real, link[1, 1].real, link[0, 1].real, link[0, 1].imag])
    jamming = _across_bins(stokes)
    jamming[1:, :, band] -= _stokes(own[:, None, None], gains, unit * (band.stop - band.start))[1:]
    smoother = _best_smoother(stokes[..., band], jamming[..., band], stft.cell_segments)
    directions = _directions(smoother @ jamming, band)
    anchors = _transported(directions[..., band].mean(axis=2), anchor / gains)
    power = np.maximum(stokes[0] + (directions * stokes[1:]).sum(axis=0), 0) * np.float32(unit / 2)
    limits = _limits(power, band)
    weights = _projected(directions, anchors.astype(np.complex64))
    weights *= (gains[:, None, None] * np.sqrt(limits)).astype(np.float32)
    return Null(weights, anchors * gains, power * limits)


def _stokes(covariance: Array, gains: Array, unit: float) -> Floats:
    """s0 and s, along the first axis."""
    first, second, both = gains[0] ** 2, gains[1] ** 2, 2 * gains[0] * gains[1]
    mixing = [[first, second, 0, 0], [first, -second, 0, 0], [0, 0, both, 0], [0, 0, 0, both]]
    stokes = np.tensordot((np.array(mixing) / unit).astype(np.float32), covariance, 1)
    return np.asarray(stokes, np.float32)


def _across_bins(values: Floats) -> Floats:
    """A binomial mean of five neighbours, along the last axis."""
    for _ in range(2):
        pairs = values[..., 1:] + values[..., :-1]
        values = values.copy()
        values[..., 1:-1] = (pairs[..., 1:] + pairs[..., :-1]) / 4
    return values


@lru_cache(maxsize=4 * len(_SMOOTHERS))
def _smoother(cells: int, width: float, degree: int) -> Floats:
    """Local polynomial regression as a matrix. Unlike a mean, it does not lag at a frame's ends."""
    apart = (np.arange(cells) - np.arange(cells)[:, None]) / width
    terms = apart[..., None] ** np.arange(degree + 1)
    weighted = (terms * np.exp(-(apart[..., None] ** 2) / 2)).swapaxes(1, 2)
    return np.asarray((np.linalg.pinv(weighted @ terms) @ weighted)[:, 0], np.float32)


def _best_smoother(stokes: Floats, jamming: Floats, cell_segments: int) -> Floats:
    """The one that leaves the least power, once it has paid for the noise that it fits."""
    best, least = np.zeros((0, 0), np.float32), math.inf
    for width, degree in _SMOOTHERS:
        smoother = _smoother(stokes.shape[1], width, degree)
        directions = _directions(smoother @ jamming, slice(None))
        left = float((stokes[0] + (directions * stokes[1:]).sum(axis=0)).mean())
        # Akaike's penalty. Segments overlap by half, so two of them make one observation.
        leverage = float(smoother.diagonal().mean()) * _BIN_LEVERAGE * 2 / cell_segments
        if (cost := max(left, 0.0) * (1 + 2 * leverage)) < _WORTH_FOLLOWING * least:
            best, least = smoother, cost
    return best


def _directions(stokes: Floats, band: slice) -> Floats:
    """Unit vectors away from the jammer. Where it is absent, away from where it is elsewhere."""
    levels, away = stokes[0, :, band], -stokes[1:]
    rank = int(_QUIET_QUANTILE * levels.size)
    quiet = _QUIET_SPREAD * max(np.partition(levels, rank, axis=None)[rank], np.float32(1e-6))
    if quiet < _MAX_QUIET_LEVEL * levels.mean():
        usual = _unit(away[:, :, band].mean(axis=(1, 2), keepdims=True))
        absent = 1 / (1 + np.square(np.square(stokes[0] / quiet)))
        away += 4 * quiet * absent * usual
    return _unit(away)


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.sqrt(np.square(vectors).sum(axis=0) + np.float32(1e-30)))


def _transported(directions: Floats, anchor: Array) -> Array:
    """Unit weights for each of these directions in turn, each in phase with the one before."""
    first, second = map(complex, anchor / np.linalg.norm(anchor))
    anchors = []
    for tilt, real, imag in _unit(directions).T.tolist():
        cross, more = complex(real, imag), 1 + 1e-6  # so that the very opposite leaves something
        first, second = (
            (more + tilt) * first + cross * second,
            cross.conjugate() * first + (more - tilt) * second,
        )
        size = math.hypot(abs(first), abs(second))
        first, second = first / size, second / size
        anchors.append((first, second))
    return np.array(anchors)


def _projected(directions: Floats, anchors: Samples) -> Samples:
    """Unit weights in phase with their cell's anchor, which keeps them smooth across the bins."""
    tilt, cross = directions[0], directions[1] + 1j * directions[2]
    first, second = anchors.T[:, :, None]
    weights = np.array(
        [(1 + tilt) * first + cross * second, cross.conj() * first + (1 - tilt) * second]
    )
    size = np.square(weights.real).sum(axis=0) + np.square(weights.imag).sum(axis=0)
    weights *= 1 / np.sqrt(size + np.float32(1e-12))
    return weights


def _limits(power: Floats, band: slice) -> Floats:
    """Power gains for the bins where no null forms: an aliased band edge, or a second jammer."""
    spectrum = _across_bins(power.mean(axis=0))
    most = _MAX_RESIDUE * np.median(spectrum[band])
    return np.asarray(np.divide(most, spectrum, np.ones_like(spectrum), where=spectrum > most))
