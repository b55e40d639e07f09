"""Fitting a transmitter's image, leak and amplifier to what its ideal signal leaves."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from cu_receiver.estimation.tracking.fit import Fit
from cu_receiver.estimation.tracking.state import Track
from cu_receiver.jit.lanes import LANES, aligned_zeros, whole_lanes
from cu_receiver.model.grid import MARGIN, as_complex, copy_of, tiles_around
from cu_receiver.model.ofdm import modulated
from cu_receiver.model.phasors import phasors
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
    track = fit.state.tracks[slot]
    if track.power < _MIN_SINR * fit.left.floor:
        return track, 0.0
    stretch = _Stretch.of(fit, slot, ideal, weights)
    step, gram = stretch.solve(stretch.arrivals(), stretch.residual)
    total = track.transmitter + step
    if _power(total, gram) < _WORTH_CANCELLING * fit.left.floor:
        return replace(track, transmitter=IDEAL, distortion=0.0), 0.0
    share = _power(total, gram) / track.power
    return replace(track, transmitter=total.astype("c8"), distortion=share), _power(step, gram)


def distortion_by_carrier(fit: Fit, slot: int) -> Callable[[float], float]:
    """The power that a transmitter's terms would explain, were its carrier so much higher.

    The ideal signal may be the same about several carriers. Its leak and image are not, nor is what
    its amplifier does between the samples.
    """
    ideal = modulated(fit.window.ofdm, fit.decisions.symbols_of(slot))
    stretch = _Stretch.of(fit, slot, ideal, fit.left.weights * fit.decisions.active[slot])
    own = stretch.arrivals()
    left = stretch.residual + fit.detected.tracks[slot].transmitter @ own
    return cache(
        lambda omega: _power(*stretch.solve(stretch.arrivals(omega) if omega else own, left))
    )


class _Stretch(NamedTuple):
    """The columns that one emitter's terms are fitted in."""

    fit: Fit
    slot: int
    ideal: Floats
    columns: slice
    root_weights: Floats

    @staticmethod
    def of(fit: Fit, slot: int, ideal: Floats, weights: Floats) -> "_Stretch":
        columns = _best_stretch(weights, whole_lanes(_FIT_SAMPLES // fit.window.period))
        return _Stretch(fit, slot, ideal, columns, np.sqrt(weights[columns]))

    @property
    def residual(self) -> Array:
        return self._weighted(self.fit.decisions.residual)

    def arrivals(self, omega: float = 0.0) -> Array:
        """A row for each term, if the transmitter's carrier is `omega` above the channel's."""
        ideal, columns = self.ideal, self.columns
        if omega:
            ideal = copy_of(ideal)
            _shift(ideal, -omega, tiles_around(columns, ideal.shape[2]))
        sent, arrived = aligned_zeros(*ideal.shape), aligned_zeros(*ideal.shape)
        rows = np.empty((TERMS, ideal[0, :, columns].size), np.complex64)
        for index, unit in enumerate(np.eye(TERMS, dtype=np.complex64)):
            sent[..., columns] = arrived[..., columns] = 0
            add_distortion(ideal, -unit, sent, columns)
            if omega:
                _shift(sent, omega, columns)
            subtract_arrival(self.fit.response, self.slot, sent, arrived, columns)
            rows[index] = self._weighted(arrived)
        return rows

    def solve(self, arrivals: Array, left: Array) -> tuple[Array, Array]:
        """The terms that fit `left`, and their Gram matrix."""
        count = self.fit.window.period * float(self.root_weights @ self.root_weights)
        gram = (arrivals.conj() @ arrivals.T).astype(complex) / count
        ridge = 1e-6 * self.fit.state.tracks[self.slot].power * np.eye(TERMS)
        return np.linalg.solve(gram + ridge, arrivals.conj() @ left / count), gram

    def _weighted(self, grid: Floats) -> Array:
        return np.asarray(as_complex(grid[..., self.columns]) * self.root_weights).ravel()


def _shift(grid: Floats, omega: float, columns: slice) -> None:
    """In frequency, and in place."""
    part, period = grid[..., columns], grid.shape[1]
    by_column = phasors(omega * period * columns.start, omega * period, part.shape[2])
    shifted = as_complex(part) * phasors(0, omega, period)[:, None] * by_column
    part[0], part[1] = shifted.real, shifted.imag


def _power(terms: Array, gram: Array) -> float:
    return float((terms.conj() @ gram @ terms).real)


def _best_stretch(weights: Floats, columns: int) -> slice:
    """Whole tiles with the most weight, and of equal ones those nearest the middle."""
    tiles = weights[MARGIN:-MARGIN].reshape(-1, LANES).sum(axis=1)
    count = min(columns // LANES, len(tiles))
    sums = np.convolve(tiles, np.ones(count), "valid")
    first = int(np.argmax(sums - 1e-3 * np.abs(np.arange(len(sums)) - len(sums) / 2)))
    return slice(MARGIN + first * LANES, MARGIN + (first + count) * LANES)
