"""Finds a large carrier error from the edges of the link's spectrum, and decides when to retune.

Frequencies here are in units of the waveform's rate, and relative to where the link should be.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cu_receiver.arrays import Array, Samples

MIN_RATIO = 1.2
"""With less oversampling than this, the link's edges are not in view."""

_GRID = 1 / 64  # shifts are multiples of this, so that a small error leaves the samples alone
_MAX_ERROR = 0.25  # 156 kHz at 625 kS/s: two radios 25 ppm off at 2.4 GHz, and a margin
_WIDTHS = (0.7, 1.35)  # of the occupied band: less with guard bands, more with soft edges

_MIN_BINS = 96  # across the link
_MIN_SEGMENTS, _MAX_SEGMENTS = 16, 128
_SPECTRUM_SAMPLES = 1 << 17  # of each frame, which bounds the cost at high rates
_TONE_BINS = 11  # a peak narrower than this is a tone or DC
_RANGE_DB = 60.0  # below the peak, a clean signal shows only its window and its rounding
_EDGE_WIDTH = 0.1  # the level is compared over this much on each side of an edge
_MIN_EDGE_DB = 1.5  # on both sides; noise reaches about half of it

_FIRST_TOLERANCE = 0.025  # the estimate's own scatter
_TOLERANCE = 0.055  # a little inside the 1/16 that the receiver takes out by itself
_STEADY_SPREAD = 0.04
_STEADY_FRAMES, _MAX_STEADY_FRAMES = 10, 320


def on_grid(error: float) -> float:
    return round(error / _GRID) * _GRID


class CarrierWatch:
    """Follows the first link that it sees at once, and later only a steady, large change."""

    def __init__(self, ratio: float, offset: float) -> None:
        self._ratio = ratio
        self._offset = offset
        self._shift = 0.0
        self._seen = False
        self._disagreeing: list[float] = []
        self._patience = _STEADY_FRAMES

    def update(self, frame: Samples) -> float:
        """The shift for this frame."""
        centre = find_centre(frame, self._ratio, self._offset)
        if centre is None:
            return self._shift
        if not self._seen and abs(centre) > _FIRST_TOLERANCE:
            self._shift = on_grid(centre)
        self._seen = True
        agrees = abs(centre - self._shift) <= _TOLERANCE
        recent = [] if agrees else [*self._disagreeing, centre][-self._patience :]
        if len(recent) == self._patience and max(recent) - min(recent) < _STEADY_SPREAD:
            self._shift, recent = on_grid(float(np.median(recent))), []
            # Each retune costs the lock, so a jammer that hops gets fewer and fewer of them.
            self._patience = min(2 * self._patience, _MAX_STEADY_FRAMES)
        self._disagreeing = recent
        return self._shift


def find_centre(frame: Samples, ratio: float, offset: float) -> float | None:
    """The middle of the best pair of a rising and a falling edge, if the spectrum has one."""
    size = 1 << math.ceil(math.log2(_MIN_BINS * ratio))
    power = _power_spectrum(frame, size)
    if power is None:
        return None
    bins_per_link = size / ratio
    width = round(_EDGE_WIDTH * bins_per_link)
    reach = round((_MAX_ERROR + _WIDTHS[1] / 2) * bins_per_link) + width + _TONE_BINS
    bins = round(offset * bins_per_link) + np.arange(-reach, reach)
    level_db = _without_tones(power[bins % size])
    rise_db = np.correlate(level_db, np.repeat([-1 / width, 1 / width], width))
    edges = (bins[0] - 0.5 + reach + _centred(len(rise_db))) / bins_per_link - offset
    low, high = edges[:, None], edges[None, :]
    possible = (_WIDTHS[0] <= high - low) & (high - low <= min(_WIDTHS[1], ratio))
    possible &= np.abs(low + high) <= 2 * _MAX_ERROR
    rising, falling = rise_db[:, None], -rise_db[None, :]
    score = np.where(possible, rising + falling, -np.inf)
    best_low, best_high = np.unravel_index(score.argmax(), score.shape)
    if min(rise_db[best_low], -rise_db[best_high]) < _MIN_EDGE_DB:
        return None
    return float(edges[best_low] + edges[best_high]) / 2


def _centred(count: int) -> Array:
    return np.arange(count) - (count - 1) / 2


def _power_spectrum(frame: Samples, size: int) -> Array | None:
    """The mean over segments spread through the frame. None if too few of them are usable."""
    segments = frame[: len(frame) // size * size].reshape(-1, size)
    wanted = min(max(_SPECTRUM_SAMPLES // size, _MIN_SEGMENTS), _MAX_SEGMENTS)
    segments = segments[:: max(len(segments) // wanted, 1)]
    with np.errstate(invalid="ignore", over="ignore"):
        spectra = np.fft.fft(segments * np.blackman(size).astype(np.float32))
        power = spectra.real**2 + spectra.imag**2
        totals = power.sum(axis=1)
    usable = np.isfinite(totals) & (totals > 0)
    if np.count_nonzero(usable) < _MIN_SEGMENTS:
        return None
    return np.asarray(power[usable].mean(axis=0, dtype=float))


def _without_tones(power: Array) -> Array:
    """The level in dB. A running minimum and then maximum removes peaks and keeps edges."""
    for extreme in (np.min, np.max):
        power = extreme(sliding_window_view(power, _TONE_BINS), axis=1)
    floor = max(power.max() * 10 ** (-_RANGE_DB / 10), np.finfo(float).tiny)
    return 10 * np.log10(power + floor)
