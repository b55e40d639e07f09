"""From the peaks of the conjugate cyclic correlation to first guesses at an emitter.

A guess needs one path only, the emitter's strongest: decisions made with it are right often enough
to serve as pilots for the rest. So the work of Algorithm 2 shrinks to telling a path's own peak
from the cross peak of two paths.
"""

import math

import numpy as np

from cu_receiver.estimation.blind.aliases import by_holes
from cu_receiver.estimation.blind.bins import subcarrier_bins
from cu_receiver.estimation.blind.conjugate import ConjugateCorrelation, Peak
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.support.arrays import Array

# A peak fixes a frequency only modulo half the block rate. The prefix's phase says which, but for
# shifts by whole subcarriers (see `aliases.py`); there the nearest to the anchor is taken.
_CARRIER_RANGE_CYCLES = 1 / 16
_CARRIER_SPREAD_CYCLES = 0.03
_MAX_PHASE_TRUST = 40.0  # other paths' peaks disturb that phase by about 0.15 rad
# How far a cross peak's lag sum and height may be from what its two own peaks imply. A wider ratio
# would admit the side lobes that erased pulses leave.
_MAX_LAG_ERROR, _MAX_HEIGHT_ERROR = 3, 1.6
# The most that its cross peaks add to a peak's rank, in its own heights. Without a limit, a faint
# echo would rank with the strong path that it shares one with.
_MAX_SUPPORT = 4.0
_MAX_SEED_LAGS = 8  # on each side of the strongest tap; decisions find any that lie further out


def own_peaks_first(peaks: list[Peak], bin_cycles: float, period: int) -> list[Peak]:
    """The cross peak of two paths lies midway between their own, at twice their geometric mean.

    A cross peak passes for an own one if a weak path's is lost. But the strongest path's own peak
    ends such a triple with each echo, so it is ranked with those cross peaks' heights.
    """
    alpha, lag_sum, height = (
        np.array([(p.alpha, p.lag_sum, p.height) for p in peaks]).reshape(-1, 3).T
    )
    ratio = 2 * np.sqrt(np.outer(height, height)) / height[:, None, None]
    triples = (
        (_off_middle(alpha, 1) < bin_cycles / 3)
        & (_off_middle(lag_sum, 2 * period) <= _MAX_LAG_ERROR)
        & (np.abs(np.log(ratio)) < math.log(_MAX_HEIGHT_ERROR))
        & ~np.eye(len(peaks), dtype=bool)
    )
    crossed, support = triples.any(axis=(1, 2)), height @ triples.any(axis=2)
    merit = height * ~crossed + np.minimum(support, _MAX_SUPPORT * height)
    return [peaks[index] for index in np.lexsort((-height, -merit))]


def _off_middle(values: Array, period: float) -> Array:
    """For every three: twice the distance of the first from the middle of the other two."""
    off = values[:, None] + values - 2 * values[:, None, None]
    return np.asarray(np.abs((off + period / 2) % period - period / 2))


def seed_paths(correlation: ConjugateCorrelation, peak: Peak, anchor_omega: float) -> Paths:
    """The path whose own peak this is. Across lags, that is its taps' self-convolution."""
    window, waveform = correlation.window, correlation.window.waveform
    omega = _frequency(correlation, peak, anchor_omega)
    if waveform.unused:
        # The squares of the bins add up for this path alone, whatever else is on the air.
        row = peak.lag_sum // 2 + waveform.prefix * 2 // 3
        squares = np.square(subcarrier_bins(window, correlation.samples, omega, row))
        omega = by_holes(waveform, 2, omega, np.abs(squares @ window.taper))
    reach = min(waveform.subcarriers // 4, _MAX_SEED_LAGS)
    lags = peak.lag_sum // 2 + np.arange(-reach + 1, reach + 1)
    sums = peak.lag_sum + np.arange(-2 * reach + 1, 2 * reach)
    middles = (sums + waveform.subcarriers) / 2 + waveform.prefix - window.half_samples
    measured = correlation.body(sums, peak.alpha) * np.exp(-2j * omega * middles)
    spectrum = np.zeros(waveform.subcarriers)
    spectrum[waveform.used] = 1
    apart = sums[:, None, None] - lags[:, None] - lags
    kernel = np.fft.ifft(spectrum)[apart % len(spectrum)] * (np.abs(apart) <= len(spectrum) // 2)
    taps = _square_root(
        measured, kernel, np.sinc(lags - sums[reach - 1 : -reach + 1 or None, None] / 2)
    )
    return Paths.steady(
        window.centre_sample, window.half_samples, np.array([omega]), lags, taps[None]
    )


def _square_root(measured: Array, kernel: Array, starts: Array) -> Array:
    """The taps h with h^T kernel[s] h = measured[s], by Gauss-Newton steps from each start.

    A root that changes sign at a null of the response needs more taps, which counts against it.
    """
    scale = np.abs(measured).max()
    measured, taps = measured / scale, starts.astype(complex)
    squares = np.einsum("sab,na,nb->ns", kernel, taps, taps)
    taps *= np.sqrt(squares.conj() @ measured / (np.abs(squares) ** 2).sum(axis=1))[:, None]
    damping = np.eye(taps.shape[1])
    for _ in range(10):
        jacobian = 2 * np.tensordot(taps, kernel, (1, 2))
        error = measured - (jacobian @ taps[..., None])[..., 0] / 2
        adjoint = jacobian.conj().transpose(0, 2, 1)
        gradient = adjoint @ error[..., None] - 0.02 * taps[..., None]
        taps += np.linalg.solve(adjoint @ jacobian + 0.2 * damping, gradient)[..., 0]
    misfit = (np.abs(error) ** 2).sum(axis=1) + 0.02 * _delay_spread(np.abs(taps) ** 2)
    return np.asarray(taps[misfit.argmin()] * np.sqrt(scale))


def _delay_spread(power: Array) -> Array:
    """The variance of the lag, for powers on consecutive lags along the last axis."""
    lags, share = np.arange(power.shape[-1]), power / power.sum(axis=-1, keepdims=True)
    return np.asarray(share @ lags**2 - (share @ lags) ** 2)


def _frequency(correlation: ConjugateCorrelation, peak: Peak, anchor_omega: float) -> float:
    waveform, period = correlation.window.waveform, correlation.window.period
    reach = math.ceil(_CARRIER_RANGE_CYCLES * 2 * period)
    nearest = round(anchor_omega * period / math.pi - peak.alpha)
    omega = math.pi * (peak.alpha + nearest + np.arange(-reach, reach + 1)) / period
    at = np.array([peak.lag_sum])
    lead = np.angle(correlation.body(at, peak.alpha) * correlation.prefix(at, peak.alpha).conj())
    trust = min(_MAX_PHASE_TRUST, peak.snr * (waveform.prefix + 0.5) / period)
    distance = (omega - anchor_omega) / (math.tau * _CARRIER_SPREAD_CYCLES)
    return float(
        omega[np.argmax(trust * np.cos(lead - omega * waveform.subcarriers) - distance**2 / 2)]
    )
