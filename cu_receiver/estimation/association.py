"""From lines to emitters: the paper's Algorithms 2 and 3, without the search over permutations.

An emitter grows from one path's own line. Each line that could be its cross line with another path
is tested on the ordinary cyclic correlation, where two paths beat at the difference of their
Dopplers only if they carry the same signal.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.detection.grid import as_complex
from cu_receiver.estimation.cyclic import Line, Mirror
from cu_receiver.estimation.track import LAG_MARGIN, Track, steady_track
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


def emitters(
    mirror: Mirror, lines: list[Line], anchor_omega: float, pulse: Pulse, skip: int = 0
) -> Iterator[Track]:
    """The emitters that explain the lines, strongest first. `skip` passes over likely starts."""
    signal = (as_complex(mirror.samples) * np.sqrt(mirror.taper)).T.ravel()
    signal /= np.sqrt(mirror.taper.sum() * mirror.window.period)
    own = [line for line in lines if not _is_cross(line, lines, mirror)][skip:]
    while own:
        first = own[0]
        omega = _resolve(mirror, first, anchor_omega)
        crosses = [(line, _beat(mirror, signal, first, line)) for line in lines if line != first]
        others = [(line, omega + beat) for line, beat in crosses if beat is not None]
        track = _delays_and_gains(mirror, (first, omega), others, pulse)
        yield track
        sums = np.add.outer(track.omega, track.omega).ravel() * mirror.window.period / math.tau
        lines = [line for line in lines if _apart(line.alpha, sums) > 1.5 * mirror.bin_cycles]
        own = [line for line in own[1:] if line in lines and line.snr > _SECOND_EMITTER_SNR]


def _apart(alpha: float, others: Array | float) -> float:
    return float(np.min(np.abs((alpha - others + 0.5) % 1 - 0.5)))


def _lags_apart(difference: int, period: int) -> int:
    return (difference + period) % (2 * period) - period


def _is_cross(line: Line, lines: list[Line], mirror: Mirror) -> bool:
    """Whether it lies midway between two lines, at the height that their cross line would have."""
    period = mirror.window.period
    for a, b in itertools.combinations([other for other in lines if other != line], 2):
        midway = abs((a.alpha + b.alpha - 2 * line.alpha + 0.5) % 1 - 0.5) < mirror.bin_cycles
        in_step = abs(_lags_apart(a.lag_sum + b.lag_sum - 2 * line.lag_sum, period)) <= 3
        if midway and in_step and line.height > 0.8 * math.sqrt(a.height * b.height):
            return True
    return False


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
    return float(omega[np.argmax(trust * np.cos(lead - omega * waveform.subcarriers) - distance**2 / 2)])


def _beat(mirror: Mirror, signal: Array, own: Line, cross: Line) -> float | None:
    """How far above `own`'s path the other path of `cross` lies; None if there is no such path."""
    period = mirror.window.period
    lag = _lags_apart(cross.lag_sum - own.lag_sum, period)
    if abs(lag) > mirror.window.waveform.prefix + LAG_MARGIN:
        return None
    reach = round(DOPPLER_SPREAD_CYCLES * period)
    cycles = (cross.alpha - own.alpha + 0.5) % 1 - 0.5 + np.arange(-reach, reach + 1)
    across = np.exp(-1j * math.tau * cycles[0] * np.arange(mirror.window.width))
    within = np.exp(-1j * math.tau * np.outer(np.arange(period), cycles) / period)
    products = [signal * np.roll(signal, near).conj() for near in (lag - 1, lag, lag + 1)]
    heights = np.abs([across @ each.reshape(-1, period) @ within for each in products]).max(axis=0)
    noise = float(np.vdot(signal, signal).real) * math.sqrt(1.5 * mirror.bin_cycles / period)
    if heights.max() < max(cross.height / 4, 3 * noise):  # a true beat has half the line's height
        return None
    return float(math.tau * cycles[heights.argmax()] / period)


def _delays_and_gains(
    mirror: Mirror, first: tuple[Line, float], others: list[tuple[Line, float]], pulse: Pulse
) -> Track:
    """An own line is a path's taps convolved with themselves, and a cross line is linear in the
    other path's, so it also gives the sign between the two."""
    window, (own, own_omega) = mirror.window, first
    reach = window.waveform.prefix + pulse.reach_samples + 2 * LAG_MARGIN
    lags = own.lag_sum // 2 + np.arange(-reach, reach + 1)
    taps: list[Array] = []
    for line, omega in (first, *others):
        lag_sum = own.lag_sum + _lags_apart(line.lag_sum - own.lag_sum, window.period)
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
    omegas = np.array([omega for _, omega in (first, *others)])
    return steady_track(window, omegas, int(lags[0]), np.array(taps))
