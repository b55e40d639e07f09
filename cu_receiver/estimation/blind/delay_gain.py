"""Algorithm 3: each path's delay and gain, from the CCCMs at its cycle frequencies.

By eqs. (23) to (25), the CCCM of paths k and h is linear in the taps of either. So the least
squares of eq. (49) are solved for one path at a time, over its own CCCM and its cross CCCMs. Those
give a weak path far better than its own does, and they fix its sign, so no detector has to try.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np

from cu_receiver.estimation.blind.cccm import SlidingCccm, leakage
from cu_receiver.estimation.blind.doppler import Shifts
from cu_receiver.jit import lean_kernel
from cu_receiver.jit.stack import complexes
from cu_receiver.model.phasors import cis
from cu_receiver.support.arrays import Array
from cu_receiver.waveform import PULSES, Waveform

_REACH = 8  # taps on each side of a path: the longest known pulse
_LAGS = np.arange(-_REACH, _REACH + 1)
_DELAYS = np.linspace(-2, 2, 1025)  # about a path's first guess; the steps leave an error of -68 dB
_COARSE = 16  # of those steps: a first search, which is still fine against a pulse's width
_ROUNDS = 3  # the first places the weaker paths, and the others settle what the paths share
# What another pulse, or free taps, must explain beyond the expected pulse, in units of the noise.
# Each is about twice what chance gives, as the entries' errors are neither equal nor independent.
_OTHER_PULSE_COST = 10.0
_FREE_TAPS_COST = 6.0 * len(_LAGS)
_FREE_TAP_POWER = 0.01  # of the path's: how far a free tap is expected to lie from the pulse's
_MISFIT = 20.0  # a band's mean squared error over its median, which is 1.4 for noise alone
_GUESS_ERROR = 0.15  # of a band's power, as a first guess may be a quarter of a sample off
_ROOT_STARTS = (-1, 0, 1)  # lags; one is near either of two paths that are up to 3 samples apart
_ROOT_STEPS = 5  # enough to choose a start; the rounds that follow finish the fit
_ROOT_DAMPING = 0.05  # at a null of the response, an undamped step has no bound


@dataclass(eq=False)
class FittedPath:
    """y(t) = exp(j omega t) sum over l of taps[l] x(t - lags[l]), t from the window's start."""

    omega: float
    lags: Array
    taps: Array


def delays_and_gains(
    window: SlidingCccm, emitters: list[Shifts], near_omega: float, pulse: str | None
) -> list[list[FittedPath]]:
    """Each emitter's paths, up to one sign, within 3/4 cycle a block of `near_omega`."""
    if not emitters:
        return []
    fit = _DelayFit(window, emitters, pulse or next(iter(PULSES)))
    for number, shifts in enumerate(emitters):
        fit.start(number, shifts, near_omega)
    for _ in range(_ROUNDS):
        for number, paths in enumerate(fit.emitters):
            for k in reversed(range(len(paths))):
                fit.improve(number, k)
    return fit.emitters


class _DelayFit:
    """The measured CCCMs at every nu_k + nu_h, and the model's. Each band is a weighted vector."""

    def __init__(self, window: SlidingCccm, emitters: list[Shifts], pulse: str) -> None:
        self._waveform, self._pulse = window.waveform, pulse
        pairs = [
            (number, k, h)
            for number, shifts in enumerate(emitters)
            for k, h in combinations_with_replacement(range(len(shifts.nu)), 2)
        ]
        self._line = {pair: line for line, pair in enumerate(pairs)}
        alphas = np.array([emitters[e].nu[k] + emitters[e].nu[h] for e, k, h in pairs])
        bands = window.bands(alphas)
        bands[:, 1:] *= math.sqrt(2)  # these stand twice in the CCCMs
        self._measured = bands.reshape(len(pairs), -1)
        self._model = np.zeros_like(self._measured)
        self._leakage = leakage(alphas, alphas, window.blocks)
        self.emitters: list[list[FittedPath]] = []

    def start(self, number: int, shifts: Shifts, near_omega: float) -> None:
        """The strongest path from its own CCCM, with the alias and the pulse that fit best."""
        period, line = self._waveform.block_samples, self._line[number, 0, 0]
        delay, measured = shifts.delay_sums[0] / 2, self._measured[line]
        nearest = round(near_omega * period / math.pi - 2 * shifts.nu[0]) + np.array([0, -1, 1])
        omegas, lags = math.tau * (shifts.nu[0] + nearest / 2) / period, round(delay) + _LAGS
        trials = [
            _scaled(FittedPath(omega, lags, pulse.shape(lags - delay)), measured, self._waveform)
            for omega, pulse in product(omegas.tolist(), PULSES.values())
        ]
        first, self._model[line] = min(trials, key=lambda it: np.linalg.norm(measured - it[1]))
        misfit = np.square(np.abs(measured - self._model[line]))
        expected = _MISFIT * np.median(misfit) + _GUESS_ERROR * np.mean(np.square(np.abs(measured)))
        if misfit.mean() > expected:
            first, self._model[line] = _square_root(first, measured, self._waveform)
        others = [
            FittedPath(
                first.omega + math.tau * (nu - shifts.nu[0]) / period,
                round(delay + math.remainder(delay_sum - 2 * delay, 2 * period)) + _LAGS,
                np.zeros(len(_LAGS), complex),
            )
            for nu, delay_sum in zip(shifts.nu[1:], shifts.delay_sums[1:], strict=True)
        ]
        self.emitters.append([first, *others])

    def improve(self, number: int, k: int) -> None:
        """One Gauss-Newton step for one path."""
        paths, path = self.emitters[number], self.emitters[number][k]
        lines = [self._line[number, min(k, h), max(k, h)] for h in range(len(paths))]
        slopes = np.array([cross_slopes(path, other, self._waveform) for other in paths])
        residual = self._measured[lines] - self._leakage[lines] @ self._model
        leaked = np.tensordot(self._leakage[np.ix_(lines, lines)], slopes, 1)
        adjoint = slopes.conj()
        normal = (adjoint @ leaked.transpose(0, 2, 1)).sum(axis=0)
        matched = (adjoint @ residual[..., None]).sum(axis=0)[:, 0] + normal @ path.taps
        noise = float(np.mean(np.square(np.abs(residual))))
        path.taps = _best_taps(normal, matched, noise, self._pulse)
        self._model[lines] = path.taps @ slopes
        self._model[lines[k]] = _own_band(path, self._waveform)


def _own_band(path: FittedPath, waveform: Waveform) -> Array:
    return np.asarray(path.taps @ cross_slopes(path, path, waveform) / 2)


def _scaled(path: FittedPath, measured: Array, waveform: Waveform) -> tuple[FittedPath, Array]:
    """With the gain of eq. (50), and then its own band."""
    path = replace(path, taps=path.taps.astype(complex))
    shape = _own_band(path, waveform)
    squared_gain = np.vdot(shape, measured) / np.vdot(shape, shape)
    return replace(path, taps=path.taps * np.sqrt(squared_gain)), shape * squared_gain


def _square_root(path: FittedPath, measured: Array, waveform: Waveform) -> tuple[FittedPath, Array]:
    """Free taps whose own band is the measured one, by Newton's method from a few single taps.

    A parked emitter's paths share one line, which is highest between their delays.
    """
    trials = []
    for lag in _ROOT_STARTS:
        trial, band = _scaled(replace(path, taps=np.equal(_LAGS, lag)), measured, waveform)
        for _ in range(_ROOT_STEPS):
            slopes = cross_slopes(trial, trial, waveform)
            normal = slopes.conj() @ slopes.T
            normal += _ROOT_DAMPING * normal.diagonal().mean() * np.eye(len(normal))
            trial.taps += np.linalg.solve(normal, slopes.conj() @ (measured - band))
            band = _own_band(trial, waveform)
        trials.append((trial, band))
    return min(trials, key=lambda it: np.linalg.norm(measured - it[1]))


def _best_taps(normal: Array, matched: Array, noise: float, expected: str) -> Array:
    """The taps h that maximise 2 Re(h^H matched) - h^H normal h, less the cost of their kind."""
    choices = []
    for name in PULSES:
        shapes = _pulse_taps(name)
        near = _COARSE * _fit_shapes(shapes[::_COARSE], normal, matched)[0]
        _, explained, taps = _fit_shapes(
            shapes[max(0, near - _COARSE) : near + _COARSE], normal, matched
        )
        choices.append((explained - (name != expected) * _OTHER_PULSE_COST * noise, taps))
    taps = max(choices, key=lambda choice: choice[0])[1]
    left = matched - normal @ taps
    prior = noise / (_FREE_TAP_POWER * np.vdot(taps, taps).real)
    change = np.linalg.solve(normal + prior * np.eye(len(taps)), left)
    worthwhile = np.vdot(change, left).real > _FREE_TAPS_COST * noise
    return np.asarray(taps + change if worthwhile else taps)


def _fit_shapes(shapes: Array, normal: Array, matched: Array) -> tuple[int, float, Array]:
    """Steps 3 and 5: the row of `shapes` that explains the most, how much, and it with its gain."""
    match, energy = shapes @ matched, ((shapes @ normal.real) * shapes).sum(axis=1)
    explained = np.square(np.abs(match)) / energy
    best = int(explained.argmax())
    return best, explained[best], shapes[best] * match[best] / energy[best]


def cross_slopes(path: FittedPath, other: FittedPath, waveform: Waveform) -> Array:
    """The weighted band of two paths' cross CCCM, for a unit tap at each lag of the first.

    It is shaped (lags, P^2). A path's own CCCM is half of its cross CCCM with itself.
    """
    period = waveform.block_samples
    arrived = np.zeros((2 * period, 2 * period + path.lags[-1] - path.lags[0]), complex)
    slopes = np.empty((len(path.lags), period, period), complex)
    _write_slopes(
        _block_moments(waveform), path.omega, path.lags, other.omega, other.lags, other.taps,
        arrived, slopes,
    )  # fmt: skip
    return slopes.reshape(len(path.lags), -1)


@cache
def _pulse_taps(name: str) -> Array:
    return PULSES[name].shape(_LAGS - _DELAYS[:, None])


@cache
def _block_moments(waveform: Waveform) -> Array:
    """Omega Omega^T: the mean of x[a] x[b] within a block of real symbols."""
    body_time = np.arange(waveform.block_samples) - waveform.prefix
    carriers = np.exp(1j * math.tau * np.outer(body_time, waveform.used) / waveform.subcarriers)
    return np.asarray(carriers @ carriers.T / waveform.subcarriers)


@lean_kernel
def _write_slopes(
    moments: Array, omega: float, lags: Array, other_omega: float, other_lags: Array, taps: Array,
    arrived: Array, slopes: Array,
) -> None:  # fmt: skip
    period = len(moments)
    # arrived[P + t, s - first] is the mean of the other path's sample t times the sent sample s.
    first = -period - lags[-1]
    for tap in range(len(taps)):
        for t in range(-period, period if taps[tap] else -period):
            block, a = divmod(t - other_lags[tap], period)
            start, gain = block * period - first, taps[tap] * cis(other_omega * t)
            for s in range(max(0, start), min(start + period, arrived.shape[1])):
                arrived[period + t, s] += gain * moments[a, s - start]
    turn = complexes(2 * period)
    for t in range(-period, period):
        turn[period + t] = cis(omega * t)
    for index in range(len(lags)):
        sent = -lags[index] - first
        for d in range(period):
            weight = math.sqrt(2) if d else 1.0
            for p in range(period):
                late, early = period + p, period + p - d
                slopes[index, d, p] = weight * (
                    turn[late] * arrived[early, sent + p]
                    + turn[early] * arrived[late, sent + p - d]
                )
