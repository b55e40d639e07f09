"""Fitting a transmitter's image, leak and amplifier to what its ideal signal leaves."""

from dataclasses import replace

import numpy as np

from cu_receiver.estimation.tracking.fit import Fit
from cu_receiver.estimation.tracking.state import Track
from cu_receiver.jit.lanes import LANES, aligned_zeros, whole_lanes
from cu_receiver.model.grid import MARGIN, as_complex
from cu_receiver.model.propagation import subtract_arrival
from cu_receiver.model.transmitter import IDEAL, TERMS, add_distortion
from cu_receiver.support.arrays import Array, Floats

_FIT_SAMPLES = 10_000  # five terms fitted to these add 0.05% to the noise
_WORTH_CANCELLING = 0.05  # of the residual, which is 0.2 dB
_MIN_SINR = 8.0  # 9 dB; below it wrong decisions would pass for compression


def fit_transmitter(fit: Fit, slot: int, ideal: Floats, weights: Floats) -> tuple[Track, float]:
    """The track with new terms, and the power that they take out of the residual.

    `ideal` is the grid that its symbols give, and `weights` are by column.
    """
    track, window = fit.state.tracks[slot], fit.window
    if track.power < _MIN_SINR * fit.left.floor:
        return track, 0.0
    columns = _best_stretch(weights, whole_lanes(_FIT_SAMPLES // window.period))
    root = np.sqrt(weights[columns])
    sent, arrived = aligned_zeros(*ideal.shape), aligned_zeros(*ideal.shape)
    terms = np.empty((TERMS, window.period * len(root)), np.complex64)
    for index, unit in enumerate(np.eye(TERMS, dtype=np.complex64)):
        sent[..., columns] = arrived[..., columns] = 0
        add_distortion(ideal, unit, sent, columns)
        subtract_arrival(fit.response, slot, sent, arrived, columns)
        terms[index] = (as_complex(arrived[..., columns]) * -root).ravel()
    count = window.period * float(root @ root)
    left = (as_complex(fit.decisions.residual[..., columns]) * root).ravel()
    gram = (terms.conj() @ terms.T).astype(complex) / count
    step = np.linalg.solve(gram + 1e-6 * track.power * np.eye(TERMS), terms.conj() @ left / count)
    total = track.transmitter + step
    if _power(total, gram) < _WORTH_CANCELLING * fit.left.floor:
        return replace(track, transmitter=IDEAL, distortion=0.0), 0.0
    share = _power(total, gram) / track.power
    return replace(track, transmitter=total.astype("c8"), distortion=share), _power(step, gram)


def _power(terms: Array, gram: Array) -> float:
    return float((terms.conj() @ gram @ terms).real)


def _best_stretch(weights: Floats, columns: int) -> slice:
    """Whole tiles with the most weight, and of equal ones those nearest the middle."""
    tiles = weights[MARGIN:-MARGIN].reshape(-1, LANES).sum(axis=1)
    count = min(columns // LANES, len(tiles))
    sums = np.convolve(tiles, np.ones(count), "valid")
    first = int(np.argmax(sums - 1e-3 * np.abs(np.arange(len(sums)) - len(sums) / 2)))
    return slice(MARGIN + first * LANES, MARGIN + (first + count) * LANES)
