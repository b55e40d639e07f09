"""The subcarriers at the band's edge, and what their neighbours say of them.

A transmitter sends its edge subcarrier on both sides of the band, and sampling folds the two onto
one bin. Their sum passes through zero as the timing slides, so no loop can follow its sign. But on
each side the response is smooth, as the echoes are short, and can be continued from within.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from cu_receiver.model.phasors import phasors
from cu_receiver.model.taps import Taps, lag_power
from cu_receiver.support.arrays import Array
from cu_receiver.waveform import Waveform

# In cycles a sample: a filter is open up to the first, and shut from the second. A radio's own is
# gentle. A resampler's is steep, and gives a pulse longer tails. The input may have passed either.
_GENTLE = (0.4, 0.68)
_STEEP = (0.46, 0.61)
_OTHER_SHAPES = 4e-5  # the share of a channel's power, on each lag, that need not be of that form
LEAST_NOISE = 2e-3  # of the power; the blocks' tails and the amplifier leave this much in a bin
_TAIL_SAMPLES = 7  # on each side of the prefix; a pulse has 35 dB less beyond them


def edge_subcarriers(waveform: Waveform, carrier: float) -> tuple[int, ...]:
    """Those at the edge of the transmitter's band and of ours, where the response may jump.

    A lone subcarrier between the two is folded as well, and has no neighbour to be held to.
    """
    size = waveform.subcarriers
    apart = -round(carrier * size / math.tau)
    steps = (0, apart // 2, apart) if abs(apart) == 2 else (0, apart)
    edges = {(size // 2 + step) % size for step in steps}
    return tuple(sorted(edges - set(waveform.unused))) if waveform.prefix else ()


def fft_timing(taps: Taps, prefix: int) -> tuple[int, float]:
    """The last lag within the prefix where that covers the most power, and the echoes' middle."""
    power = lag_power(taps.gains)
    row = (
        taps.lags[0]
        + np.convolve(np.bincount(taps.lags - taps.lags[0], power), _cover(prefix)).argmax()
    )
    amplitudes = np.sqrt(power)  # so that weak scatter after a strong path counts
    return int(row), float(amplitudes @ taps.lags / amplitudes.sum())


@cache
def _cover(prefix: int) -> Array:
    """A slight hump breaks ties."""
    return np.asarray(1 + 0.01 * np.hanning(prefix + 3)[1:-1])


class BandEstimator(NamedTuple):
    """A linear MMSE estimator of taps from subcarriers, with short echoes of unit power as prior.

    It is made for a rounded carrier, and the phasors from `band_estimator` make up the difference.
    """

    inner: Array
    """The used subcarriers in rising frequency, but for the `edges`."""
    cycles: Array
    """Their frequencies, in cycles a sample."""
    edges: Array
    steering: Array
    """What each tap gives on each inner subcarrier."""
    powers: Array
    shapes: Array
    """These two are the eigenvalues and eigenvectors of the inner responses' covariance."""
    to_edges: Array
    """From the inner responses to those at the edges."""
    to_taps: Array
    """From both, the inner first, to the taps."""
    tap_noise: Array
    """The covariance that white noise in the responses gives the taps."""

    def precision(self, noise_share: float) -> Array:
        """The inverse of the covariance of the inner responses, measured in this much noise."""
        weights = 1 / (self.powers + np.float32(noise_share + LEAST_NOISE))
        return np.asarray(self.shapes * weights @ self.shapes.conj().T)


def band_estimator(
    waveform: Waveform, carrier: float, row: int, known: Array, mean_lag: float
) -> tuple[BandEstimator, Array, Array]:
    """The model for an FFT at this row, its lags, and each lag's phasor.

    The lags are those that the prefix covers, a pulse's tails, and the `known` ones. The model is
    made for a rounded carrier and delay, so that it serves for many windows.
    """
    first = min(-waveform.prefix - _TAIL_SAMPLES, int(known[0]) - row)
    last, rounded = max(_TAIL_SAMPLES, int(known[-1]) - row), round(carrier, 2)
    edges, near = edge_subcarriers(waveform, carrier), np.arange(first, last + 1)
    band = _band(waveform, edges, rounded, first, last, round(4 * (mean_lag - row)) / 4)
    return (
        band,
        near + row,
        phasors((rounded - carrier) * first - carrier * row, rounded - carrier, len(near)),
    )


@lru_cache(maxsize=64)
def _band(
    waveform: Waveform, edges: tuple[int, ...], carrier: float, first: int, last: int,
    mean_lag: float,
) -> BandEstimator:  # fmt: skip
    size, prefix, lags = waveform.subcarriers, waveform.prefix, np.arange(first, last + 1)
    rising = sorted(waveform.used.tolist(), key=lambda index: (index + size // 2) % size)
    inner = [index for index in rising if index not in edges]
    inside = np.maximum(0, 1 - np.maximum(0, np.maximum(-prefix - lags, lags)) / size)
    radians = (
        np.outer(np.array([*inner, *edges]) * (math.tau / size), -prefix - lags) - carrier * lags
    )
    steering, count = inside * np.exp(1j * radians), len(inner)
    towards = _covariance(prefix, carrier, lags, mean_lag) @ steering.conj().T
    covariance = steering @ towards
    powers, shapes = np.linalg.eigh(covariance[:count, :count])
    to_edges = covariance[count:, :count] @ (shapes / (powers + LEAST_NOISE)) @ shapes.conj().T
    to_taps = towards @ np.linalg.inv(covariance + LEAST_NOISE * np.eye(len(covariance)))
    return BandEstimator(
        inner=np.array(inner),
        cycles=np.fft.fftfreq(size)[inner],
        edges=np.array(edges, np.int64),
        steering=steering[:count].astype(np.complex64),
        powers=powers.astype(np.float32),
        shapes=shapes.astype(np.complex64),
        to_edges=to_edges.astype(np.complex64),
        to_taps=to_taps.astype(np.complex64),
        tap_noise=(to_taps @ to_taps.conj().T).astype(np.complex64),
    )


def _covariance(prefix: int, carrier: float, lags: Array, mean_lag: float) -> Array:
    """Of the `Taps.gains` on these lags, for echoes about `mean_lag`."""
    sent, to_lags, echoes = _echo_spectra(prefix, len(lags))
    received = sent + carrier / math.tau
    delayed = to_lags * np.exp(1j * math.tau * (lags[0] - mean_lag) * received)
    pulses = np.hstack(
        [delayed * _filter(received, *edges) @ echoes for edges in (_GENTLE, _STEEP)]
    )
    pulses *= np.exp(1j * carrier * np.arange(len(lags)))[:, None]
    covariance = pulses @ pulses.conj().T
    return np.asarray(covariance / covariance.trace().real + _OTHER_SHAPES * np.eye(len(lags)))


@lru_cache(maxsize=2)
def _echo_spectra(prefix: int, lags: int) -> tuple[Array, Array, Array]:
    """Frequencies in cycles a sample, their inverse DFT, and what each likely echo gives there."""
    sent = _GENTLE[1] * np.linspace(-1, 1, 6 * lags + 1)
    deviations, spread_samples = np.linspace(-3, 3, 8 * prefix + 9), 0.5 + prefix / 5
    echoes = np.exp(-1j * math.tau * np.outer(sent, spread_samples * deviations))
    echoes *= np.outer(_filter(sent, *_GENTLE), np.exp(-0.25 * deviations**2))
    return sent, np.exp(1j * math.tau * np.outer(np.arange(lags), sent)), echoes


def _filter(cycles: Array, pass_edge: float, stop_edge: float) -> Array:
    beyond = np.clip((np.abs(cycles) - pass_edge) / (stop_edge - pass_edge), 0, 1)
    return np.asarray(0.5 + 0.5 * np.cos(math.pi * beyond))
