"""Weights that null the strongest thing on the air, for each cell of time and subband.

A direction gives weights only up to a phase. The phases are chosen to be smooth in time and across
the band, so that what the weights make of the link is a short channel that changes slowly.
"""

import math
from dataclasses import dataclass

import numpy as np

from cu_receiver.interference.antennas.directions import away_from_jammer, left_by, unit
from cu_receiver.interference.antennas.stft import Stft
from cu_receiver.support.arrays import Array, Floats, Samples

_EDGE_SHARE = 0.15  # of the band at each end: as far as a radio's decimating filter folds
_MAX_RESIDUE = 2.5  # medians; the link's own fading seldom peaks higher


@dataclass(frozen=True)
class Null:
    weights: Samples
    """Shaped (antenna, cell, subband)."""
    anchors: Array
    """For each cell, the one pair of weights that is nearest to those of all its subbands."""
    power: Floats
    """What the weights leave, shaped (cell, subband)."""


def steer_null(stft: Stft, covariance: Floats, link: Array, gains: Array, anchor: Array) -> Null:
    """`link` is the covariance that is not to be nulled, and `gains` level the two antennas.

    The phases carry on from the weights `anchor`.
    """
    band = stft.band
    scale = float(covariance[:2, :, band].mean(axis=(1, 2)) @ gains**2)
    first, second, both = gains[0] ** 2, gains[1] ** 2, 2 * gains[0] * gains[1]
    rows = [[first, second, 0, 0], [first, -second, 0, 0], [0, 0, both, 0], [0, 0, 0, both]]
    to_stokes = (np.array(rows) / scale).astype(np.float32)
    stokes = (to_stokes @ covariance.reshape(4, -1)).reshape(covariance.shape)
    own = np.array([link[0, 0].real, link[1, 1].real, link[0, 1].real, link[0, 1].imag], np.float32)
    own = to_stokes[1:] @ own / (band.stop - band.start)
    directions = away_from_jammer(stft, stokes, own[:, None, None])
    anchors = _transported(directions[..., band].sum(axis=2), anchor / gains)
    power = left_by(directions, stokes) * np.float32(scale / 2)
    limits = _limits(power, band)
    weights = _projected(directions, anchors.astype(np.complex64))
    weights *= (gains[:, None, None] * np.sqrt(limits)).astype(np.float32)
    return Null(weights, anchors * gains, power * limits)


def _transported(directions: Floats, anchor: Array) -> Array:
    """Unit weights for each of these directions in turn, each in phase with the one before."""
    first, second = map(complex, anchor)
    anchors = []
    for tilt, real, imag in unit(directions).T.tolist():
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
    """Unit weights in phase with their cell's anchor: (I + u . sigma) a, over its length."""
    first, second = anchors.T
    # For each antenna and cell, what multiplies 1 and the three parts of the direction.
    factors = np.array([[first, first, second, 1j * second], [second, -second, first, -1j * first]])
    terms = np.concatenate([np.ones_like(directions[:1]), directions]).transpose(1, 2, 0)
    parts = terms @ factors.transpose(0, 2, 1)[..., None].copy().view(np.float32)
    squares = np.square(parts[0]) + np.square(parts[1])
    scales = 1 / np.sqrt(squares[..., 0] + squares[..., 1] + np.float32(1e-12))
    return np.asarray(parts.view(np.complex64)[..., 0] * scales)


def _limits(power: Floats, band: slice) -> Floats:
    """Power gains that turn down the band's edges, where aliasing lets no null form.

    Elsewhere the core deals with what is left: a notch would cut the link's channel in two.
    """
    spectrum = power.sum(axis=0)
    most = _MAX_RESIDUE * np.sort(spectrum[band])[(band.stop - band.start) // 2]
    loud, edge = spectrum > most, round(_EDGE_SHARE * (band.stop - band.start))
    loud[band.start + edge : band.stop - edge] = False
    # Squared, since what is merely levelled still leaks into the subcarriers beside it.
    return np.asarray(np.divide(most, spectrum, np.ones_like(spectrum), where=loud) ** 2)
