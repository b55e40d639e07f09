"""From a least-squares channel estimate to a `Multipath`: the paths first, and then the scatter."""

import math
from enum import Enum, auto

import numpy as np

from cu_receiver.estimation.tracking.doppler_filter import Scatter, wiener_filter
from cu_receiver.estimation.tracking.doppler_spectrum import MAX_PATHS, PATH_SHARE, DopplerSpectrum
from cu_receiver.estimation.tracking.extension import full_span
from cu_receiver.estimation.tracking.least_squares import RawTaps, rows_of
from cu_receiver.estimation.tracking.multipath import DIFFUSE_SHARE, Multipath, significant_rows
from cu_receiver.estimation.tracking.path_fit import PathFit, fit_flexible, smoothed
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.tracking.rigid_paths import fit_rigid, split
from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, load, store
from cu_receiver.jit.stack import floats
from cu_receiver.model.taps import Taps, lag_power
from cu_receiver.support.arrays import Array, Floats

_MAX_RIGID_SLOPE = 0.02  # samples in half a window; rigid paths miss that by -34 dB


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


def fit_multipath(
    old: Multipath, raw: RawTaps, noise_power: float, effort: Effort = Effort.ROUTINE,
    quiet: bool = False, reach_omega: float = math.inf,
) -> Multipath:  # fmt: skip
    """`quiet` says that the residual has not risen, so rigid paths have no scatter about them.

    New paths are sought within `reach_omega` of the strongest.
    """
    misfit, routine = max(old.scattered_share, old.earlier_share), not effort.searching
    if effort is Effort.LIGHT and old.scatter and old.diffuse:
        gains = np.zeros_like(raw.gains)
        gains[rows_of(raw.lags, old.taps.lags)] = old.taps.gains - old.scatter.gains
        scatter = wiener_filter(_spectrum_left(old, raw, gains))
        return assembled(
            old.paths,
            Taps(raw.carrier, raw.lags, gains, raw.knots),
            scatter,
            noise_power,
            raw.weights,
        )
    hopeful = old.paths.rigid or (not routine and misfit < PATH_SHARE / 3)
    # In a short window twin paths can mimic a known clock offset, which would then be forgotten.
    hopeful &= abs(old.paths.clock.significant) * raw.half_samples < _MAX_RIGID_SLOPE
    fit, gains = _fit_paths(old.paths, raw, misfit, hopeful)
    paths, scatter = fit.paths, None
    if not (routine and quiet and paths.rigid and not old.scatter):
        spectrum = _spectrum_left(old, raw, gains)
        floor = spectrum.floor_at(paths.omega)
        revise = not (effort is Effort.LIGHT and old.scatter)
        if revise and (paths := spectrum.revised(fit, floor, reach_omega)) is not fit.paths:
            # What passed for scatter may have been only the new paths.
            misfit *= spectrum.share_apart_from(paths.omega[len(fit.paths.omega) :])
            fit, gains = _fit_paths(paths, raw, misfit, hopeful)
            spectrum = _spectrum_left(old, raw, gains)
            floor = spectrum.floor_at(fit.paths.omega)
        # In scatter, a weak path's own drift is the scatter's doing.
        paths = smoothed(fit, floor, one_drift=misfit > DIFFUSE_SHARE)
        scatter = None if effort is Effort.SHARP else wiener_filter(spectrum)
    return assembled(
        paths, Taps(raw.carrier, raw.lags, gains, raw.knots), scatter, noise_power, raw.weights
    )


def assembled(
    paths: Paths, taps: Taps, scatter: Scatter | None, noise_power: float,
    weights: Floats | None = None,
) -> Multipath:  # fmt: skip
    """The sum of the paths and the scatter, without the lags that hold next to no power.

    `taps` are the paths' own, on the scatter's lags. Their array is overwritten with the sum.
    """
    gains = np.add(taps.gains, scatter.gains, out=taps.gains) if scatter else taps.gains
    power = lag_power(gains, weights)
    rows, measured = significant_rows(power, noise_power), sum(power.tolist())
    if 2 * len(taps.lags[rows]) < len(power):  # a view would keep a search's every lag in memory
        rows = np.arange(len(power))[rows].tolist()
    scatter = scatter and scatter._replace(gains=scatter.gains[rows])
    # Where paths are apart, their powers add, whatever part of their beat the window holds.
    added = paths.total_power + (scatter.power if scatter else 0)
    total = added if abs(added - measured) < 0.15 * added else measured
    return Multipath(
        paths, Taps(taps.carrier, taps.lags[rows], gains[rows], taps.knots), total, scatter
    )


def _fit_paths(paths: Paths, raw: RawTaps, misfit: float, hopeful: bool) -> tuple[PathFit, Array]:
    """The simplest model that holds: rigid paths, one more of them, or paths that change."""
    fit = fit_rigid(paths, raw) if hopeful else None
    if fit is None:
        fit = fit_flexible(paths, raw, misfit)
        if hopeful and len(fit.paths.omega) < MAX_PATHS:
            fit = fit_rigid(split(fit.paths), raw) or fit
    return fit, fit.paths.gains(raw.window, raw.knots, raw.carrier)


def _spectrum_left(old: Multipath, raw: RawTaps, gains: Array) -> DopplerSpectrum:
    """Where inner knots have little weight, the last scatter stands in for them."""
    left, earlier = np.empty_like(gains), old.scatter.gains if old.scatter else gains[:0]
    _subtract(raw.lags, raw.gains, gains, raw.weights, old.taps.lags, earlier, left)
    return DopplerSpectrum.of(raw, left)


@lean_kernel
def _subtract(
    lags: Array, measured: Array, gains: Array, weights: Floats, earlier_lags: Array,
    earlier: Array, left: Array,
) -> None:  # fmt: skip
    (first, last), row = full_span(weights), 0
    missing = floats(len(weights))
    for knot in range(first, last):
        missing[knot] = 1 - weights[knot]
    for lag in range(len(lags)):
        known = row < len(earlier) and earlier_lags[row] == lags[lag]
        for knot in range(0, len(weights), LANES):
            weight = load(weights, (knot,))
            value = weight * (load(measured, (lag, knot)) - load(gains, (lag, knot)))
            if known:
                value += load(missing, (knot,)) * load(earlier, (row, knot))
            store(left, (lag, knot), value)
        row += known
