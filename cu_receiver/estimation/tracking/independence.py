"""Whether decided symbols are data: independent of each other, and of every other emitter's."""

import numpy as np

from cu_receiver.estimation.tracking.fit import Fit
from cu_receiver.estimation.tracking.refit import tap_reach
from cu_receiver.support.arrays import Array

_SAME_CHANNEL = 0.9  # coherence; two parked emitters with one path each are still apart in carrier
_MAX_COHERENCE = 0.25  # two readings of one signal give this even with an eighth of each wrong


def has_random_symbols(fit: Fit, slot: int) -> bool:
    """A pulse or a single carrier, read as OFDM, gives symbols that follow their neighbours."""
    symbols = fit.symbols(slot, slice(None, None, 3))[fit.window.waveform.used]
    if np.iscomplexobj(symbols) and _coherence(symbols, symbols.conj()) > _MAX_COHERENCE:
        return False  # one rail, read as two
    return _coherence(symbols[1:], symbols[:-1]) < _MAX_COHERENCE


def are_one_emitter(fit: Fit, one: int, two: int) -> bool:
    """An echo has its emitter's symbols, and a transmitter's distortion has its channel."""
    return _symbol_coherence(fit, one, two) > _MAX_COHERENCE or share_a_channel(fit, one, two)


def share_a_channel(fit: Fit, one: int, two: int) -> bool:
    return _channel_coherence(fit, one, two) > _SAME_CHANNEL


def _symbol_coherence(fit: Fit, one: int, two: int) -> float:
    """From 0 to 1, within each block, so that slips of phase between blocks do not hide it."""
    first, second = (fit.symbols(slot, slice(None)) for slot in (one, two))
    second = np.roll(second, fit.response.offsets[two] - fit.response.offsets[one], axis=0)
    # A copy that comes later than any tap reaches is a repeater's, and an emitter of its own.
    window, tracks = fit.window, fit.state.tracks
    apart = tracks[two].paths.mean_lag - tracks[one].paths.mean_lag
    near = [n for n in (-1, 1) if abs(apart - n * window.period) < tap_reach(window.waveform) - 2]
    shifted = (np.roll(second, later, axis=1)[:, ::4] for later in (0, *near))
    return max(_coherence(first[:, ::4], other) for other in shifted)


def _coherence(first: Array, second: Array) -> float:
    products = first * second.conj()
    chance = float(np.square(np.abs(products)).sum()) or 1.0
    return (float(np.square(np.abs(products.sum(axis=0))).sum()) / chance - 1) / (len(first) - 1)


def _channel_coherence(fit: Fit, one: int, two: int) -> float:
    """From 0 to 1, over the blocks in which both send."""
    first, second = (fit.state.tracks[slot].channel.on_finest_knots().taps for slot in (one, two))
    both = np.flatnonzero(fit.decisions.active[one] * fit.decisions.active[two])[::4]
    _, ours, theirs = np.intersect1d(first.lags, second.lags, return_indices=True)
    beat = np.exp(
        1j * (second.carrier - first.carrier) * first.knots.time(first.knots.nearest(both))
    )
    a, b = first.in_columns(both), second.in_columns(both) * beat
    powers = float(np.vdot(a, a).real) * float(np.vdot(b, b).real)
    return abs(complex(np.vdot(a[ours], b[theirs]))) ** 2 / (powers or 1.0)
