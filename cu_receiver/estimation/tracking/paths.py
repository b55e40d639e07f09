"""The sharp paths of one emitter: the part of its channel that can be reported and predicted."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cu_receiver.estimation.tracking.basis import ORDERS, Basis
from cu_receiver.estimation.window import Window
from cu_receiver.model.knots import Knots
from cu_receiver.support.arrays import Array

ORDER_POWERS = 1 / (2 * np.arange(ORDERS) + 1)
"""The mean square of each Legendre polynomial."""

# A quadratic is fixed by its values at three Gauss nodes, where changing it is plain arithmetic.
_NODES = math.sqrt(0.6) * np.array([-1.0, 0.0, 1.0])


def legendre(u: Array) -> Array:
    return np.array([np.ones_like(u), u, 1.5 * u * u - 0.5])


_TO_NODES = legendre(_NODES).T
_FROM_NODES = np.linalg.inv(_TO_NODES)


def _mixed(weights: Array, taps: Array) -> Array:
    """Weighted sums over the first axis."""
    return np.asarray(weights @ taps.reshape(ORDERS, -1)).reshape(
        *weights.shape[:-1], *taps.shape[1:]
    )


SIGNIFICANT = 9.0
"""Three standard deviations, as a ratio of powers."""


class ClockOffset(NamedTuple):
    """How fast an emitter's lags grow, in samples a sample."""

    mean: float
    variance: float

    def joined(self, measured: "ClockOffset") -> "ClockOffset":
        """Weighted by precision. A measurement that is far off means that the old one was wrong."""
        error, both = measured.mean - self.mean, measured.variance + self.variance
        variance = self.variance + max(0.0, error**2 - SIGNIFICANT * both)
        gain = variance / (variance + measured.variance)
        return ClockOffset(self.mean + gain * error, gain * measured.variance)


_UNKNOWN_CLOCK = ClockOffset(0.0, 1e-4**2)  # crystals are good to some tens of ppm


@dataclass(frozen=True, eq=False)
class Paths:
    """With t in samples from `centre_sample` and u = t / half_samples, a signal x arrives as

        y(t) = sum over paths k of  exp(j (omega[k] t + chirp[k] t^2 / 2)) *
               sum over d, l of  taps[d, k, l] Legendre_d(u) x(t - lags[l])

    where a block of x starts at every multiple of the block period. This is eq. (2) with free taps,
    so any pulse fits. Their slow change takes up a clock offset, and paths too close to tell apart.
    """

    centre_sample: int
    half_samples: int
    omega: Array
    chirp: Array
    lags: Array
    taps: Array
    clock: ClockOffset = _UNKNOWN_CLOCK
    earlier_clock: ClockOffset = _UNKNOWN_CLOCK
    """What was known of it before this window."""
    rigid: bool = False
    """Its taps were seen to be constant."""

    @staticmethod
    def steady(centre: int, half: int, omega: Array, lags: Array, taps: Array) -> "Paths":
        """From fixed `taps`, shaped (paths, lags)."""
        orders = np.zeros((ORDERS, *taps.shape), complex)
        orders[0] = taps
        return Paths(centre, half, omega, np.zeros(len(omega)), lags, orders)

    @cached_property
    def tap_power(self) -> Array:
        """The mean over time, shaped (paths, lags)."""
        return np.asarray(_mixed(ORDER_POWERS, np.abs(self.taps) ** 2))

    @cached_property
    def power(self) -> Array:
        """Of each path."""
        return np.asarray(self.tap_power.sum(axis=1))

    @property
    def clock_offset(self) -> float:
        """Zero unless it stands out of its own noise."""
        mean, variance = self.clock
        return mean if mean**2 > SIGNIFICANT * variance else 0.0

    @property
    def main_omega(self) -> float:
        return float(self.omega[self.power.argmax()])

    @cached_property
    def mean_lag(self) -> float:
        """Where the emitter's blocks start."""
        by_lag = self.tap_power.sum(axis=0) + np.finfo(float).tiny
        return float(by_lag @ self.lags / by_lag.sum())

    def timing_at(self, sample: float) -> float:
        return self.mean_lag + self.clock_offset * (sample - self.centre_sample)

    def taps_at(self, sample: int) -> Array:
        """Shaped (paths, lags), with each path's phase at that sample."""
        t = sample - self.centre_sample
        taps = _mixed(legendre(np.array(min(max(t / self.half_samples, -1), 1))), self.taps)
        return np.asarray(taps * np.exp(1j * t * (self.omega + self.chirp * t / 2))[:, None])

    def basis(self, window: Window, knots: Knots, carrier: float) -> Basis:
        """At a window's knots, less the carrier."""
        lead = window.centre_sample - self.centre_sample
        return Basis.of(
            self.omega - carrier, self.chirp, carrier * lead, knots.time(0) + lead,
            knots.spacing_samples, self.half_samples, knots.size,
        )  # fmt: skip

    def gains(self, basis: Basis) -> Array:
        return basis.expand(self.taps * self.lag_turns)

    @cached_property
    def lag_turns(self) -> Array:
        """`Taps.gains` are timed by when a sample is sent, and these taps by when it arrives."""
        return np.asarray(np.exp(1j * self.omega[:, None] * self.lags))

    def only(self, kept: Array) -> "Paths":
        return replace(
            self, omega=self.omega[kept], chirp=self.chirp[kept], taps=self.taps[:, kept]
        )

    def on_lags(self, lags: Array) -> "Paths":
        """Padded with zeros, or cut."""
        if len(lags) == len(self.lags) and (lags == self.lags).all():
            return self
        return replace(self, lags=lags, taps=self.taps @ (self.lags[:, None] == lags))

    def near_lag(self, lag: float, period: int) -> "Paths":
        """The same signal with its blocks renumbered, so that they start nearest to `lag`."""
        blocks = round((lag - self.mean_lag) / period)
        return replace(self, lags=self.lags + blocks * period) if blocks else self

    def retuned(self, omega: Array, chirp: Array) -> "Paths":
        """The same channel, with the taps taking up a change of the paths' frequencies."""
        t = self.half_samples * _NODES[:, None]
        turns = np.exp(1j * t * (self.omega - omega + (self.chirp - chirp) * t / 2))
        taps = _mixed(_FROM_NODES, turns[..., None] * _mixed(_TO_NODES, self.taps))
        return replace(self, omega=omega, chirp=chirp, taps=taps)

    def predicted(self, centre_sample: int, half_samples: int) -> "Paths":
        """For another span of time."""
        lead = centre_sample - self.centre_sample
        turns = np.exp(1j * lead * (self.omega + self.chirp * lead / 2))[:, None]
        omega = self.omega + self.chirp * lead
        if self.rigid:
            return Paths(
                centre_sample,
                half_samples,
                omega,
                self.chirp,
                self.lags,
                self.taps * turns,
                rigid=True,
            )
        whole = round(self.clock_offset * lead)
        u = (lead + half_samples * _NODES) / self.half_samples
        taps = _mixed(_FROM_NODES, self._extrapolated(u, whole))
        clock = self.clock._replace(variance=1.2 * self.clock.variance)  # about five windows count
        return Paths(
            centre_sample,
            half_samples,
            omega,
            self.chirp,
            self.lags + whole,
            taps * turns,
            self.clock,
            clock,
        )

    def slipping(self) -> Array:
        """The taps that its mean ones would give under its clock offset, were they band-limited."""
        slips = self.clock_offset * self.half_samples * _NODES[:, None, None]
        nodes = self.taps[0] @ np.sinc(self.lags - self.lags[:, None] - slips)
        return _mixed(_FROM_NODES, nodes)

    def steadied(self) -> "Paths":
        """With no change but what the clock offset gives."""
        if self.rigid:
            return self
        taps = self.slipping()
        taps[0] = self.taps[0]
        return replace(self, taps=taps)

    def _extrapolated(self, u: Array, whole: int) -> Array:
        """The taps at each `u`, which may lie outside the span, on lags that are `whole` later.

        At the band's edge a pulse aliases, so moving the taps as if they were band-limited goes
        wrong. But under a clock offset a tap's slope in time is the pulse's slope in delay, and
        values with slopes sample it twice over, which Hermite's formula uses. With no offset, that
        formula is the tangent.
        """
        u = u[:, None, None]
        known = u.clip(_NODES[0], _NODES[2])
        mean, slope, curve = self.taps
        value = mean + known * slope + (1.5 * known * known - 0.5) * curve
        slope = slope + 3 * known * curve
        rate = self.clock_offset * self.half_samples
        if not rate:  # a tangent holds for about as far as its own span reaches
            return np.asarray(value + slope * (u - known).clip(-2, 2))
        apart = self.lags + whole - rate * (u - known) - self.lags[:, None]
        weights = np.sinc(apart) ** 2
        return np.asarray(value @ weights - slope @ (weights * apart / rate))
