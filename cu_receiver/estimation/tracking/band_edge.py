"""The subcarriers at the band's edge, and what their neighbours say of them.

A transmitter sends its edge subcarrier on both sides of the band, and sampling folds the two onto
one bin. Their sum passes through zero as the timing slides, so no loop can follow its sign. But on
each side the response is smooth, as the echoes are short, and can be continued from within.
"""

import math
from functools import lru_cache

import numpy as np

from cu_receiver.support.arrays import Array
from cu_receiver.waveform import Waveform

# In cycles a sample: a usual radio's filter is open up to the first, and shut from the second.
_PASS_EDGE = 0.4
_STOP_EDGE = 0.68
_OTHER_SHAPES = 4e-5  # the share of a channel's power, on each lag, that need not be of that form
_TAIL_SAMPLES = 7  # on each side of the prefix; a pulse has 35 dB less beyond them


def edge_subcarriers(waveform: Waveform, carrier: float) -> tuple[int, ...]:
    """Those at the edge of the transmitter's band and of ours, where the response may jump."""
    size = waveform.subcarriers
    edges = {size // 2, round(size / 2 - carrier * size / math.tau) % size}
    return tuple(sorted(edges - set(waveform.unused))) if waveform.prefix else ()


def lags_about(waveform: Waveform, row: int, known: Array) -> Array:
    """Those that the prefix covers for an FFT at this row, a pulse's tails, and these too."""
    first = min(row - waveform.prefix - _TAIL_SAMPLES, known[0])
    return np.arange(first, max(row + _TAIL_SAMPLES, known[-1]) + 1)


def steering_of(waveform: Waveform, carrier: float, lags: Array, row: int) -> Array:
    """What each tap gives on each subcarrier of an FFT that starts at this row."""
    size, prefix = waveform.subcarriers, waveform.prefix
    early = row - prefix - lags
    inside = np.maximum(0, 1 - np.maximum(0, np.maximum(early, -prefix - early)) / size)
    radians = np.outer(np.arange(size) * (math.tau / size), early) - carrier * lags
    return np.asarray(inside * np.exp(1j * radians), np.complex64)


def tap_covariance(waveform: Waveform, carrier: float, lags: Array, mean_lag: float) -> Array:
    """Of the `Taps.gains` on these consecutive lags, for echoes about `mean_lag`, at unit power."""
    whole, quarters = divmod(round(4 * mean_lag), 4)
    reach = 16 * math.ceil(max(whole - lags[0], lags[-1] - whole, 1) / 16)
    among = slice(lags[0] - whole + reach, lags[-1] - whole + reach + 1)
    return _covariance(waveform.prefix, round(carrier, 2), reach, quarters / 4)[among, among]


@lru_cache(maxsize=64)
def _covariance(prefix: int, carrier: float, reach: int, mean_lag: float) -> Array:
    spread, lags = 0.5 + prefix / 5, np.arange(-reach, reach + 1)
    delays = np.linspace(-3, 3, 8 * prefix + 9)
    sent = np.linspace(-_STOP_EDGE, _STOP_EDGE, 12 * reach + 1)  # cycles a sample
    received = sent + carrier / math.tau
    to_lags = np.exp(1j * math.tau * np.outer(lags, received)) * _filter(sent) * _filter(received)
    pulses = to_lags @ np.exp(-1j * math.tau * np.outer(sent, mean_lag + spread * delays))
    covariance = pulses * np.exp(-0.5 * delays**2) @ pulses.conj().T
    return np.asarray(covariance / covariance.trace().real + _OTHER_SHAPES * np.eye(len(lags)))


def _filter(cycles: Array) -> Array:
    beyond = np.clip((np.abs(cycles) - _PASS_EDGE) / (_STOP_EDGE - _PASS_EDGE), 0, 1)
    return np.asarray(0.5 + 0.5 * np.cos(math.pi * beyond))
