"""One signal's whole channel over a window: its sharp paths, and the scatter about them."""

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cu_receiver.estimation.tracking.basis import ORDERS
from cu_receiver.estimation.tracking.doppler_filter import Scatter
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.window import Window
from cu_receiver.model.knots import Knots
from cu_receiver.model.taps import Taps, lag_power
from cu_receiver.support.arrays import Array

_NEGLIGIBLE_TAP = 0.01  # of the noise; the few such taps at a pulse's ends cost 0.1 dB
_NOTABLE_SCATTER = 0.3  # of the noise power; noise alone leaves far less on a filtered lag
KNOT_LOSS = 0.02  # of the residual; with what aliases too, sparse knots then cost 0.3 dB
DIFFUSE_SHARE = 0.01  # more scatter hides the error that paths have after one fit
_DOMINANT_SHARE = 0.6  # a Rician factor of 2 dB; the path then gives the right sign 96% of the time
_NEAR_BINS = 6  # of the Doppler spectrum, for each further path
_MAX_SLOW_RAD = 0.1  # in a block, about the carrier
_MAX_FAST_SHARE = 0.03  # -15 dB; so little that is faster inverts a symbol only in a deep fade
_MAX_PEAK_RATIO = 2.0  # a path with under this times the scatter's power may be only a peak of it


@dataclass(frozen=True, eq=False)
class Multipath:
    paths: Paths
    taps: Taps
    """Paths and scatter together, on the lags that matter."""
    power: float
    scatter: Scatter | None = None
    earlier_share: float = 0.0
    """In a prediction, which has no scatter: the share that was scattered in the last window."""

    @staticmethod
    def of(
        paths: Paths, window: Window, noise_power: float, knots: Knots | None = None
    ) -> "Multipath":
        """What the paths alone give over this window, at these knots or else at its finest."""
        paths = paths.on_lags(paths.lags[significant_rows(paths.lag_power, noise_power)])
        carrier, knots = _carrier(paths), knots or window.knots
        gains = paths.gains(window, knots, carrier)
        # Close paths can be large and opposite on a lag that together they leave empty.
        power = lag_power(gains) if len(paths.omega) > 1 else paths.lag_power
        kept = significant_rows(power, noise_power)
        return Multipath(
            paths, Taps(carrier, paths.lags[kept], gains[kept], knots), sum(power.tolist())
        )

    def knots_for(self, window: Window, negligible: float) -> Knots:
        """The sparsest that follow a channel like this one, but for so much of its power."""
        omega, power = self.paths.omega, self.paths.power
        if self.scatter:
            omega = np.concatenate([omega, self.scatter.omega])
            power = np.concatenate([power, self.scatter.by_omega])
        return window.knots.sparsest_for(omega - _carrier(self.paths), power, negligible)

    def on_finest_knots(self) -> "Multipath":
        """The same channel, ready for a fit that can find changes of any speed."""
        knots = self.taps.knots
        if knots.stride == 1:
            return self
        taps = replace(self.taps, gains=knots.on_finest(self.taps.gains), knots=knots.finest)
        scatter = self.scatter and self.scatter._replace(gains=knots.on_finest(self.scatter.gains))
        return replace(self, taps=taps, scatter=scatter)

    @property
    def scattered_power(self) -> float:
        return self.scatter.power if self.scatter else 0.0

    @property
    def scattered_share(self) -> float:
        return self.scattered_power / (self.power or 1)

    @cached_property
    def unsteady_share(self) -> float:
        """Of its power: scatter, and the paths that it can mimic.

        Those are the ones near the strongest, and those that could be peaks of its spectrum.
        """
        paths = self.paths
        if paths.rigid or (len(paths.omega) < 3 and not self.diffuse):
            return self.scattered_share
        reach = _NEAR_BINS * (len(paths.omega) - 1) * math.pi / paths.half_samples
        main, peak = paths.main_omega, _MAX_PEAK_RATIO * self.scattered_power
        mimicked = sum(
            power
            for omega, power in self._lines
            if omega != main and (abs(omega - main) < reach or power < peak)
        )
        return self.scattered_share + mimicked / (self.power or 1)

    @property
    def _lines(self) -> list[tuple[float, float]]:
        """The frequency and the power of each path."""
        return list(zip(self.paths.omega.tolist(), self.paths.power.tolist(), strict=True))

    def scattered_lags(self, noise_power: float) -> Array:
        """The lags of its scatter, but for the faintest, which together are lost in this noise."""
        if not (self.scatter and self.diffuse):
            return self.taps.lags[:0]
        power = lag_power(self.scatter.gains)
        rising = power.argsort()
        notable = rising[power[rising].cumsum() > _NOTABLE_SCATTER * noise_power]
        return np.asarray(self.taps.lags[np.sort(notable)])

    def paths_in(self, window: Window) -> Paths:
        """For another window. Where several lie in scatter, their slow changes are its doing."""
        in_scatter = len(self.paths.omega) > 1 and self.unsteady_share > DIFFUSE_SHARE
        paths = self.paths.steadied() if in_scatter else self.paths
        if self.scattered_share > self.dominant_share:  # so is their drift, if it outweighs them
            paths = replace(paths, chirp=np.zeros_like(paths.chirp))
        return paths.predicted(window.centre_sample, window.half_samples)

    @property
    def dominant_share(self) -> float:
        """The strongest path's. Smoothing takes power from the paths, so theirs is only a ratio."""
        among_paths = float(self.paths.power[self.paths.strongest]) / self.paths.total_power
        return among_paths * (1 - self.scattered_share)

    @property
    def has_dominant_path(self) -> bool:
        """Such a path says which way up the symbols are after a fade."""
        return self.dominant_share > _DOMINANT_SHARE

    @property
    def diffuse(self) -> bool:
        return self.scattered_share > DIFFUSE_SHARE

    @property
    def has_wide_scatter(self) -> bool:
        """Its spread is more than two bins of the window's Doppler spectrum."""
        spread = self.scatter.spread_omega if self.scatter and self.diffuse else 0.0
        return spread * self.paths.half_samples > math.tau

    @cached_property
    def is_slow(self) -> bool:
        """It holds still for a tile of blocks. Bursts widen its spread, but hardly change this."""
        carrier, reach = self.taps.carrier, _MAX_SLOW_RAD / self.taps.knots.period
        fast = sum(power for omega, power in self._lines if abs(omega - carrier) > reach)
        if self.scatter:
            fast += self.scatter.by_omega @ (np.abs(self.scatter.omega - carrier) > reach)
        return fast < _MAX_FAST_SHARE * self.power

    @property
    def is_slow_rician(self) -> bool:
        """It fades often in a window, but slowly, about a path that says which sign is right."""
        return self.has_dominant_path and self.has_wide_scatter and self.is_slow

    @property
    def spread_omega(self) -> float:
        """The root-mean-square width of the Doppler spectrum."""
        lines, own = self._lines, 0.0
        if self.scatter:
            lines.append((self.scatter.mean_omega, self.scatter.power))
            own = self.scatter.power * self.scatter.spread_omega**2
        total = sum(power for _, power in lines)
        mean = sum(omega * power for omega, power in lines) / total
        return math.sqrt((sum(power * (omega - mean) ** 2 for omega, power in lines) + own) / total)

    @property
    def nats(self) -> float:
        """What it costs to describe, at a few nats for each number of the paths."""
        numbers = ORDERS * len(self.paths.omega) * len(self.taps.lags)
        return 3 * numbers + (self.scatter.nats if self.scatter else 0.0)

    def frozen_at(self, window: Window, column: int) -> Paths:
        """Paths and scatter as one steady path, from their gains in a column of the window."""
        taps = self.taps
        knot = taps.knots.nearest(column)
        t = taps.knots.time(knot)
        gains = taps.gains[:, knot] * np.exp(1j * taps.carrier * (round(t) - taps.lags))
        sample, omega = window.centre_sample + round(t), np.array([taps.carrier])
        return Paths.steady(sample, 1, omega, taps.lags, gains[None])

    def aliased(self, omega: float, prefix: int) -> "Multipath":
        """The same samples from a carrier that is whole subcarriers higher, and moved symbols."""
        moved = self.scaled(cmath.exp(-1j * omega * prefix))
        taps = moved.paths.taps * np.exp(-1j * omega * self.paths.lags)
        paths = Paths(
            self.paths.centre_sample, self.paths.half_samples, self.paths.omega + omega,
            self.paths.chirp, self.paths.lags, taps,
        )  # fmt: skip
        return replace(
            moved, paths=paths, taps=replace(moved.taps, carrier=self.taps.carrier + omega)
        )

    def scaled(self, factor: complex) -> "Multipath":
        scatter, gain = self.scatter, abs(factor) ** 2
        scatter = scatter and scatter._replace(
            gains=np.complex64(factor) * scatter.gains,
            power=gain * scatter.power,
            by_omega=gain * scatter.by_omega,
        )
        paths = replace(self.paths, taps=factor * self.paths.taps)
        taps = replace(self.taps, gains=np.complex64(factor) * self.taps.gains)
        return Multipath(paths, taps, gain * self.power, scatter)


def significant_rows(power: Array, noise_power: float) -> slice | list[int]:
    """The lags whose `power` is worth filtering: a slice if possible, since that makes no copy."""
    powers = power.tolist()
    least = min(_NEGLIGIBLE_TAP * noise_power, 0.03 * max(powers))
    rows = [row for row, each in enumerate(powers) if not each < least]
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows


def _carrier(paths: Paths) -> float:
    """Between the middle of the paths' Dopplers and the strongest one's."""
    omega = paths.omega.tolist()
    return float(min(omega) + max(omega) + 2 * paths.main_omega) / 4
