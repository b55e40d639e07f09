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


def fit_tone(window: Window, tone: Multipath, residual: Floats, left: ResidualPower) -> Multipath:
    weights = np.maximum(left.weights, np.minimum(1, tone.power / left.by_column) * window.trusted)
    raw = least_squares(
        window, tone.taps, _LAGS, _ones(window), 1.0, residual, left.by_column, weights, white=True
    )
    return fit_multipath(tone, raw, 0.0, quiet=tone.power < left.mean)  # or its scatter may matter


def residual_for(
    others: list[Multipath], window: Window, residual: Floats, old: Multipath, new: Multipath
) -> Floats:
    """What the other tones are fitted to, once one tone has gone from `old` to `new`.

    A tone's fit takes up all that lies near it. Two that saw the same error would each take it
    out, and then grow against each other.
    """
    if all(_turn_in_segment(other.taps.carrier, new) > math.tau for other in others):
        return residual
    return without_tones(window, residual, (old.scaled(-1), new))


def new_tones(
    window: Window, known: tuple[Multipath, ...], residual: Floats, left: ResidualPower
) -> tuple[Multipath, ...]:
    """The lines in the residual's spectrum, but for those that a known tone's fit will find."""
    series = (as_complex(residual) * window.taper).T[MARGIN:-MARGIN].ravel()
    magnitude = np.abs(fourier.transform(series, len(series)))
    least = math.sqrt(least_tone_power(window, left.floor)) * window.taper.sum() * window.period
    if magnitude.max() < least:
        return ()
    eligible = magnitude > np.maximum(
        least, 1.3 * spectra.threshold(len(series)) * spectra.local_floor(magnitude)
    )
    tones, share = list(known), window.trusted.sum() / window.columns
    for index in spectra.strongest(magnitude, eligible, share, MAX_TONES):
        omega = math.tau * spectra.peak_cycles(magnitude, index)
        if len(tones) < MAX_TONES and all(_turn_in_segment(omega, tone) > 1 for tone in tones):
            span = (window.centre_sample, window.half_samples)
            silent = Paths.steady(*span, np.array([omega]), _LAGS, np.zeros((1, 1)))
            tone = fit_tone(window, Multipath.of(silent, window, 0.0), residual, left)
            if tone.power > least_tone_power(window, left.floor) / 2:
                tones.append(tone)
                residual = without_tones(window, residual, (tone,))
    return tuple(tones[len(known) :])


def _turn_in_segment(omega: float, tone: Multipath) -> float:
    """How far this frequency turns against the tone's between two knots, in radians."""
    return abs(math.remainder(omega - tone.taps.carrier, math.tau)) * SEGMENT_SAMPLES


@lru_cache(maxsize=1)
def _ones(window: Window) -> Floats:
    ones = aligned_zeros(2, window.period, window.width)
    ones[0] = window.valid
    return ones
