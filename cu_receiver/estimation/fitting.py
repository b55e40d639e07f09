"""One step of fitting a track to its sounding.

First comes a Gauss-Newton step of the physical model: fixed taps, and each path's Doppler and drift
and the clock's slide. It has few unknowns, so it extrapolates well. What it leaves goes into the
slow change of the taps, if that stands out from the noise.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.estimation.track import LAG_MARGIN, ORDERS, Track, omega_of

# Prior spreads of one step. They matter only where the samples say little: a short burst, a weak
# path, or two paths whose Dopplers cross, which then keep their predicted shares.
_TAP_SPREAD = 0.1  # of the emitter's amplitude
_PHASE_SPREAD_RAD = 0.5  # between the window's centre and its edge
_DRIFT_SPREAD_HZ_PER_S = 100.0
_SLIDE_SPREAD = 30e-6
# The physical model is linear in its changes only up to about this many radians, or samples.
_LONGEST_STEP = 0.8
# Close paths can cancel each other's changing taps, and would grow them without end. This forbids
# any change of the taps that shows less than this share of itself in the samples.
_FREE_RIDGE = 2e-3
# Power over its own variance. Noise alone takes one tap in 20,000 past this.
_TAP_THRESHOLD = 10.0
_PATH_THRESHOLD = 25.0


def refit(
    track: Track, gram: Array, gradient: Array, noise_power: float, scale: float, rate_hz: float
) -> Track:
    """`gram` and `gradient` come from `sounding.project`; `scale` is the emitter's rough power."""
    paths, half = len(track.omega), track.half_samples
    target = gradient + gram @ track.taps.reshape(ORDERS * paths, -1)
    samples = float(gram[0, 0].real)
    # What the physical model cannot fit is coherent, so unlike noise it does not average out.
    doubt = noise_power + track.misfit * track.power * samples / target.size
    prior = 1 / (_TAP_SPREAD**2 * scale)
    physical, steps, posterior = _physical_step(track, gram, target, doubt, doubt * prior, rate_hz)

    left = target - gram @ physical
    free = np.linalg.solve(
        gram + (noise_power * prior + _FREE_RIDGE * samples) * np.eye(len(gram)), left
    )
    gained, by_chance = np.vdot(free, left).real, noise_power * (ORDERS - 1) * target.size / ORDERS
    excess = max(0.0, gained - by_chance - 4 * np.sqrt(by_chance * noise_power))
    taps = physical + free * (excess / gained) if excess else physical
    fitted = replace(
        track,
        taps=taps.reshape(track.taps.shape),
        posterior=posterior,
        slide=track.slide + steps[-1] / half,
        misfit=min(1.0, excess / (samples * scale)),
    )
    return fitted.retuned(
        track.omega + steps[:paths] / half, track.chirp + 3 * steps[paths:-1] / half**2
    )


def _physical_step(
    track: Track, gram: Array, target: Array, doubt: float, ridge: float, rate_hz: float
) -> tuple[Array, Array, Array]:
    """The physical model's taps, its steps (Dopplers, drifts, slide), and `Track.posterior`."""
    paths, half = len(track.omega), track.half_samples
    own, mixed = gram[:paths, :paths], gram[paths:, :paths]
    inverse = np.linalg.inv(own + ridge * np.eye(paths))
    steady = track.taps[0] + inverse @ (target[:paths] - own @ track.taps[0])
    # The fixed taps are eliminated, so that close paths trade off as they should.
    coupling = inverse @ gram[:paths, paths:]
    schur = gram[paths:, paths:] - mixed @ coupling

    changes = np.zeros((2 * paths + 1, 2 * paths, track.lags), complex)
    each = np.arange(2 * paths)
    changes[each, each] = 1j * steady[each % paths]
    changes[-1, :paths] = steady @ _delay_derivative(track.lags)
    known = track.slide * half * changes[-1]
    known[paths:] = known[:paths] @ _delay_derivative(track.lags) * (track.slide * half / 3)
    # Pulses differ near the band's edge, so the slide is read from the middle of the band alone.
    probes = changes.copy()
    probes[-1] = changes[-1] @ _half_band(track.lags)
    flat = probes.reshape(len(changes), -1).conj()
    normal = (flat @ (schur @ changes).reshape(len(changes), -1).T).real
    pull = (flat @ (target[paths:] - mixed @ steady - schur @ known).ravel()).real

    units = np.array([[half**2], [half**4 / 9]])  # from variances of omega and chirp to the steps'
    drift_rad = omega_of(_DRIFT_SPREAD_HZ_PER_S, rate_hz) / rate_hz * half**2 / 3
    known_to = np.minimum(track.prior * units, [[_PHASE_SPREAD_RAD**2], [drift_rad**2]])
    variances = np.append(known_to, (_SLIDE_SPREAD * half) ** 2)
    covariance = np.linalg.inv(normal + np.diag(doubt / 2 / variances))
    steps = (covariance @ pull).clip(-_LONGEST_STEP, _LONGEST_STEP)
    posterior = np.abs(covariance.diagonal()[:-1].reshape(2, paths)) * (doubt / 2) / units
    varying = known + (steps @ changes.reshape(len(changes), -1)).reshape(known.shape)
    return np.concatenate([steady - coupling @ varying, varying]), steps, posterior


@cache
def _delay_derivative(lags: int) -> Array:
    """How band-limited taps change as their delay grows, as a matrix to apply from the right."""
    apart = np.arange(lags) - np.arange(lags)[:, None]
    return np.where(apart == 0, 0.0, -((-1.0) ** apart) / np.where(apart == 0, 1, apart))


@cache
def _half_band(lags: int) -> Array:
    smooth = 0.5 * np.eye(lags) + 0.25 * (np.eye(lags, k=1) + np.eye(lags, k=-1))
    return smooth @ smooth


def pruned(track: Track, gram: Array, noise_power: float, reach_samples: int) -> Track:
    """Without the taps and paths that noise could have made, and with room to grow."""
    power, tap_variance = track.tap_power, noise_power / gram[0, 0].real
    # Close paths can hold large taps that cancel, so a lag must also count with all paths together.
    taps = track.taps.reshape(len(gram), -1)
    together = (taps.conj() * (gram @ taps)).real.sum(axis=0)
    real = (power > _TAP_THRESHOLD * tap_variance) & (together > _TAP_THRESHOLD * noise_power)
    alive = (power * real).sum(axis=1) > _PATH_THRESHOLD * tap_variance
    track = replace(track, taps=track.taps * real)
    if not alive.all():
        track = track.only(alive)
    occupied = track.first_lag + np.flatnonzero(real[alive].any(axis=0))
    if not reach_samples or not len(occupied):
        return track
    timing = round(track.timing_samples)
    start = max(int(occupied[0]) - LAG_MARGIN, timing - reach_samples)
    return track.over_lags(start, min(int(occupied[-1]) + LAG_MARGIN, timing + reach_samples) + 1)
