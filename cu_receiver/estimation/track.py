"""One emitter's channel over one window, and how it is carried into the next."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.estimation.window import Window

MOST_PATHS = 8
ORDERS = 3
MEAN_SQUARES = 1 / (2 * np.arange(ORDERS) + 1)
"""Of the Legendre polynomials over a window."""
NAMELESS = -1
LAG_MARGIN = 2
"""How many empty taps are fitted on each side of the occupied ones, so that a response can grow."""

# A quadratic is fixed by its values at three Gauss nodes, where changing it is plain arithmetic.
_NODES = np.sqrt(0.6) * np.array([-1.0, 0.0, 1.0])
_TO_NODES = np.polynomial.legendre.legvander(_NODES, ORDERS - 1)
_FROM_NODES = np.linalg.inv(_TO_NODES)
# A smaller shift is under the noise of its own estimate, and would only lengthen the response.
_LEAST_SHIFT_SAMPLES = 0.01
# How much a path's drift may change in a second.
_WANDER_HZ_PER_S = 150.0


@dataclass(frozen=True, eq=False)
class Track:
    """With t in samples from `centre_sample` and u = t / half_samples, the emitter's signal x is

        y(t) = sum over paths k of  exp(j (omega[k] t + chirp[k] t^2 / 2)) *
               sum over d, l of  taps[d, k, l] Legendre_d(u) x(t - first_lag - l)

    where a block of x starts at every multiple of the block period. The taps are free, so any pulse
    fits. Their slow change takes up fading, a sliding clock and Dopplers too close to tell apart.
    """

    centre_sample: int
    half_samples: int
    omega: Array
    chirp: Array
    first_lag: int
    taps: Array
    prior: Array
    """The variances of each path's omega and chirp before this window, shaped (2, paths)."""
    posterior: Array
    """And after it."""
    slide: float = 0.0
    """How fast the lags grow, in samples per sample."""
    misfit: float = 0.0
    """The share of its power that Doppler, drift and slide do not account for."""
    id: int = NAMELESS
    unheard_samples: int = 0

    @cached_property
    def tap_power(self) -> Array:
        """The mean over the window, shaped (paths, lags)."""
        power = self.taps.real**2 + self.taps.imag**2
        return np.asarray(MEAN_SQUARES @ power.reshape(ORDERS, -1)).reshape(power.shape[1:])

    @cached_property
    def path_power(self) -> Array:
        return np.asarray(self.tap_power.sum(axis=1))

    @cached_property
    def power(self) -> float:
        return float(self.path_power.sum())

    @cached_property
    def timing_samples(self) -> float:
        """The mean lag: where its blocks start."""
        moment = self.tap_power.sum(axis=0) @ np.arange(self.lags)
        return self.first_lag + (float(moment) / self.power if self.power else 0.0)

    @property
    def lags(self) -> int:
        return int(self.taps.shape[2])

    @property
    def slid(self) -> float:
        """Roughly the share of its power by which the slide changes the taps over the window."""
        return (self.slide * self.half_samples) ** 2

    @property
    def main_omega(self) -> float:
        return float(self.omega[self.path_power.argmax()])

    def timing_at(self, sample: float) -> float:
        return self.timing_samples + self.slide * (sample - self.centre_sample)

    def taps_at(self, lead_samples: int) -> Array:
        """Shaped (paths, lags), this long after the centre, and without the paths' own phases."""
        u = lead_samples / self.half_samples
        return np.asarray(self.taps[0] + u * self.taps[1] + (1.5 * u * u - 0.5) * self.taps[2])

    def only(self, paths: Array) -> "Track":
        return replace(
            self,
            omega=self.omega[paths],
            chirp=self.chirp[paths],
            taps=self.taps[:, paths],
            prior=self.prior[:, paths],
            posterior=self.posterior[:, paths],
        )

    def over_lags(self, start: int, stop: int) -> "Track":
        """The same response, padded or cut to these lags."""
        if (start, stop - start) == (self.first_lag, self.lags):
            return self
        taps = np.zeros((*self.taps.shape[:2], stop - start), complex)
        low, high = max(start, self.first_lag), min(stop, self.first_lag + self.lags)
        if low < high:
            source = self.taps[..., low - self.first_lag : high - self.first_lag]
            taps[..., low - start : high - start] = source
        return replace(self, first_lag=start, taps=taps)

    def with_path(self, omega: float, lag: int) -> "Track":
        """With one more path, whose taps are left for the next fit to find."""
        start = min(self.first_lag, lag - LAG_MARGIN)
        wider = self.over_lags(start, max(self.first_lag + self.lags, lag + LAG_MARGIN + 1))
        return replace(
            wider,
            omega=np.append(self.omega, omega),
            chirp=np.append(self.chirp, 0.0),
            taps=np.pad(wider.taps, ((0, 0), (0, 1), (0, 0))),
            prior=np.hstack([self.prior, _unknown(1)]),
            posterior=np.hstack([self.posterior, _unknown(1)]),
        )

    def near_lag(self, lag: float, period: int) -> "Track":
        """The same signal with its blocks renumbered, so that they start nearest to `lag`."""
        blocks = round((lag - self.timing_samples) / period)
        return replace(self, first_lag=self.first_lag + blocks * period) if blocks else self

    def retuned(self, omega: Array, chirp: Array) -> "Track":
        """The same channel, with the taps taking up a change of the paths' frequencies."""
        t = self.half_samples * _NODES[:, None]
        phase = (self.omega - omega) * t + (self.chirp - chirp) * (t * t / 2)
        values = _mix(_TO_NODES, self.taps) * np.exp(1j * phase)[..., None]
        return replace(self, omega=omega, chirp=chirp, taps=_mix(_FROM_NODES, values))

    def carried_to(self, window: Window) -> "Track":
        """The prediction for another window: the nearest known taps, turned and slid on."""
        lead, rate_hz = window.centre_sample - self.centre_sample, window.waveform.rate_hz
        t = lead + window.half_samples * _NODES
        u = np.clip(t / self.half_samples, -1, 1)
        values = _mix(np.array([np.ones(ORDERS), u, 1.5 * u * u - 0.5]).T, self.taps)
        values *= np.exp(1j * lead * (self.omega + self.chirp * (lead / 2)))[:, None]
        shifts = self.slide * (t - u * self.half_samples)
        whole = round(shifts[1])
        if abs(shifts[2]) > _LEAST_SHIFT_SAMPLES:
            lags = np.arange(self.lags)
            values = values @ np.sinc(lags - lags[:, None] - (shifts - whole)[:, None, None])
        wander = omega_of(_WANDER_HZ_PER_S, rate_hz) ** 2 / rate_hz**3 * abs(lead)
        prior = self.posterior + wander * np.array([[lead**2], [1.0]])
        prior[0] += lead**2 * self.posterior[1]
        return replace(
            self,
            prior=prior,
            posterior=prior,
            centre_sample=window.centre_sample,
            half_samples=window.half_samples,
            omega=self.omega + self.chirp * lead,
            first_lag=self.first_lag + whole,
            taps=_mix(_FROM_NODES, values),
        )


def steady_track(window: Window, omega: Array, first_lag: int, taps: Array) -> Track:
    """A track of fixed `taps`, shaped (paths, lags), and no drift."""
    orders = np.zeros((ORDERS, *taps.shape), complex)
    orders[0] = taps
    chirp, unknown = np.zeros(len(omega)), _unknown(len(omega))
    centre, half = window.centre_sample, window.half_samples
    return Track(centre, half, omega, chirp, first_lag, orders, unknown, unknown)


def _unknown(paths: int) -> Array:
    return np.ones((2, paths))  # a radian a sample says nothing


def omega_of(hertz: float, rate_hz: float) -> float:
    return math.tau * hertz / rate_hz


def _mix(matrix: Array, taps: Array) -> Array:
    return np.asarray(matrix @ taps.reshape(ORDERS, -1)).reshape(taps.shape)
