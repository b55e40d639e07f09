"""Channel sounding with the decided symbols as pilots: the residual, correlated with them."""

from functools import cache

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.grid import MARGIN
from cu_receiver.detection.response import Ofdm, places
from cu_receiver.detection.tile import Tile, correlate, fetch, modulate, tile_for, unturn
from cu_receiver.estimation.rendering import Sweep
from cu_receiver.estimation.taps import ORDERS
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.lanes import LANES, Lanes, aligned_zeros, conj, load, pair, splat, store, total
from cu_receiver.waveform import Waveform

# Unused subcarriers leave some shapes of response almost unsounded; this bounds their gain.
_WHITENING_FLOOR = 0.01


def sound(
    ofdm: Ofdm, symbols: Floats, residual: Floats, turn: Array, first_lag: int
) -> tuple[Floats, Floats]:
    """Each block's correlation with the residual, for each of `turn`'s paths and each lag.

    Returns those, planar and shaped (2, paths * lags, width), and each block's energy.
    """
    (paths, span), (_, period, width) = turn.shape, residual.shape
    echoes = aligned_zeros(2, paths * (span - period + 1), width)
    energy = np.zeros(width, np.float32)
    place = places(first_lag, span, period)
    _sound(ofdm, symbols, residual, turn, place, tile_for(ofdm, turn), echoes, energy)
    return echoes, energy


def project(
    echoes: Floats, energy: Floats, weights: Floats, sweep: Sweep, turn: Array
) -> tuple[Array, Array]:
    """The weighted least-squares equations for a change of `Track.taps`: gram @ change = gradient.

    Their shapes are (orders * paths, orders * paths) and (orders * paths, lags).
    """
    paths = len(turn)
    gradient = np.empty((ORDERS, echoes.shape[1]), complex)
    gram = np.empty((ORDERS, paths, ORDERS, paths), complex)
    _project(echoes, energy * weights, weights, sweep.u, sweep.phasors, gradient, gram)
    gram *= (turn.conj() @ turn.T / turn.shape[1])[:, None, :]
    return gram.reshape(ORDERS * paths, -1), gradient.reshape(ORDERS * paths, -1)


@cache
def whitener(waveform: Waveform, lags: int) -> Array:
    """Undoes, from the right, the correlation between lags that the prefix and empty bins cause."""
    apart = np.arange(lags) - np.arange(lags)[:, None]
    spectrum = np.zeros(waveform.subcarriers)
    spectrum[waveform.used] = 1
    overlap = np.maximum(0, 1 - np.abs(apart) / waveform.block_samples)
    correlation = np.fft.ifft(spectrum)[apart % waveform.subcarriers] * overlap
    floor = _WHITENING_FLOOR if waveform.unused else 0.0
    return np.linalg.inv(correlation + floor * np.eye(lags))


@lean_kernel
def _sound(
    ofdm: Ofdm, symbols: Floats, residual: Floats, turn: Array, place: Array, tile: Tile,
    echoes: Floats, energy: Floats,
) -> None:  # fmt: skip
    period = ofdm.size + ofdm.prefix
    lags = len(place) - period + 1
    for column in range(MARGIN, len(energy) - MARGIN, LANES):
        sureness, used = splat(0), 0.0
        for carrier in range(ofdm.size):
            symbol = load(symbols, (carrier, column))
            sureness += symbol * symbol
            used += ofdm.used[carrier]
        store(energy, (column,), sureness * (period / used))
        modulate(ofdm, symbols, column, tile.body, tile.sent)
        fetch(residual, place, column, tile.air)
        unturn(turn, tile.air, tile.echoes, 0, len(turn))
        for path in range(len(turn)):
            for lag in range(lags):
                product = correlate(tile.sent, tile.echoes, path * len(place) + lag)
                store(echoes, (path * lags + lag, column), product)


@subroutine
def _sum(lanes: Lanes) -> complex:
    return complex(total(lanes.real), total(lanes.imag))


@lean_kernel
def _project(
    echoes: Floats, energy: Floats, weights: Floats, u: Floats, phasors: Floats, gradient: Array,
    gram: Array,
) -> None:  # fmt: skip
    paths = phasors.shape[1]
    for row in range(echoes.shape[1]):
        path = row * paths // echoes.shape[1]
        m0 = m1 = m2 = pair(0, 0)
        for column in range(0, len(u), LANES):
            at, pilot = load(u, (column,)), conj(load(phasors, (path, column)))
            term = load(weights, (column,)) * pilot * load(echoes, (row, column))
            m0, m1, m2 = m0 + term, m1 + term * at, m2 + term * (1.5 * at * at - 0.5)
        gradient[0, row], gradient[1, row], gradient[2, row] = _sum(m0), _sum(m1), _sum(m2)
    for a in range(paths):
        for b in range(paths):
            for order in range(ORDERS):
                m0 = m1 = m2 = pair(0, 0)
                for column in range(0, len(u), LANES):
                    at = load(u, (column,))
                    legendre = (splat(1), at, 1.5 * at * at - 0.5)
                    beat = conj(load(phasors, (a, column))) * load(phasors, (b, column))
                    term = load(energy, (column,)) * legendre[order] * beat
                    m0, m1, m2 = m0 + term, m1 + term * at, m2 + term * legendre[2]
                gram[order, a, 0, b], gram[order, a, 1, b] = _sum(m0), _sum(m1)
                gram[order, a, 2, b] = _sum(m2)
