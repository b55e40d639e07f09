"""An emitter's sample-clock offset, and what it does to the taps as time passes.

The offset is how fast the emitter's lags grow, in samples a sample. The *timing slope* is the
delay, in samples, that it adds over half a window.
"""

import math
from functools import lru_cache

import numpy as np

from cu_receiver.estimation.tracking.basis import NODE, ORDERS, add_at_node, value_and_slope_at
from cu_receiver.estimation.tracking.measurement import Measurement
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.model.phasors import cis
from cu_receiver.support.arrays import Array

MID_BAND = math.tau * np.linspace(-0.33, 0.33, 23)
"""Where clock offsets are read, in radians a sample. Nearer the band's edge a pulse aliases."""

UNKNOWN_CLOCK = Measurement(0.0, 1e-4**2)  # crystals are good to some tens of ppm


def to_mid_band(lags: Array) -> Array:
    """The matrix from taps on these lags to their response in `MID_BAND`, timed from the first."""
    return _to_mid_band(tuple((lags - lags[0]).tolist()))


@lru_cache(maxsize=64)
def _to_mid_band(lags: tuple[int, ...]) -> Array:
    return np.asarray(np.exp(-1j * np.outer(lags, MID_BAND)))


@subroutine
def _sinc(whole: int, fraction: float, sine: float) -> float:
    """sinc(whole - fraction), given sin(pi fraction)."""
    apart = whole - fraction
    return 1.0 if abs(apart) < 1e-6 else (2 * (whole & 1) - 1) * sine / (math.pi * apart)


@lean_kernel
def add_sliding_taps(taps: Array, lags: Array, timing_slope: float, sliding: Array) -> None:
    """Add the taps that these mean ones would give, were they band-limited.

    They are delayed by `timing_slope` samples for each unit of u.
    """
    for node in range(-1, 2):
        delay = timing_slope * node * NODE
        sine = math.sin(math.pi * delay)
        for path in range(taps.shape[1]):
            for lag in range(len(lags)):
                value = 0j
                for other in range(len(lags)):
                    value += _sinc(lags[lag] - lags[other], delay, sine) * taps[0, path, other]
                add_at_node(sliding, path, lag, node, value)


@lean_kernel
def continue_orders(taps: Array, lags: Array, timing_slope: float, continued: Array) -> None:
    """Copy the taps, and write the third and fourth orders that go with them as they slide.

    At r radians a sample they are exp(-j x u), with x = r `timing_slope`, and the Legendre
    coefficients of that are spherical Bessel functions of x. The third is about -x^2 / 15 times
    the first, and the fourth -x^2 / 35 times the second. Unlike fitted orders, they add no noise.
    """
    square = timing_slope * timing_slope
    # Each ratio's next term is taken near the band's edge, where these orders have their power.
    edge = 0.8 * math.pi**2 * square
    ratios = -square * (1 + 2 * edge / 45) / 15, -square * (1 + 2 * edge / 77) / 35
    for path in range(taps.shape[1]):
        for lag in range(len(lags)):
            third = fourth = 0j
            for other in range(len(lags)):
                apart = lags[lag] - lags[other]
                # This filter's response is r^2.
                weight = (2 - 4 * (apart & 1)) / (apart * apart) if apart else math.pi**2 / 3
                third += weight * taps[1, path, other]
                fourth += weight * taps[2, path, other]
            for order in range(ORDERS):
                continued[order, path, lag] = taps[order, path, lag]
            continued[3, path, lag], continued[4, path, lag] = ratios[0] * third, ratios[1] * fourth


@lean_kernel
def extrapolate(
    taps: Array, lags: Array, phases: Array, timing_slope: float, centre: float, half: float,
    whole: int, later: Array,
) -> None:  # fmt: skip
    """Add the taps for u within `half` of `centre`, turned, and on lags that are `whole` later.

    At the band's edge a pulse aliases, so moving the taps as if they were band-limited goes wrong.
    But under a clock offset a tap's slope in time is the pulse's slope in delay, and values with
    slopes sample it twice over, which Hermite's formula uses. With no offset, that formula is the
    tangent, which holds for about as far as its own span reaches.
    """
    for node in range(-1, 2):
        u = centre + half * node * NODE
        known = _reference_time(u, timing_slope)
        delay = timing_slope * (u - known) - whole
        sine = math.sin(math.pi * delay)
        for path in range(taps.shape[1]):
            turn = cis(phases[path])
            for other in range(len(lags)):
                value, slope = value_and_slope_at(taps, path, other, known)
                for lag in range(len(lags)) if timing_slope else range(other, other + 1):
                    apart = lags[lag] - lags[other]
                    reach = max(-2.0, min(2.0, u - known))
                    if timing_slope:
                        reach = (delay - apart) / timing_slope
                    weight = _sinc(apart, delay, sine)
                    part = weight * weight * (value + reach * slope)
                    add_at_node(later, path, lag, node, part * turn)


@subroutine
def _reference_time(u: float, timing_slope: float) -> float:
    """The time between the outer nodes to predict from.

    The taps repeat, one lag later, whenever the offset has added a whole sample. So an earlier
    time that is as far between two samples as `u` serves better than the latest.
    """
    nearest = max(-NODE, min(NODE, u))
    if u <= NODE or not timing_slope:
        return nearest
    cycle = 1 / abs(timing_slope)
    alike = u - cycle * math.ceil((u - NODE) / cycle)
    return max(alike, -NODE) if -NODE - alike < alike + cycle - NODE else nearest
