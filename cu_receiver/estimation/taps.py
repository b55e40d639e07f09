"""Arithmetic on taps that are quadratics in time: Legendre series, (orders, paths, lags)."""

import cmath
import math

from cu_receiver.arrays import Array
from cu_receiver.jit import lean_kernel, subroutine

ORDERS = 3

# A quadratic is fixed by its values at three Gauss nodes, where changing it is plain arithmetic.
_NODE = math.sqrt(0.6)


@subroutine
def tap_power(taps: Array, path: int, lag: int) -> float:
    power = 0.0
    for order in range(ORDERS):
        tap = taps[order, path, lag]
        power += (tap.real**2 + tap.imag**2) / (2 * order + 1)
    return power


@lean_kernel
def measure(taps: Array, by_tap: Array, by_path: Array) -> tuple[float, float]:
    """Fills in the mean powers, and returns their total and their mean lag."""
    power = moment = 0.0
    for path in range(len(by_path)):
        by_path[path] = 0
        for lag in range(by_tap.shape[1]):
            by_tap[path, lag] = tap_power(taps, path, lag)
            by_path[path] += by_tap[path, lag]
            moment += lag * by_tap[path, lag]
        power += by_path[path]
    return power, moment / power if power else 0.0


@subroutine
def _value(taps: Array, path: int, lag: int, u: float) -> complex:
    mean, slope, curve = taps[0, path, lag], taps[1, path, lag], taps[2, path, lag]
    return complex(mean + u * slope + (1.5 * u * u - 0.5) * curve)


@subroutine
def _set_nodes(taps: Array, path: int, lag: int, nodes: tuple[complex, complex, complex]) -> None:
    early, middle, late = nodes
    taps[0, path, lag] = (5 * (early + late) + 8 * middle) * (1 / 18)
    taps[1, path, lag] = (late - early) * (0.5 / _NODE)
    taps[2, path, lag] = (early + late - 2 * middle) * (5 / 9)


@lean_kernel
def turn_taps(taps: Array, omega: Array, chirp: Array, half_samples: int) -> None:
    """Multiply each path's taps by exp(j (omega t + chirp t^2 / 2))."""
    t = half_samples * _NODE
    for path in range(len(omega)):
        ahead, bent = cmath.exp(1j * omega[path] * t), cmath.exp(0.5j * chirp[path] * t * t)
        for lag in range(taps.shape[2]):
            early = _value(taps, path, lag, -_NODE) * bent * ahead.conjugate()
            late = _value(taps, path, lag, _NODE) * bent * ahead
            _set_nodes(taps, path, lag, (early, _value(taps, path, lag, 0.0), late))


@subroutine
def _predict(
    taps: Array, path: int, lag: int, u: float, slide: float, whole: int, fresh: bool
) -> complex:
    """A tap at `u`, which may lie outside the window, with `slide` samples of delay to each u.

    At the band's edge a pulse aliases, so shifting the taps there as if they were band-limited
    misses the changes of sign that a slide brings. But a sliding tap's slope in time is the pulse's
    slope in delay, and values with slopes sample it twice over, which Hermite's formula uses.
    """
    reach = _NODE if slide else 1.0
    known = min(reach, max(-reach, u))
    shift = slide * (u - known) - whole
    if abs(shift) < 1e-6:
        return _value(taps, path, lag, known)
    predicted, sine = 0j, math.sin(math.pi * shift) / math.pi
    for other in range(taps.shape[2]):
        apart, value = lag - other - shift, _value(taps, path, other, known)
        sinc = (1 if (lag - other) & 1 else -1) * sine / apart if abs(apart) > 1e-6 else 1.0
        if fresh:
            slope = taps[1, path, other] + 3 * known * taps[2, path, other]
            value = (value - slope * (apart / slide)) * sinc
        predicted += value * sinc
    return predicted


@lean_kernel
def carry(
    taps: Array, phases: Array, lead: float, half: float, slide: float, whole: int, fresh: bool,
    out: Array,
) -> None:  # fmt: skip
    """`lead` and `half` place the new window, in the old one's u."""
    for path in range(len(phases)):
        turn = cmath.exp(1j * phases[path])
        for lag in range(taps.shape[2]):
            early = _predict(taps, path, lag, lead - half * _NODE, slide, whole, fresh)
            middle = _predict(taps, path, lag, lead, slide, whole, fresh)
            late = _predict(taps, path, lag, lead + half * _NODE, slide, whole, fresh)
            _set_nodes(out, path, lag, (early * turn, middle * turn, late * turn))
