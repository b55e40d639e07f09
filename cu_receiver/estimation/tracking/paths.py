"""The sharp paths of one emitter: the part of its channel that can be reported and predicted."""

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cu_receiver.estimation.tracking.basis import ORDERS, Basis, expand
from cu_receiver.estimation.tracking.clock import (
    UNKNOWN_CLOCK,
    add_sliding_taps,
    continue_orders,
    extrapolate,
)
from cu_receiver.estimation.tracking.measurement import Measurement
from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel
from cu_receiver.jit.linear import squared
from cu_receiver.model.knots import Knots
from cu_receiver.support.arrays import Array

RESOLVED_RAD = math.tau
"""From so much beat in half a window on, free taps part two paths."""

_QUADRATIC_SLOPE = 0.2  # a quadratic follows this timing slope to -50 dB


class _Powers(NamedTuple):
    """Means over time."""

    by_path: Array
    by_lag: Array
    total: float
    strongest: int
    mean_lag: float


class Earlier(NamedTuple):
    """What the last window showed, which this one's fit builds on."""

    clock: Measurement = UNKNOWN_CLOCK
    centre_sample: int = 0
    half_samples: int = 1
    omega: tuple[float, ...] = ()


_NOTHING_EARLIER = Earlier()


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
    clock: Measurement = UNKNOWN_CLOCK
    earlier: Earlier = _NOTHING_EARLIER
    rigid: bool = False
    """Its taps were seen to be constant."""

    @staticmethod
    def steady(centre: int, half: int, omega: Array, lags: Array, taps: Array) -> "Paths":
        """From fixed `taps`, shaped (paths, lags)."""
        orders = np.zeros((ORDERS, *taps.shape), complex)
        orders[0] = taps
        return Paths(centre, half, omega, np.zeros(len(omega)), lags, orders)

    @cached_property
    def _powers(self) -> _Powers:
        by_path, by_lag = np.zeros(len(self.omega)), np.zeros(len(self.lags))
        return _Powers(by_path, by_lag, *_sum_powers(self.taps, self.lags, by_path, by_lag))

    @cached_property
    def _sliding_taps(self) -> Array:
        """With two more orders, where the clock offset makes them matter."""
        timing_slope = self.clock_offset * self.half_samples
        if self.rigid or abs(timing_slope) < _QUADRATIC_SLOPE:
            return self.taps
        continued = np.empty((ORDERS + 2, *self.taps.shape[1:]), complex)
        continue_orders(self.taps, self.lags, timing_slope, continued)
        return continued

    @property
    def power(self) -> Array:
        """Of each path."""
        return self._powers.by_path

    @property
    def lag_power(self) -> Array:
        return self._powers.by_lag

    @property
    def total_power(self) -> float:
        return self._powers.total

    @property
    def strongest(self) -> int:
        return self._powers.strongest

    @property
    def main_omega(self) -> float:
        return float(self.omega[self.strongest])

    @property
    def beat_rad(self) -> list[float]:
        """How far each path turns against the strongest in half the span."""
        main = self.main_omega
        return [abs(omega - main) * self.half_samples for omega in self.omega.tolist()]

    def count_within(self, beat_rad: float) -> int:
        """The strongest path, and those that turn against it by less than this."""
        return sum(beat < beat_rad for beat in self.beat_rad)

    @property
    def mean_lag(self) -> float:
        """Where the emitter's blocks start."""
        return self._powers.mean_lag

    @property
    def clock_offset(self) -> float:
        """The one to predict with. Ignoring a dozen ppm can invert half of the band."""
        return self.clock.likely

    @property
    def drifting(self) -> bool:
        return any(self.chirp.tolist())

    def lags_after(self, earlier: "Paths") -> int:
        """How far it has moved since, by its clock or by whole blocks."""
        return round(self.mean_lag - earlier.mean_lag)

    def timing_at(self, sample: float) -> float:
        return self.mean_lag + self.clock_offset * (sample - self.centre_sample)

    def taps_at(self, sample: int) -> Array:
        """Shaped (paths, lags), with each path's phase at that sample."""
        t = sample - self.centre_sample
        u = min(max(t / self.half_samples, -1), 1)
        taps = (
            self.taps[0]
            if self.rigid
            else self.taps[0] + u * self.taps[1] + (1.5 * u * u - 0.5) * self.taps[2]
        )
        return np.asarray(taps * self._turns(t))

    def _phases(self, t: int) -> list[float]:
        pairs = zip(self.omega.tolist(), self.chirp.tolist(), strict=True)
        return [t * (omega + chirp * t / 2) for omega, chirp in pairs]

    def _turns(self, t: int) -> Array:
        """Each path's phasor, as a column."""
        return np.array([[cmath.exp(1j * phase)] for phase in self._phases(t)])

    def gains(self, window: Window, knots: Knots, carrier: float) -> Array:
        """As `Taps.gains`."""
        basis = Basis.of(
            knots, window.centre_sample - self.centre_sample, self.half_samples, carrier
        )
        gains = np.empty((len(self.lags), knots.size), np.complex64)
        expand(basis, self.omega, self.chirp, self.lags, self._sliding_taps, gains)
        return gains

    def only(self, kept: Array) -> "Paths":
        return replace(
            self,
            omega=self.omega[kept],
            chirp=self.chirp[kept],
            taps=np.ascontiguousarray(self.taps[:, kept]),
        )

    def with_paths_of(self, other: "Paths") -> "Paths":
        """They must have the same span and lags."""
        return replace(
            self,
            omega=np.append(self.omega, other.omega),
            chirp=np.append(self.chirp, other.chirp),
            taps=np.concatenate([self.taps, other.taps], axis=1),
        )

    def on_lags(self, lags: Array) -> "Paths":
        """Padded with zeros, or cut."""
        if lags.tolist() == self.lags.tolist():
            return self
        return replace(self, lags=lags, taps=self.taps @ (self.lags[:, None] == lags))

    def near_lag(self, lag: float, period: int) -> "Paths":
        """The same signal with its blocks renumbered, so that they start nearest to `lag`."""
        blocks = round((lag - self.mean_lag) / period)
        return replace(self, lags=self.lags + blocks * period) if blocks else self

    def predicted(self, centre_sample: int, half_samples: int) -> "Paths":
        """For another span of time."""
        lead = centre_sample - self.centre_sample
        ahead = (centre_sample, half_samples, self.omega + self.chirp * lead, self.chirp)
        if self.rigid:
            return Paths(*ahead, self.lags, self.taps * self._turns(lead), rigid=True)
        whole = round(self.clock_offset * lead)
        half = self.half_samples
        taps = np.zeros(self.taps.shape, complex)
        extrapolate(
            self._sliding_taps,
            self.lags,
            np.array(self._phases(lead)),
            self.clock_offset * half,
            lead / half,
            half_samples / half,
            whole,
            taps,
        )
        clock = Measurement(self.clock.mean, 1.2 * self.clock.variance)  # about five windows count
        earlier = Earlier(clock, self.centre_sample, half, tuple(self.omega.tolist()))
        return Paths(*ahead, self.lags + whole, taps, self.clock, earlier)

    def taps_under_clock(self, clock_offset: float) -> Array:
        """What its mean taps would give under this clock offset, were they band-limited."""
        taps = np.zeros(self.taps.shape, complex)
        if clock_offset:
            add_sliding_taps(self.taps, self.lags, clock_offset * self.half_samples, taps)
        return taps

    def steadied(self) -> "Paths":
        """With no change but what the clock offset gives."""
        if self.rigid:
            return self
        taps = self.taps_under_clock(self.clock_offset)
        taps[0] = self.taps[0]
        return replace(self, taps=taps)


@lean_kernel
def _sum_powers(
    taps: Array, lags: Array, by_path: Array, by_lag: Array
) -> tuple[float, int, float]:
    """The mean square of the Legendre polynomial of order d is 1 / (2 d + 1)."""
    total, moment, strongest = 0.0, 0.0, 0
    for path in range(len(by_path)):
        for lag in range(len(lags)):
            power = 1e-300
            for order in range(ORDERS):
                power += squared(taps[order, path, lag]) / (2 * order + 1)
            by_path[path] += power
            by_lag[lag] += power
            total, moment = total + power, moment + power * lags[lag]
        strongest = path if by_path[path] > by_path[strongest] else strongest
    return total, strongest, moment / total
