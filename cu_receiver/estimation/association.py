"""From lines to emitters: the paper's Algorithms 2 and 3, without the search over permutations.

An emitter grows from one path's own line. Each line that could be its cross line with another path
is tested on the ordinary cyclic correlation, where two paths beat at the difference of their
Dopplers only if they carry the same signal. Which lines are own lines is settled by how much of
the plane the emitter grown from each would explain.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.detection.grid import as_complex
from cu_receiver.estimation import spectra
from cu_receiver.estimation.cyclic import Line, Mirror
from cu_receiver.estimation.track import LAG_MARGIN, MOST_PATHS, Track, steady_track
from cu_receiver.waveform import Pulse

DOPPLER_SPREAD_CYCLES = 0.007
"""How far, in cycles a sample, an emitter's paths may lie from its strongest one."""

# A line fixes a frequency only modulo half the block rate. The prefix's phase says which, but for
# shifts by whole subcarriers, which no receiver can see; there the nearest to the anchor is taken.
_CARRIER_RANGE_CYCLES = 1 / 16
_CARRIER_SPREAD_CYCLES = 0.03
_MOST_PHASE_TRUST = 40.0
# Under this, a cross line's beat may be lost in the noise, and it would pass for another emitter.
_SECOND_EMITTER_SNR = 80.0
_DELAY_STEPS = 64
_MOST_STARTS = 12
# A line that is missing counts this much more against a family than one that is there counts for.
_ABSENCE_WEIGHT = 8.0
_HEIGHT_ERROR = 1.5  # a line may be this many times lower than predicted, and still be there
_PATH_COST = 0.02  # of the energy explained
_BEAT_STEP = 16  # samples summed before the FFT; the Doppler spread turns little in so few


class _Beats:
    """The ordinary cyclic correlation, worked out for each lag when it is first asked for."""

    def __init__(self, mirror: Mirror) -> None:
        samples = mirror.taper.sum() * mirror.window.period
        self._signal = (as_complex(mirror.samples) * np.sqrt(mirror.taper / samples)).T.ravel()
        self._spectra: dict[int, Array] = {}
        self.noise = float(np.vdot(self._signal, self._signal).real) * math.sqrt(0.75 / samples)

    def height(self, lag: int, cycles: Array) -> Array:
        """At these cycles a sample."""
        if lag not in self._spectra:
            products = self._signal * np.roll(self._signal, lag).conj()
            sums = products.reshape(-1, _BEAT_STEP).sum(axis=1)
            self._spectra[lag] = np.abs(spectra.transform(sums, 2 * len(sums)))
        spectrum = self._spectra[lag]
        bins = np.rint(cycles * _BEAT_STEP * len(spectrum)).astype(int)
        return np.asarray(spectrum[bins % len(spectrum)])


@dataclass(frozen=True)
class _Family:
    """An own line, and the cross lines that join other paths to it."""

    lines: list[Line]
    beats: Array
    """How far each path lies above the first, in cycles a sample."""
    lag_sums: Array
    """Of the lines, unwrapped to lie near the first."""

    def alphas(self, period: int) -> Array:
        """The line of each pair of its paths."""
        return np.asarray(self.lines[0].alpha + np.add.outer(self.beats, self.beats) * period)

    def merit(self, mirror: Mirror, lines: list[Line]) -> float:
        """The energy of the lines that it accounts for, less that of those it predicts in vain."""
        gains = np.array([line.height for line in self.lines]) / (2 * self.lines[0].height ** 0.5)
        gains[0] *= 2
        predicted = np.triu(np.outer(gains, gains) * (2 - np.eye(len(gains))))
        lag_sums = np.add.outer(self.lag_sums, self.lag_sums) - self.lag_sums[0]
        seen = mirror.heights(lag_sums, self.alphas(mirror.window.period))
        missing = np.square(np.maximum(0, predicted - _HEIGHT_ERROR * seen)).sum()
        explained = sum(line.height**2 for line in lines if self.explains(line, mirror))
        # Grown from a cross line, a family covers the same lines, but with a path too many.
        return float(explained * (1 - _PATH_COST * len(gains)) - _ABSENCE_WEIGHT * missing)

    def explains(self, line: Line, mirror: Mirror) -> bool:
        return mirror.is_among(line, self.alphas(mirror.window.period))


def emitters(
    mirror: Mirror, lines: list[Line], anchor_omega: float, pulse: Pulse, skip: int = 0
) -> Iterator[Track]:
    """The emitters that explain the lines, strongest first. `skip` passes over likely starts."""
    beats, starts = _Beats(mirror), lines
    while len(starts) > skip:
        families = [_grow(mirror, beats, own, lines) for own in starts[:_MOST_STARTS]]
        family = sorted(families, key=lambda family: -family.merit(mirror, lines))[skip]
        omegas = _resolve(mirror, family.lines[0], anchor_omega) + math.tau * family.beats
        yield _delays_and_gains(mirror, family, omegas, pulse)
        lines = [line for line in lines if not family.explains(line, mirror)]
        starts, skip = lines if lines and lines[0].snr > _SECOND_EMITTER_SNR else [], 0


def _grow(mirror: Mirror, beats: _Beats, own: Line, lines: list[Line]) -> _Family:
    period = mirror.window.period
    aliases = np.arange(-(reach := round(DOPPLER_SPREAD_CYCLES * period)), reach + 1)
    members = [(own, 0.0, own.lag_sum)]
    for line in lines:
        lag = (line.lag_sum - own.lag_sum + period) % (2 * period) - period
        if line is own or abs(lag) > mirror.window.waveform.prefix + LAG_MARGIN:
            continue
        cycles = ((line.alpha - own.alpha + 0.5) % 1 - 0.5 + aliases) / period
        heights = np.max([beats.height(near, cycles) for near in (lag - 1, lag, lag + 1)], axis=0)
        if heights.max() > max(line.height / 4, 3 * beats.noise):  # a true beat is half as high
            members.append((line, cycles[heights.argmax()], own.lag_sum + lag))
    joined, cycles_above, lag_sums = zip(*members[:MOST_PATHS], strict=True)
    return _Family(list(joined), np.array(cycles_above), np.array(lag_sums))


def _resolve(mirror: Mirror, line: Line, anchor_omega: float) -> float:
    """The frequency of the path whose own line this is."""
    waveform, period = mirror.window.waveform, mirror.window.period
    reach = math.ceil(_CARRIER_RANGE_CYCLES * 2 * period)
    nearest = round(anchor_omega * period / math.pi - line.alpha)
    omega = math.pi * (line.alpha + nearest + np.arange(-reach, reach + 1)) / period
    at = np.array([line.lag_sum])
    lead = np.angle(mirror.body(at, line.alpha) * mirror.prefix(at, line.alpha).conj())
    trust = min(_MOST_PHASE_TRUST, line.snr * (waveform.prefix + 0.5) / period)
    distance = (omega - anchor_omega) / (math.tau * _CARRIER_SPREAD_CYCLES)
    return float(
        omega[np.argmax(trust * np.cos(lead - omega * waveform.subcarriers) - distance**2 / 2)]
    )


def _delays_and_gains(mirror: Mirror, family: _Family, omegas: Array, pulse: Pulse) -> Track:
    """An own line is a path's taps convolved with themselves. A cross line is linear in the other
    path's taps, so it also gives the sign between the two."""
    window, own, own_omega = mirror.window, family.lines[0], omegas[0]
    reach = window.waveform.prefix + pulse.reach_samples + 2 * LAG_MARGIN
    lags = own.lag_sum // 2 + np.arange(-reach, reach + 1)
    taps: list[Array] = []
    for lag_sum, omega in zip(family.lag_sums, omegas, strict=True):
        sums = lag_sum + np.arange(-3, 4)
        middles = (sums + window.waveform.subcarriers) / 2 + window.waveform.prefix
        turn = np.exp(-1j * (own_omega + omega) * (middles - window.half_samples))
        measured = mirror.body(sums, (own_omega + omega) * window.period / math.tau) * turn
        delays = lag_sum - own.lag_sum / 2 + np.linspace(-1.5, 1.5, 3 * _DELAY_STEPS + 1)
        shapes = pulse.shape(lags - delays[:, None])
        partners = np.broadcast_to(2 * taps[0], shapes.shape) if taps else shapes
        mirrored = np.clip(sums[:, None] - lags - lags[0], 0, len(lags) - 1)  # the ends are zeros
        models = np.einsum("dl,dsl->ds", shapes, partners[:, mirrored])
        norms, matches = (np.abs(models) ** 2).sum(axis=1), models.conj() @ measured
        best = np.argmax(np.abs(matches) ** 2 / norms)
        gain = matches[best] / norms[best]
        taps.append(shapes[best] * (gain if taps else np.sqrt(gain)))
    return steady_track(window, omegas, int(lags[0]), np.array(taps))
