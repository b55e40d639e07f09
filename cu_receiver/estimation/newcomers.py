"""Guesses at an emitter that a fit lacks, and the tests that a new one must pass."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cu_receiver.estimation.blind.conjugate import ConjugateCorrelation, Peak
from cu_receiver.estimation.blind.fourth_order import PrefixCorrelation, circular_seeds
from cu_receiver.estimation.blind.seeds import own_peaks_first, seed_paths
from cu_receiver.estimation.tracking.fit import Fit, detect
from cu_receiver.estimation.tracking.independence import are_one_emitter, has_random_symbols
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.tracking.state import Track
from cu_receiver.estimation.window import Window
from cu_receiver.support.arrays import Array
from cu_receiver.waveform import Modulation

_MAX_SEEDS = 3  # with up to six paths, the strongest's own peak is nearly always among these
# These are shares of the residual. An emitter pays for its bits from half of it.
_MIN_PATH_SHARE = 0.16  # and its strongest path has a third of its power
_MIN_HEIGHT = _MIN_PATH_SHARE / 2  # a delay between two samples halves that path's peak
_MIN_PREFIX_SHARE = 0.25  # its prefix shows all of its paths, but for their spread in delay
_SURE_SINR = 20.0  # 13 dB; above it cancelling an emitter leaves a newcomer as it was
_SURE_DIFFUSE_SINR = 6.0  # 8 dB; from there its scatter is real, and dropping it hides the newcomer
_UNMODELLED_SHARE = 0.1  # of an amplifier's distortion; five terms leave about 0.04
_MIN_MEAN_LLR = 7.0  # BPSK gives this at an SNR of 1.5 dB, and a real Gaussian gives about 4.5


def guesses(
    fit: Fit, correlation: ConjugateCorrelation, peaks: list[Peak], anchors: Sequence[float]
) -> Iterator[Iterator[Fit]]:
    """Rival fits with one more emitter: those of the likelier kind of symbols, then the others.

    `correlation` is the residual's, and `peaks` are its peaks. A carrier is sought near the first
    of the `anchors`, unless its peak is that of one of the others.
    """
    window, residual = fit.window, fit.decisions.residual
    prefix = PrefixCorrelation.of(window, residual)

    def circular() -> Iterator[Fit]:
        if prefix.power > max(_MIN_PREFIX_SHARE * fit.left.mean, fit.least_noise):
            for paths in circular_seeds(window, residual, prefix, anchors[0]):
                yield _with_newcomer(fit, fit.heard, paths, Modulation.QPSK)
                if window.waveform.modulation is Modulation.QAM16:
                    yield _with_newcomer(fit, fit.heard, paths, Modulation.QAM16)

    kinds = [_real(fit, correlation, peaks, anchors), circular()]
    height = max((peak.height for peak in peaks), default=0.0)
    return iter(kinds if height > prefix.power / 4 else kinds[::-1])


def real_slots(fit: Fit) -> list[int]:
    """The emitters that are heard, have discrete symbols, and are no louder emitter over again."""
    real: list[int] = []
    for slot in fit.loudest_first:
        soft = fit.decisions.soft[fit.decisions.rails.first[slot]]
        blocks = fit.decisions.active[slot].sum()
        mean_llr = float(np.abs(soft).sum() / blocks) / len(fit.window.waveform.used)
        # What the model leaves of a much louder transmitter is real too, and can pay for bits.
        overshadowed = real and 10 * fit.state.tracks[slot].power < fit.state.tracks[real[0]].power
        if (overshadowed and mean_llr < _MIN_MEAN_LLR) or not has_random_symbols(fit, slot):
            continue
        if not any(are_one_emitter(fit, other, slot) for other in real):
            real.append(slot)
    return sorted(real)


def unexplained(peaks: list[Peak], tracks: Sequence[Track], window: Window) -> list[Peak]:
    """The peaks that do not lie where two paths of one of these emitters put theirs."""
    pairs = [np.add.outer(track.paths.omega, track.paths.omega).ravel() for track in tracks]
    omega = np.concatenate([np.zeros(0), *pairs])
    return [peak for peak in peaks if not meets(omega, peak, window).any()]


def _real(
    fit: Fit, correlation: ConjugateCorrelation, peaks: list[Peak], anchors: Sequence[float]
) -> Iterator[Fit]:
    window, known, doubtful = fit.window, fit.heard, doubtful_slots(fit)
    found = [(correlation, peak) for peak in _likeliest(peaks, known, fit)]
    if doubtful:
        # Cancelling these takes part of a newcomer along, and mirrors it into false echoes of
        # theirs. With them left in, it is whole, but their peaks may cover its own.
        whole = ConjugateCorrelation(window, fit.residual_with(doubtful))
        seen = whole.peaks()
        known = tuple(
            _confirmed(track, seen, window) if slot in doubtful else track
            for slot, track in zip(fit.heard_slots, known, strict=True)
        )
        others = _likeliest(seen, known, fit)
        omega = np.array([peak.alpha for peak in others]) * math.tau / window.period
        covered = [pair for pair in found[:1] if not meets(omega, pair[1], window).any()]
        found = [(whole, peak) for peak in others] + covered
    # A newcomer's peak may fall on a known emitter's by chance, or because both are parked.
    rival = max((peak.height for source, peak in found if source is correlation), default=0.0)
    for peak in _likeliest(peaks, (), fit)[:1]:
        if _is_distortion(peak, known, window):
            break
        covered_by_chance = not unexplained([peak], known, window) and peak.height > 1.5 * rival
        if not found or (covered_by_chance and peak.height > 4 * _MIN_HEIGHT * fit.left.mean):
            found.insert(0, (correlation, peak))
    for source, peak in found:
        returning = (own for own in anchors[1:] if meets(np.array(2 * own), peak, window))
        paths = seed_paths(source, peak, next(returning, anchors[0]))
        if paths.power.sum() > _MIN_PATH_SHARE * fit.left.mean:
            yield _with_newcomer(fit, known, paths, Modulation.BPSK)


def _with_newcomer(fit: Fit, known: Sequence[Track], paths: Paths, modulation: Modulation) -> Fit:
    window, doubtful = fit.window, doubtful_slots(fit)
    paths = paths.near_lag(known[0].paths.mean_lag if known else 0.0, window.period)
    newcomer = Track(Multipath.of(paths, window, fit.left.floor), modulation)
    tracks = (*(replace(track, sending=True) for track in known), newcomer)
    starts = {n: fit.starts[old] for n, old in enumerate(fit.heard_slots) if old not in doubtful}
    return detect(
        window, replace(fit.state, tracks=tracks, noise_power=0.0), starts, switching=False
    )


def doubtful_slots(fit: Fit) -> list[int]:
    """The emitters that are too near the residual for their decisions to be sure."""
    tracks = fit.state.tracks
    least = [_SURE_DIFFUSE_SINR if track.channel.diffuse else _SURE_SINR for track in tracks]
    return [slot for slot in fit.heard_slots if tracks[slot].power < least[slot] * fit.left.mean]


def _likeliest(peaks: list[Peak], known: Sequence[Track], fit: Fit) -> list[Peak]:
    period = fit.window.period
    peaks = own_peaks_first(peaks, period / fit.window.trusted_samples, period)
    peaks = unexplained(
        [p for p in peaks if p.height > _MIN_HEIGHT * fit.left.mean], known, fit.window
    )
    return [peak for peak in peaks[:_MAX_SEEDS] if peak.height > peaks[0].height / 2]


def _is_distortion(peak: Peak, known: Sequence[Track], window: Window) -> bool:
    """It lies on an emitter's own peak, and is no more than its transmitter's model may leave."""
    loud = [t for t in known if peak.height < _UNMODELLED_SHARE * t.distortion * t.power]
    return not unexplained([peak], loud, window)


def _confirmed(track: Track, peaks: list[Peak], window: Window) -> Track:
    """With only its strongest path, and those that have an own peak."""
    paths = track.paths
    kept = np.arange(len(paths.omega)) == paths.power.argmax()
    for peak in peaks:
        kept |= meets(2 * paths.omega, peak, window)
    return replace(track, channel=Multipath.of(paths.only(kept), window, track.power))


def meets(omega_sums: Array, peak: Peak, window: Window, reach: float = 0.0) -> Array:
    """For each sum of two Dopplers, whether the peak lies within a bin and this `reach` of it."""
    apart = (peak.alpha - omega_sums * window.period / math.tau + 0.5) % 1 - 0.5
    return np.asarray(
        np.abs(apart) < window.period * (1 / window.trusted_samples + reach / math.tau)
    )
