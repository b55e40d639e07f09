"""Finds the centre of the link in an oversampled band, from the edges of its log spectrum.

The spectrum's slopes are compared with those of model spectra at each possible centre. Slopes in
dB do not depend on the channel's gain at either edge, and with absolute differences a fade or a
neighbouring signal costs all centres about the same.

Frequencies are in units of the waveform's rate, and relative to where the link should be.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cu_receiver.support.arrays import Array, Samples
from cu_receiver.waveform import Waveform

GRID = 1 / 64
"""The step between centres, and between the points of the spectra."""
TOLERANCE = 0.055
"""Centres this close are as good as one: the receiver takes out 1/16 by itself."""

_CENTRES = np.arange(-16, 17) * GRID  # 156 kHz at 625 kS/s; two radios at 2.4 GHz need 120
_NEAR = 0.8  # the view always reaches this far
_FAR = 1.3  # and this far where the band allows
_RADIO_PASSBAND = 0.39  # of the source's rate; beyond it the radio's filter has edges of its own

_MIN_BINS = 96  # across the link
_MIN_SEGMENTS = 16
_MAX_SEGMENTS = 128
_SPECTRUM_SAMPLES = 1 << 16  # of each frame, which bounds the cost at high rates
_TONE_BINS = 11  # a peak narrower than this is a tone or DC

_HEIGHTS_DB = np.array([3, 6, 10, 15, 20, 27, 35, 45, 60])
_ROLL_OFFS = (0.04, 0.15, 0.35)  # of raised-cosine pulses; the last model is a triangle pulse
_SLOPES = ((6, 1.0), (24, 0.3))  # grid steps and weight: the edges, and the overall shape
_MIN_LEAD_DB = 8.0  # of the best centre over the others, summed; noise gave at most 2.4
_MIN_SOFT_RATIO = 1.3  # a triangle pulse has no edges, and a fade can pass for its flank


class CentreFinder:
    def __init__(self, ratio: float, offset: float, waveform: Waveform) -> None:
        """`ratio` is the source's rate, and `offset` the link's place in the source's band."""
        self._size = 1 << math.ceil(math.log2(_MIN_BINS * ratio))
        reach = round(min(_FAR, ratio / 2 + _SLOPES[0][0] * GRID) / GRID)
        view = np.arange(-reach, reach + 1) * GRID
        view = view[(np.abs(view) <= _NEAR) | (np.abs(view + offset) <= _RADIO_PASSBAND * ratio)]
        self._view_bins = (view + offset) / ratio * self._size
        self._models = _slopes(_models_db(view - _CENTRES[:, None], ratio, waveform))

    def find(self, frame: Samples) -> float | None:
        """The link's centre, or None unless one centre fits clearly best."""
        power = _power_spectrum(frame, self._size)
        if power is None:
            return None
        slopes = _slopes(_level_db(power, self._view_bins))
        misfits = np.array([np.abs(pulse - slopes).sum(axis=-1).min(0) for pulse in self._models])
        pulse, best = np.unravel_index(misfits.argmin(), misfits.shape)
        misfit = misfits[pulse, best]
        rival = misfits[:, np.abs(_CENTRES - _CENTRES[best]) > TOLERANCE].min()
        if min(rival, np.abs(slopes).sum()) - misfit < _MIN_LEAD_DB:
            return None
        if pulse == len(_ROLL_OFFS) and rival < _MIN_SOFT_RATIO * misfit:
            return None
        return float(_CENTRES[best])


def _models_db(frequencies: Array, ratio: float, waveform: Waveform) -> Array:
    """Spectra over a noise floor, shaped (pulse, height, centre, frequency)."""
    folded = frequencies + np.array([-ratio, 0, ratio])[:, None, None]
    amplitudes = [
        0.5 - 0.5 * np.sin(np.pi * np.clip((np.abs(folded) - 0.5) / roll_off, -0.5, 0.5))
        for roll_off in _ROLL_OFFS
    ]
    pulses = np.square([*amplitudes, np.sinc(folded) ** 2])
    shapes = (pulses * _used_share(folded, waveform)).sum(axis=1)
    heights = 10 ** (_HEIGHTS_DB[:, None, None] / 10)
    return np.asarray(10 * np.log10(1 + heights * shapes[:, None]))


def _used_share(frequencies: Array, waveform: Waveform) -> Array:
    """What is left of the power at each frequency when some subcarriers are not sent."""
    grid = np.arange(0, 1, GRID / 4)
    apart = (grid[:, None] - np.arange(waveform.subcarriers) / waveform.subcarriers + 0.5) % 1 - 0.5
    power = np.sinc(apart * waveform.block_samples) ** 2
    share = power[:, waveform.used].sum(axis=1) / power.sum(axis=1)
    return np.asarray(np.interp(frequencies, grid, share, period=1))


def _slopes(level_db: Array) -> Array:
    parts = [weight * (level_db[..., lag:] - level_db[..., :-lag]) for lag, weight in _SLOPES]
    return np.concatenate(parts, axis=-1, dtype=np.float32)


def _power_spectrum(frame: Samples, size: int) -> Array | None:
    """The mean over segments spread through the frame. None if too few of them are usable."""
    segments = frame[: len(frame) // size * size].reshape(-1, size)
    wanted = min(max(_SPECTRUM_SAMPLES // size, 2 * _MIN_SEGMENTS), _MAX_SEGMENTS)
    segments = segments[:: max(len(segments) // wanted, 1)]
    with np.errstate(invalid="ignore", over="ignore"):
        # numpy's transform stays in single precision only if it has a scale to apply.
        spectra = np.fft.fft(segments * np.blackman(size).astype(np.float32), norm="forward")
        power = np.square(np.abs(spectra))
        totals = power.sum(axis=1)
    usable = np.isfinite(totals) & (totals > 0)
    if np.count_nonzero(usable) < _MIN_SEGMENTS:
        return None
    return np.asarray(power[usable].mean(axis=0, dtype=float))


def _level_db(power: Array, at_bins: Array) -> Array:
    """The level at fractional bins. A running minimum, then maximum, drops peaks but not edges."""
    first, last = math.floor(at_bins[0]), math.ceil(at_bins[-1])
    power = power[np.arange(first - _TONE_BINS + 1, last + _TONE_BINS) % len(power)]
    for extreme in (np.min, np.max):
        power = extreme(sliding_window_view(power, _TONE_BINS), axis=1)
    floor = max(power.max() * 10 ** (-_HEIGHTS_DB[-1] / 10), np.finfo(float).tiny)
    level_db = 10 * np.log10(power + floor)
    return np.asarray(np.interp(at_bins - first, np.arange(len(power)), level_db))
