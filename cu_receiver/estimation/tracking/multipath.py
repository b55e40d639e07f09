"""One signal's whole channel over a window: its sharp paths, and the scatter about them."""

import cmath
import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, lru_cache

import numpy as np

from cu_receiver.estimation import spectra
from cu_receiver.estimation.tracking.basis import ORDERS
from cu_receiver.estimation.tracking.doppler_filter import DopplerSpectrum, Scatter, wiener_filter
from cu_receiver.estimation.tracking.least_squares import RawTaps, rows_of
from cu_receiver.estimation.tracking.path_fit import PathFit, fit_flexible, smoothed
from cu_receiver.estimation.tracking.paths import SIGNIFICANT, Paths
from cu_receiver.estimation.tracking.rigid_paths import fit_rigid, split
from cu_receiver.estimation.window import Window
from cu_receiver.model.knots import Knots
from cu_receiver.model.response import Taps
from cu_receiver.support.arrays import Array

MAX_PATHS = 8

_NEGLIGIBLE_TAP = 0.01  # of the noise; the few such taps at a pulse's ends cost 0.1 dB
# A line is a path if it has this share of the power that the paths leave. Each of 40 scattered rays
# has a tenth of that, and each of five equal echoes has enough.
_PATH_SHARE = 0.15
_DIFFUSE_SHARE = 0.01  # more scatter hides the error that paths have after one fit
_DOMINANT_SHARE = 0.6  # a Rician factor of 2 dB; the path then gives the right sign 96% of the time
_NEAR_BINS = 6  # of the Doppler spectrum, for each further path
_SLOPE_SHARE = 0.01  # what a path's own slow change can leave beside it in the spectrum


class Effort(Enum):
    LIGHT = auto()
    """As routine, but paths that lie in scatter stay as they are."""
    ROUTINE = auto()
    """The lags that are occupied, with the kind of paths that held before."""
    SHARP = auto()
    """Every lag and either kind of paths, but no scatter."""
    THOROUGH = auto()
    """Every lag, either kind of paths, scatter, the transmitters and the radio's image."""

    @property
    def searching(self) -> bool:
        return self in (Effort.SHARP, Effort.THOROUGH)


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
        paths = paths.on_lags(paths.lags[_matter(paths.tap_power.sum(axis=0), noise_power)])
        carrier, knots = _carrier(paths), knots or window.knots
        gains = paths.gains(paths.basis(window, knots, carrier))
        # Close paths can be large and opposite on a lag that together they leave empty.
        power = _lag_power(gains)
        kept = _matter(power, noise_power)
        taps = Taps(carrier, paths.lags[kept], gains if kept.all() else gains[kept], knots)
        return Multipath(paths, taps, float(power.sum()))

    def knots_for(self, window: Window, negligible: float) -> Knots:
        """The sparsest that follow a channel like this one, but for so much of its power."""
        omega, power = self.paths.omega, self.paths.power
        if self.scatter:
            omega = np.concatenate([omega, self.scatter.omega])
            power = np.concatenate([power, self.scatter.power * self.scatter.shares])
        return window.knots.sparsest_for(omega - _carrier(self.paths), power, negligible)

    def on_finest_knots(self) -> "Multipath":
        """The same channel, ready for a fit that can find changes of any speed."""
        knots = self.taps.knots
        if knots.stride == 1:
            return self
        taps = replace(self.taps, gains=knots.on_finest(self.taps.gains), knots=knots.finest)
        scatter = self.scatter and replace(self.scatter, gains=knots.on_finest(self.scatter.gains))
        return replace(self, taps=taps, scatter=scatter)

    def plus(self, scatter: Scatter, raw: RawTaps, noise_power: float) -> "Multipath":
        """These paths, with the scatter that was found in `raw`, whose lags include theirs."""
        gains = scatter.gains.copy()
        gains[rows_of(raw.lags, self.taps.lags)] += self.taps.gains
        kept = _matter(_lag_power(gains), noise_power)
        taps = Taps(raw.carrier, raw.lags[kept], gains[kept], self.taps.knots)
        scatter = replace(scatter, gains=scatter.gains[kept])
        return Multipath(self.paths, taps, self.power + scatter.power, scatter)

    @property
    def scattered_power(self) -> float:
        return self.scatter.power if self.scatter else 0.0

    @property
    def scattered_share(self) -> float:
        return self.scattered_power / (self.power or 1)

    @cached_property
    def unsteady_share(self) -> float:
        """With the paths near the strongest: that is how narrow scatter is fitted."""
        paths = self.paths
        if paths.rigid or (len(paths.omega) < 3 and not self.diffuse):
            return self.scattered_share
        apart = np.abs(paths.omega - paths.main_omega) * paths.half_samples / math.pi
        reach = _NEAR_BINS * (len(paths.omega) - 1)
        near = float(paths.power[(apart > 0) & (apart < reach)].sum())
        return self.scattered_share + near / (self.power or 1)

    def paths_in(self, window: Window) -> Paths:
        """For another window. Paths in scatter lend each other changes that do not last."""
        borrowed = len(self.paths.omega) > 1 and self.unsteady_share > _DIFFUSE_SHARE
        paths = self.paths.steadied() if borrowed else self.paths
        return paths.predicted(window.centre_sample, window.half_samples)

    @property
    def has_dominant_path(self) -> bool:
        """Such a path says which way up the symbols are after a fade."""
        return bool(self.paths.power.max() > _DOMINANT_SHARE * self.power)

    @property
    def diffuse(self) -> bool:
        return self.scattered_share > _DIFFUSE_SHARE

    @property
    def spread_omega(self) -> float:
        """The root-mean-square width of the Doppler spectrum."""
        omega, power, own = self.paths.omega, self.paths.power, 0.0
        if self.scatter:
            omega = np.append(omega, self.scatter.mean_omega)
            power = np.append(power, self.scatter.power)
            own = self.scatter.power * self.scatter.spread_omega**2
        total = power.sum() or 1.0
        return math.sqrt((power @ (omega - power @ omega / total) ** 2 + own) / total)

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
        scatter = self.scatter and replace(
            self.scatter,
            gains=factor * self.scatter.gains,
            power=abs(factor) ** 2 * self.scatter.power,
        )
        paths = replace(self.paths, taps=factor * self.paths.taps)
        taps = replace(self.taps, gains=factor * self.taps.gains)
        return Multipath(paths, taps, abs(factor) ** 2 * self.power, scatter)


def fit_multipath(
    old: Multipath, raw: RawTaps, noise_power: float, effort: Effort = Effort.ROUTINE,
    quiet: bool = False,
) -> Multipath:  # fmt: skip
    """`quiet` says that the residual has not risen, so rigid paths have no scatter about them."""
    misfit, routine = max(old.scattered_share, old.earlier_share), not effort.searching
    if effort is Effort.LIGHT and old.diffuse:
        return _refiltered(old, raw, noise_power)
    hopeful = old.paths.rigid or (not routine and misfit < _PATH_SHARE / 3)
    fit = _fit_paths(old.paths, raw, misfit, hopeful)
    paths, scatter = fit.paths, None
    if not (routine and quiet and paths.rigid and not old.scatter):
        spectrum = _spectrum_left(old, raw, fit)
        revise = not (effort is Effort.LIGHT and old.scatter)
        if revise and (paths := _revised(fit, spectrum)) is not fit.paths:
            fit = _fit_paths(paths, raw, misfit, hopeful)
            spectrum = _spectrum_left(old, raw, fit)
        paths = smoothed(fit, spectrum.floor_at(fit.paths.omega))
        if misfit > _DIFFUSE_SHARE:  # a weak path's drift is then the scatter's doing
            paths = replace(
                paths, chirp=np.full_like(paths.chirp, paths.chirp[paths.power.argmax()])
            )
        scatter = None if effort is Effort.SHARP else wiener_filter(spectrum)
    gains = fit.gains + scatter.gains if scatter else fit.gains
    return _assembled(paths, scatter, gains, raw, noise_power)


def _refiltered(old: Multipath, raw: RawTaps, noise_power: float) -> Multipath:
    """The same paths, with the Doppler filter taking up all that they leave."""
    rows, left = rows_of(raw.lags, old.taps.lags), raw.gains.copy()
    left[rows] -= old.taps.gains
    left *= raw.weights
    if old.scatter:
        left[rows] += old.scatter.gains
    scatter = wiener_filter(DopplerSpectrum.of(raw, left))
    gains = scatter.gains.copy() if scatter else np.zeros_like(raw.gains)
    gains[rows] += old.taps.gains
    if old.scatter:
        gains[rows] -= old.scatter.gains
    return _assembled(old.paths, scatter, gains, raw, noise_power)


def _assembled(
    paths: Paths, scatter: Scatter | None, gains: Array, raw: RawTaps, noise_power: float
) -> Multipath:
    power = _lag_power(gains, raw.weights)
    rows = rows_of(raw.lags, raw.lags[_matter(power, noise_power)])
    scatter = scatter and replace(scatter, gains=scatter.gains[rows])
    taps = Taps(raw.carrier, raw.lags[rows], gains[rows], raw.knots)
    # Where paths are apart, their powers add, and no sampling is needed.
    exact = paths.power.sum() + (scatter.power if scatter else 0)
    total = exact if abs(exact - power.sum()) < 0.15 * exact else power.sum()
    return Multipath(paths, taps, float(total), scatter)


def _fit_paths(paths: Paths, raw: RawTaps, misfit: float, hopeful: bool) -> PathFit:
    """The simplest model that holds: rigid paths, one more of them, or paths that change."""
    if hopeful and (fit := fit_rigid(paths, raw)):
        return fit
    flexible = fit_flexible(paths, raw, misfit)
    if hopeful and len(flexible.paths.omega) < MAX_PATHS:
        return fit_rigid(split(flexible.paths), raw) or flexible
    return flexible


@lru_cache(maxsize=16)
def sampled(count: int) -> Array:
    """Enough indices for a mean over time, spaced so that no beat keeps step with them."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, 256), replace=False))


def _lag_power(gains: Array, weights: Array | None = None) -> Array:
    at = sampled(gains.shape[1])
    power = np.square(np.abs(gains.take(at, axis=1)))
    if weights is None or not (shares := weights.take(at)).any():
        return np.asarray(power.sum(axis=1) / len(at), float)
    return np.asarray(power @ shares / shares.sum(), float)


def _carrier(paths: Paths) -> float:
    """Between the middle of the paths' Dopplers and the strongest one's."""
    omega = paths.omega.tolist()
    return float(min(omega) + max(omega) + 2 * paths.main_omega) / 4


def _matter(lag_power: Array, noise_power: float) -> Array:
    return np.asarray(lag_power >= min(_NEGLIGIBLE_TAP * noise_power, 0.03 * lag_power.max()))


def _spectrum_left(old: Multipath, raw: RawTaps, fit: PathFit) -> DopplerSpectrum:
    """Where the knots have little weight, the last scatter stands in for them."""
    left = raw.gains - fit.gains
    left *= raw.weights
    if old.scatter:
        left[rows_of(raw.lags, old.taps.lags)] += old.scatter.gains * (1 - raw.weights)
    return DopplerSpectrum.of(raw, left)


def _revised(fit: PathFit, spectrum: DopplerSpectrum) -> Paths:
    """Less the paths that have sunk into the scatter, and with the lines that stand out of it."""
    paths, raw, bins = fit.paths, spectrum.raw, len(spectrum.power)
    knots = float(raw.weights.sum())
    noise = spectrum.noise / knots**2
    left = max(0.0, float(spectrum.power.mean()) - spectrum.noise) / knots
    least = max(_PATH_SHARE * left, 3 * SIGNIFICANT * noise)
    error = fit.variance[0] * spectrum.floor_at(paths.omega)
    kept = paths.power > np.maximum(least / 2, SIGNIFICANT * error)
    kept[np.argmax(paths.power / fit.variance[0])] = True
    if not kept.all():
        paths = paths.only(kept)
    # A line between two bins shows under half of its power in either.
    eligible = spectrum.power > 0.6 * max(least, 2 * raw.bias_power) * knots**2
    if len(paths.omega) == MAX_PATHS or not eligible.any():
        return paths
    magnitude, found = np.sqrt(spectrum.power), []
    bin_omega = math.pi / raw.half_samples
    for index in spectra.strongest(magnitude, eligible, knots / bins, MAX_PATHS - len(paths.omega)):
        omega = spectrum.omega(np.array(spectra.peak_cycles(magnitude, index)))
        apart = np.maximum(1, np.abs(paths.omega - omega) / (3 * bin_omega))
        power = spectrum.power[index] / knots**2
        beside = spectrum.beside(np.array(index))
        sharp = spectrum.power[index] > SIGNIFICANT * np.median(beside, axis=1).max()
        if sharp and (paths.rigid or power > _SLOPE_SHARE * (paths.power / apart**6).max()):
            found.append(omega)
    if not found:
        return paths
    chirp = paths.chirp[paths.power.argmax()]
    return replace(
        paths,
        omega=np.append(paths.omega, found),
        chirp=np.append(paths.chirp, np.full(len(found), chirp)),
        taps=np.pad(paths.taps, ((0, 0), (0, len(found)), (0, 0))),
    )
