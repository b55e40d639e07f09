"""Jammers that do not copy the waveform. They are made oversampled, as they may leave its band."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from cu_receiver.simulation.resampling import OVERSAMPLING, unit_phasors
from cu_receiver.simulation.scene import Jammer, Scene
from cu_receiver.support.arrays import Array, Samples

# Each kind's usual bandwidth, as a share of the waveform's rate, and the range of its period.
_USUAL = {
    Jammer.SWEEP: (2.0, (1e-3, 5e-3)),
    Jammer.HOPPER: (1.0, (1e-3, 3e-3)),
    Jammer.FM: (0.32, (2e-4, 5e-4)),
    Jammer.FSK: (0.16, (2e-5, 1e-4)),
    Jammer.PULSED: (1.2, (1e-3, 5e-3)),
    Jammer.NARROWBAND: (0.064, None),
    Jammer.BARRAGE: (1.2, None),
}
_KNOTS_A_PERIOD = 2.0  # a cubic spline's slope has over 90% of its power below half its knot rate
_SPLINE_SLOPE_RMS = math.sqrt(2 / 3)  # of a cubic B-spline through white knots of unit power
_NOISE_FILTER_LOBES = 8  # either side; the filter's edges then take a quarter of its width
# Each page of random values has a generator of its own, so any can be had without the past.
_PAGE_VALUES = 1 << 12


@dataclass(frozen=True, kw_only=True)
class Jamming:
    """A signal of unit power while it is sent, centred on its carrier."""

    kind: Jammer
    rate_hz: float
    bandwidth_hz: float
    period_s: float | None
    duty: float
    seed: int

    @classmethod
    def drawn(cls, rng: np.random.Generator, scene: Scene) -> Self | None:
        """None if the scene's jammer is of a kind that is made at the waveform's own rate."""
        if scene.jammer not in _USUAL:
            return None
        share, periods_s = _USUAL[scene.jammer]
        seed = int(rng.integers(2**63))
        return cls(
            kind=scene.jammer,
            rate_hz=OVERSAMPLING * scene.waveform.rate_hz,
            bandwidth_hz=scene.jammer_bandwidth_hz or share * scene.waveform.rate_hz,
            period_s=periods_s and (scene.jammer_period_s or rng.uniform(*periods_s)),
            duty=scene.jammer_duty if scene.jammer == Jammer.PULSED else 1.0,
            seed=seed,
        )

    def samples(self, first: int, end: int) -> Samples:
        if self.period_s is None:
            return self._noise(first, end)
        start = np.random.default_rng(self.seed).random()
        periods = start + np.arange(first, end) / (self.rate_hz * self.period_s)
        if self.kind == Jammer.PULSED:
            return self._noise(first, end) * (periods % 1 < self.duty)
        # The bandwidth, in cycles a period.
        width = self.bandwidth_hz * self.period_s
        if self.kind == Jammer.SWEEP:
            return unit_phasors(width / 2 * (periods % 1) * (periods % 1 - 1))
        if self.kind == Jammer.FM:
            return unit_phasors(self._wandering_cycles(periods, width))
        return unit_phasors(self._keyed_cycles(periods, width))

    def _noise(self, first: int, end: int) -> Samples:
        from scipy.signal import oaconvolve

        share = self.bandwidth_hz / self.rate_hz
        reach = math.ceil(_NOISE_FILTER_LOBES / share)
        taps = np.sinc(share * np.arange(-reach, reach + 1)) * np.hanning(2 * reach + 1)
        white = self._values(first - reach, end + reach, lambda rng: gaussian(rng, _PAGE_VALUES))
        taps = (taps / np.linalg.norm(taps)).astype(np.float32)
        return np.asarray(oaconvolve(white, taps, "valid"), np.complex64)

    def _wandering_cycles(self, periods: Array, width: float) -> Array:
        """A cubic B-spline through random phases. Its frequency is Gaussian, `width` / 2 rms."""
        from scipy.interpolate import BSpline

        at = periods * _KNOTS_A_PERIOD
        first, end = math.floor(at[0]), math.floor(at[-1]) + 4
        phases = self._values(first, end, lambda rng: rng.standard_normal(_PAGE_VALUES))
        spline = BSpline(np.arange(first - 3, end + 1), phases, 3)
        return np.asarray(spline(at) * (width / 2 / _KNOTS_A_PERIOD / _SPLINE_SLOPE_RMS))

    def _keyed_cycles(self, periods: Array, width: float) -> Array:
        """A new frequency in each period, with no step of phase."""

        def phases(rng: np.random.Generator) -> Array:
            places = rng.uniform(-0.5, 0.5, _PAGE_VALUES)
            steps = width * (np.sign(places) / 2 if self.kind == Jammer.FSK else places)
            # A tiny offset makes the page a whole number of cycles, so that the next starts at 0.
            steps -= math.remainder(steps.sum(), 1) / _PAGE_VALUES
            return np.column_stack([steps.cumsum() - steps, steps])

        whole = np.floor(periods).astype(np.int64)
        starts, steps = self._values(int(whole[0]), int(whole[-1]) + 1, phases)[whole - whole[0]].T
        return np.asarray(starts + steps * (periods - whole))

    def _values(self, first: int, end: int, page: Callable[[np.random.Generator], Array]) -> Array:
        numbers = range(first // _PAGE_VALUES, end // _PAGE_VALUES + 1)
        pages = [page(np.random.default_rng([self.seed, 1, n % 2**32])) for n in numbers]
        return np.concatenate(pages)[first % _PAGE_VALUES :][: end - first]


def gaussian(rng: np.random.Generator, count: int) -> Samples:
    """Circular white noise of unit power."""
    return (rng.standard_normal(2 * count, np.float32) * math.sqrt(0.5)).view(np.complex64)
