"""Predicting two or three paths whose Dopplers are close, under a clock offset.

Free taps cannot part such paths. They take the slow beat for a drift, a clock offset and scatter,
and each of those is then carried on wrongly. But in mid-band, at r radians a sample and with u the
time over half the window, they are exactly

    H(u, r) = exp(-j s u r) * sum over k of  a_k(r) exp(j (x_k u + c_k u^2))

The a_k are linear. That leaves few numbers to search for: the turns x_k, the bends c_k, and the
timing slope s.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cu_receiver.estimation.tracking.clock import MID_BAND, to_mid_band
from cu_receiver.estimation.tracking.measurement import SIGNIFICANT, Measurement
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.paths import RESOLVED_RAD, Paths
from cu_receiver.estimation.window import Window
from cu_receiver.support.arrays import Array

_MIN_BEAT_SHARE = 1e-3  # of the power; the tangent of a smaller change predicts it well
_MAX_MISFIT = 3e-3  # of the power; sharp paths leave about 1e-3, and fast scatter far more
_MAX_FIRST_MISFIT = 0.03  # a recursion takes up noise several times over, and knows no drift
_TIMES = np.linspace(-0.98, 0.98, 24)
_RIDGE = 1e-4  # keeps two paths that have all but merged from growing large and opposite
_PRIOR_WEIGHTS = (1e-8, 1e-5, 1e-3)  # on the x_k, the c_k and s, where the window leaves them open
_MAX_STEPS = 12
_SETTLED_RAD = 0.01


class _Beat(NamedTuple):
    values: Array
    """The x_k, the c_k, and s."""
    misfit: float
    """As a share of the power."""
    slope_variance: float

    @property
    def slides(self) -> bool:
        return bool(self.values[-1] ** 2 > SIGNIFICANT * self.slope_variance)


def with_beat_resolved(channel: Multipath, window: Window) -> Multipath:
    """With the strongest path, its neighbours and the scatter as few paths, if that fits them."""
    paths, lags = channel.paths, channel.taps.lags
    if not (_is_mostly_slow(channel) if channel.diffuse else _may_beat(paths)):
        return channel
    far = paths.only(np.flatnonzero(np.array(paths.beat_rad) >= RESOLVED_RAD)).on_lags(lags)
    u, taps = _sampled(channel, far, window)
    response = taps @ to_mid_band(lags)
    fits = (_fit(u, response, paths.clock.mean * paths.half_samples, count) for count in (2, 3))
    beat = next(filter(None, fits), None)
    if beat is None or (paths.rigid and not (channel.diffuse or beat.slides)):
        return channel
    # What the paths leave is phase noise or weak scatter, which the knots must still follow.
    scatter = channel.scatter and channel.scatter._replace(
        power=min(channel.scatter.power, beat.misfit * channel.power)
    )
    near = _as_paths(beat, paths, lags, u, taps)
    return replace(channel, paths=near.with_paths_of(far), scatter=scatter)


def _is_mostly_slow(channel: Multipath) -> bool:
    """Its scatter lies near the strongest path in Doppler, so close paths may explain it."""
    paths, scatter = channel.paths, channel.scatter
    assert scatter
    far = np.abs(scatter.omega - paths.main_omega) > 2 * RESOLVED_RAD / paths.half_samples
    return bool(scatter.by_omega @ far < _MAX_FIRST_MISFIT * channel.power)


def _may_beat(paths: Paths) -> bool:
    """The strongest path has a neighbour, or it changes by more than its clock offset explains."""
    neighbours = paths.count_within(RESOLVED_RAD) - 1
    if paths.rigid:  # two are already parted, but three can mimic two under a clock offset
        return neighbours >= 2
    if neighbours:
        return True
    mean, slope, curve = paths.taps[:, paths.strongest] @ to_mid_band(paths.lags)
    level, turn = mean - curve / 5, paths.clock_offset * paths.half_samples * MID_BAND
    change = np.array([slope + 1j * turn * level, curve + turn**2 / 3 * level])
    return bool(np.vdot(change, change).real / 3 > _MIN_BEAT_SHARE * np.vdot(mean, mean).real)


def _sampled(channel: Multipath, far: Paths, window: Window) -> tuple[Array, Array]:
    """Times u, and the taps then, less the `far` paths and the strongest one's own turning."""
    paths, taps = channel.paths, channel.taps
    lead = paths.centre_sample - window.centre_sample
    columns = window.width / 2 + (lead + paths.half_samples * _TIMES) / window.period
    knots = taps.knots.nearest(columns.astype(int))
    t, gains = taps.knots.time(knots), taps.gains[:, knots]
    if len(far.omega):
        gains = gains - far.gains(window, taps.knots, taps.carrier)[:, knots]
    phases = taps.carrier * (t[:, None] - taps.lags) - paths.main_omega * (t[:, None] - lead)
    return (t - lead) / paths.half_samples, gains.T * np.exp(1j * phases)


def _as_paths(beat: _Beat, like: Paths, lags: Array, u: Array, taps: Array) -> Paths:
    (turn, bend), slope = beat.values[:-1].reshape(2, -1), float(beat.values[-1])
    half = like.half_samples
    # Each moment's taps are moved back to where they lay at the centre.
    shifts = np.sinc(lags[:, None] - lags - slope * u[:, None, None])
    gains = _projector(_phasors(u, beat.values)) @ np.einsum("tl,tlm->tm", taps, shifts)
    paths = Paths.steady(like.centre_sample, half, like.main_omega + turn / half, lags, gains)
    # The gains hold only with this slope, so it must count as significant.
    variance = min(beat.slope_variance, slope**2 / (2 * SIGNIFICANT))
    clock = Measurement(slope / half, variance / half**2)
    return replace(paths, chirp=2 * bend / half**2, clock=clock).steadied()


def _phasors(u: Array, values: Array) -> Array:
    turn, bend = values[:-1].reshape(2, -1)
    return np.asarray(np.exp(1j * u[:, None] * (turn + u[:, None] * bend)))


def _projector(phasors: Array) -> Array:
    """From values in time to the paths' gains."""
    adjoint = phasors.conj().T
    return np.linalg.solve(
        adjoint @ phasors + _RIDGE * len(phasors) * np.eye(len(adjoint)), adjoint
    )


def _first_turns(u: Array, response: Array, count: int) -> Array | None:
    """Prony's method: so many phasors obey one recursion of that order at every frequency."""
    step = len(u) // 8
    later, *shifted = (
        response[(count - back) * step : len(u) - back * step].ravel() for back in range(count + 1)
    )
    earlier = np.array(shifted)
    adjoint = earlier.conj()
    # The normal equations are quicker than `lstsq`. The ridge is for fewer phasors than `count`.
    recursion = np.linalg.solve(adjoint @ earlier.T + 1e-12 * np.eye(count), adjoint @ later)
    if np.linalg.norm(later - recursion @ earlier) ** 2 > _MAX_FIRST_MISFIT:
        return None
    roots = np.roots([1, *-recursion])
    return np.asarray(np.angle(roots) * (len(u) - 1) / (step * (u[-1] - u[0])))


def _fit(u: Array, response: Array, timing_slope: float, count: int) -> _Beat | None:
    """Gauss-Newton steps with variable projection. None unless `count` paths explain the response.

    scipy's `least_squares` takes several times as long, and this may run in every hop.
    """
    size, tilt = np.linalg.norm(response), 1j * np.outer(u, MID_BAND)
    if not (0 < size < math.inf and u[0] < u[-1]):
        return None
    response = response / size
    if (turns := _first_turns(u, response * np.exp(timing_slope * tilt), count)) is None:
        return None
    prior = np.array([*turns, *[0] * count, timing_slope])
    weights = np.repeat(_PRIOR_WEIGHTS, [count, count, 1])
    best, step = _Beat(prior, math.inf, 0.0), np.zeros(len(prior))
    for _ in range(_MAX_STEPS):
        values = best.values + step
        phasors, unslid = _phasors(u, values), response * np.exp(values[-1] * tilt)
        projector = _projector(phasors)
        gains, pull = projector @ unslid, weights * (prior - values)
        left = unslid - phasors @ gains
        misfit = float(np.vdot(unslid, left).real + pull @ (prior - values))
        if misfit < best.misfit:
            turning = 1j * u[:, None] * phasors.T[:, :, None] * gains[:, None]
            slopes = np.concatenate([turning, u[:, None] * turning, [-tilt * unslid]])
            projected = (slopes - phasors @ (projector @ slopes)).reshape(len(values), -1)
            adjoint = slopes.reshape(len(values), -1).conj()
            inverse = np.linalg.inv((adjoint @ projected.T).real + np.diag(weights))
            best = _Beat(values, misfit, misfit * inverse[-1, -1])
            step = inverse @ ((adjoint @ left.ravel()).real + pull)
        else:
            step /= 2
        if np.abs(step).max() < _SETTLED_RAD:
            break
    return best if best.misfit < _MAX_MISFIT else None
