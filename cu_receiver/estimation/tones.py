"""Unmodulated carriers: a tone jammer, and the radio's own DC.

A tone is an emitter whose signal is always 1, so its paths, scatter and phase noise are fitted as
any emitter's are.
"""

import math
from functools import lru_cache

import numpy as np

from cu_receiver.detection.noise import ResidualPower
from cu_receiver.estimation import spectra
from cu_receiver.estimation.tracking.least_squares import least_squares
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.multipath_fit import fit_multipath
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.window import Window
from cu_receiver.jit.lanes import aligned_zeros
from cu_receiver.model.grid import MARGIN, as_complex, copy_of
from cu_receiver.model.propagation import subtract_arrival
from cu_receiver.model.response import response_of
from cu_receiver.model.segments import SEGMENT_SAMPLES
from cu_receiver.support import fourier
from cu_receiver.support.arrays import Floats

MAX_TONES = 8
_MIN_SHARE = 0.6  # of one subcarrier's noise; a weaker tone costs two subcarriers 1 dB each
# 5 kHz. Knots follow a line further away so poorly that it leaves images, so it is another tone.
_REACH_OMEGA = 1 / SEGMENT_SAMPLES
_LAGS = np.zeros(1, np.int64)


def least_tone_power(window: Window, noise_power: float) -> float:
    return _MIN_SHARE * noise_power / window.waveform.subcarriers


def without_tones(window: Window, samples: Floats, tones: tuple[Multipath, ...]) -> Floats:
    if not tones:
        return samples
    left, ones = copy_of(samples), _ones(window)
    response = response_of(window.ofdm, window.width, [tone.taps for tone in tones])
    for index in range(len(tones)):
        subtract_arrival(response, index, ones, left)
    return left


def fit_tone(
    window: Window, tone: Multipath, others: list[Multipath], residual: Floats, left: ResidualPower
) -> Multipath:
    """It leaves alone what lies nearer to one of the `others`, so that they can correct it."""
    weights = np.maximum(left.weights, np.minimum(1, tone.power / left.by_column) * window.trusted)
    raw = least_squares(
        window, tone.taps, _LAGS, _ones(window), 1.0, residual, left.by_column, weights, white=True
    )
    raw = raw._replace(own_band=_own_band(tone, others) if others else None)
    quiet = tone.power < left.mean  # or its scatter may matter
    return fit_multipath(tone, raw, 0.0, quiet=quiet, reach_omega=_REACH_OMEGA)


def residual_for(
    others: list[Multipath], window: Window, residual: Floats, old: Multipath, new: Multipath
) -> Floats:
    """What the other tones are fitted to, once one tone has gone from `old` to `new`.

    Two that saw the same error would each take it out, and then grow against each other.
    """
    near = any(_apart(other.paths.main_omega, new) < math.tau / SEGMENT_SAMPLES for other in others)
    return _after_change(window, residual, old, new) if near else residual


def with_new_tones(
    window: Window, known: tuple[Multipath, ...], residual: Floats, left: ResidualPower
) -> tuple[Multipath, ...] | None:
    """With a tone for each line that is out of the known ones' reach, or None if there is none.

    Such a line may have passed for a neighbour's scatter, so all are given without theirs.
    """
    tones = [_without_scatter(window, tone) for tone in known]
    for old, new in zip(known, tones, strict=True):
        residual = residual if new is old else _after_change(window, residual, old, new)
    for omega in _lines(window, residual, left.floor):
        if len(tones) < MAX_TONES and all(_apart(omega, tone) > _REACH_OMEGA for tone in tones):
            span = (window.centre_sample, window.half_samples)
            silent = Paths.steady(*span, np.array([omega]), _LAGS, np.zeros((1, 1)))
            tone = fit_tone(window, Multipath.of(silent, window, 0.0), tones, residual, left)
            if tone.paths.total_power > least_tone_power(window, left.floor) / 2:
                tones.append(_without_scatter(window, tone))
                residual = without_tones(window, residual, (tones[-1],))
    return tuple(tones) if len(tones) > len(known) else None


def _lines(window: Window, residual: Floats, noise_power: float) -> list[float]:
    """The frequencies of those that stand out of its spectrum, the strongest first."""
    series = (as_complex(residual) * window.taper).T[MARGIN:-MARGIN].ravel()
    magnitude = np.abs(fourier.transform(series, len(series)))
    least = math.sqrt(least_tone_power(window, noise_power)) * window.taper.sum() * window.period
    if magnitude.max() < least:
        return []
    eligible = magnitude > np.maximum(
        least, 1.3 * spectra.threshold(len(series)) * spectra.local_floor(magnitude)
    )
    share = window.trusted.sum() / window.columns
    peaks = spectra.strongest(magnitude, eligible, share, 2 * MAX_TONES)  # some are a tone's echoes
    return [math.tau * spectra.peak_cycles(magnitude, index) for index in peaks]


def _own_band(tone: Multipath, others: list[Multipath]) -> tuple[float, float]:
    """Halfway to the next tone on either side."""
    own = tone.paths.main_omega
    above = [(other.paths.main_omega - own) % math.tau for other in others]
    return own + (max(above) - math.tau) / 2, own + min(above) / 2


def _without_scatter(window: Window, tone: Multipath) -> Multipath:
    return Multipath.of(tone.paths, window, 0.0) if tone.scatter else tone


def _after_change(window: Window, residual: Floats, old: Multipath, new: Multipath) -> Floats:
    return without_tones(window, residual, (old.scaled(-1), new))


def _apart(omega: float, tone: Multipath) -> float:
    return abs(math.remainder(omega - tone.paths.main_omega, math.tau))


@lru_cache(maxsize=1)
def _ones(window: Window) -> Floats:
    ones = aligned_zeros(2, window.period, window.width)
    ones[0] = window.valid
    return ones
