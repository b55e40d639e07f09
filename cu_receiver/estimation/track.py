"""One emitter's channel over one window, and how it is carried into the next."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.estimation.taps import ORDERS, carry, measure, turn_taps
from cu_receiver.estimation.window import Window

MOST_PATHS = 8
NAMELESS = -1
"""The id of a track that has just been found."""
LAG_MARGIN = 2
"""How many empty taps are fitted on each side of the occupied ones, so that a response can grow."""

# A smaller slide over half a window is under the noise of its own estimate.
_LEAST_SLIDE_SAMPLES = 0.004
# The taps' own slopes predict no further than this many half windows from the centre.
_SLOPE_REACH = 5.5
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
    sending: bool = True
    """Whether it was on the air at the end of its last window."""

    @cached_property
    def _powers(self) -> tuple[Array, Array, float, float]:
        by_tap, by_path = np.empty(self.taps.shape[1:]), np.empty(len(self.omega))
        return by_tap, by_path, *measure(self.taps, by_tap, by_path)

    @property
    def tap_power(self) -> Array:
        """The mean over the window, shaped (paths, lags)."""
        return self._powers[0]

    @property
    def path_power(self) -> Array:
        return self._powers[1]

    @property
    def power(self) -> float:
        return self._powers[2]

    @property
    def timing_samples(self) -> float:
        """The mean lag: where its blocks start."""
        return self.first_lag + self._powers[3]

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
            taps=np.ascontiguousarray(self.taps[:, paths]),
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
        taps = self.taps.copy()
        turn_taps(taps, self.omega - omega, self.chirp - chirp, self.half_samples)
        return replace(self, omega=omega, chirp=chirp, taps=taps)

    def carried_to(self, window: Window) -> "Track":
        """The prediction for another window: the nearest known taps, turned and slid on."""
        lead, rate_hz = window.centre_sample - self.centre_sample, window.waveform.rate_hz
        half = self.half_samples
        slide = self.slide * half if abs(self.slide * half) > _LEAST_SLIDE_SAMPLES else 0.0
        whole = round(self.slide * lead) if slide else 0
        fresh = not self.unheard_samples and abs(lead) + window.half_samples < _SLOPE_REACH * half
        phases = lead * (self.omega + self.chirp * (lead / 2))
        taps = np.empty_like(self.taps)
        carry(self.taps, phases, lead / half, window.half_samples / half, slide, whole, fresh, taps)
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
            taps=taps,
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
