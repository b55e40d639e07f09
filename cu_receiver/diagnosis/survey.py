"""What can be measured of an OFDM signal with no settings: its timing and its centre."""

from dataclasses import dataclass

import numpy as np

from cu_receiver.support.arrays import Samples

SURVEY_SAMPLES = 1 << 16
_MIN_SAMPLES = 1 << 13
_MIN_LAG = 7  # just under 8 subcarriers with no oversampling
_MAX_LAG = 8200  # just over 256 subcarriers oversampled 32 times
_LAGS_TRIED = 6
_MIN_CORRELATION = 0.02  # a tenth of what a prefix of a fifth gives; noise gives 0.004
_MIN_LINE_RATIO = 25.0  # over the mean of its neighbours: noise passes once in exp(25) bins
_MAX_BLOCK_RATIO = 1.55  # a prefix is at most half as long as the rest of its block
_OUTLIER_MEDIANS = 4.0
_SPECTRUM_BINS = 1024
_TONE_BINS = 9
_MAX_WIDTH = 1 / 1.2  # a wider band shows no edges


@dataclass(frozen=True)
class BlockTiming:
    """A cyclic prefix repeats the samples that lie `body_samples` later, once in every block."""

    body_samples: int
    block_samples: float
    strength: float
    """The size of that periodic correlation, relative to the power."""


@dataclass(frozen=True)
class Band:
    centre: float
    """In cycles a sample."""
    power_share: float


def find_timing(samples: Samples) -> BlockTiming | None:
    if len(samples) < _MIN_SAMPLES:
        return None
    signal = _normalised(samples)
    correlation = np.abs(np.fft.ifft(np.abs(np.fft.fft(signal)) ** 2)) / len(signal)
    lags = np.arange(_MIN_LAG, min(_MAX_LAG, len(signal) // 16))
    here = correlation[lags]
    peaks = lags[
        (here > _MIN_CORRELATION) & (here > correlation[lags - 1]) & (here > correlation[lags + 1])
    ]
    strongest = peaks[np.argsort(-correlation[peaks])[:_LAGS_TRIED]]
    found = filter(None, (_timing_at(signal, int(lag)) for lag in strongest))
    return max(found, key=lambda timing: timing.strength, default=None)


def find_band(samples: Samples, width: float) -> Band:
    """The strongest band of this width, in cycles a sample."""
    if width > _MAX_WIDTH:
        return Band(0.0, 1.0)
    from scipy import ndimage  # slow to import

    segments = _normalised(samples)[: len(samples) // _SPECTRUM_BINS * _SPECTRUM_BINS]
    spectra = np.fft.fft(segments.reshape(-1, _SPECTRUM_BINS) * np.hanning(_SPECTRUM_BINS))
    power = ndimage.median_filter(np.mean(np.abs(spectra) ** 2, axis=0), _TONE_BINS, mode="wrap")
    # In decibels the band's edges count for more than the fades inside it.
    level = np.log(power + 1e-6 * power.max())
    bins = max(1, round(width * _SPECTRUM_BINS))
    middle = np.argmax(ndimage.uniform_filter1d(level, bins, mode="wrap"))
    share = ndimage.uniform_filter1d(power, bins, mode="wrap")[middle] * bins / power.sum()
    return Band(float(np.fft.fftfreq(_SPECTRUM_BINS)[middle]), float(share))


def _timing_at(signal: Samples, lag: int) -> BlockTiming | None:
    product = signal[lag:] * signal[:-lag].conj()
    size = 2 * len(signal)
    power = np.abs(np.fft.fft(product - product.mean(), size)) ** 2
    first, last = int(size / (_MAX_BLOCK_RATIO * lag)), int(size / lag)
    line = first + int(np.argmax(power[first:last]))
    neighbours = power[max(1, line - 200) : line + 200]
    if power[line] <= _MIN_LINE_RATIO * np.median(neighbours) / np.log(2):
        return None
    below, top, above = np.sqrt(power[line - 1 : line + 2])
    if top <= max(below, above):
        return None
    between = 0.5 * (below - above) / (below - 2 * top + above)
    return BlockTiming(lag, size / (line + float(between)), float(top) / len(product))


def _normalised(samples: Samples) -> Samples:
    """With no DC, no wild values and a power of 1, or all zero."""
    with np.errstate(invalid="ignore"):
        signal = np.where(np.isfinite(samples), samples, 0).astype(complex)
    limit = _OUTLIER_MEDIANS * np.median(np.abs(signal[::17]))
    signal[np.abs(signal) > limit] = 0
    signal -= signal.mean()
    return np.asarray(signal / (signal.std() or 1.0), np.complex64)
