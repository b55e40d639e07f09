"""An emitter's symbols as points in the plane, for the eye."""

import numpy as np

from cu_receiver.estimation.blind.bins import subcarrier_bins
from cu_receiver.estimation.tracking.fit import Fit
from cu_receiver.support.arrays import Array, Floats


def cleared(fit: Fit, slot: int, columns: slice) -> Array:
    """With every other symbol cancelled, its own neighbours' too."""
    decided = fit.symbols(slot, _blocks(fit, slot, columns))[fit.window.waveform.used].T
    return np.asarray(decided + equalised(fit, slot, fit.decisions.residual, columns))


def equalised(fit: Fit, slot: int, samples: Floats, columns: slice) -> Array:
    """Zero forcing on one FFT of each block that it sent here: (blocks, used subcarriers)."""
    window, track = fit.window, fit.state.tracks[slot]
    waveform, taps = window.waveform, track.channel.on_finest_knots().taps
    first_row = round(track.paths.mean_lag + waveform.prefix / 2)
    sent = _blocks(fit, slot, columns)
    bins = subcarrier_bins(window, samples, taps.carrier, first_row)[waveform.used][:, sent]
    early = first_row - waveform.prefix - taps.lags
    radians = 2 * np.pi / waveform.subcarriers * np.outer(waveform.used, early)
    gains = taps.in_columns(sent)
    response = np.exp(1j * (radians - taps.carrier * taps.lags)) @ gains
    return np.asarray((bins / np.where(response == 0, 1, response)).T)


def _blocks(fit: Fit, slot: int, columns: slice) -> Array:
    sent = np.arange(fit.window.width)[columns]
    return np.asarray(sent[fit.window.trusted[sent] & (fit.decisions.active[slot, sent] > 0)])
