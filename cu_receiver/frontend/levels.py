"""What must be measured before the shift and the filter hide it: the radio's DC, and clipping."""

from collections import deque

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import unsigned
from cu_receiver.jit.stack import floats, integers
from cu_receiver.support.arrays import Array, Samples

_SLICES = 32  # of a frame; the scatter of their means tells how far to trust the whole mean
_FRAMES_KEPT = 40
_FRAMES_APART = 4  # between two estimates, since one more frame hardly moves their mean
_OUTLIER_MEDIANS = 4.0  # Gaussian scatter passes this many times its median once in 65,000
_SIGNIFICANCE = 12.0  # a mean of pure scatter passes it once in exp(12) frames
_CLIPPING_SAMPLES = 1 << 14
_CHANCE_EXTREMES = 4  # samples that may share an extreme value with no clipping
_MIN_LEVELS = 8  # with fewer, the input is silence or a converter's last bits


class DcMeter:
    """The mean of the last two seconds or so, leaving out dead samples and glitches."""

    def __init__(self) -> None:
        self._means: deque[Array] = deque(maxlen=_FRAMES_KEPT)
        self._dc, self._frames = 0j, 0

    def update(self, frame: Samples) -> complex:
        """The DC so far. Zero unless it stands out: taking away chance would add a tone."""
        slices = frame[: len(frame) // _SLICES * _SLICES].reshape(_SLICES, -1)
        with np.errstate(invalid="ignore", over="ignore"):
            sums = slices.sum(axis=1)
        alive = sums[np.isfinite(sums) & (sums != 0)]
        if len(alive) >= _SLICES // 2:
            self._means.append(alive.astype(complex) / slices.shape[1])
            self._frames += 1
            if self._frames < _FRAMES_KEPT or self._frames % _FRAMES_APART == 0:
                self._dc = _significant_mean(np.concatenate(self._means))
        return self._dc


def _significant_mean(means: Array) -> complex:
    distance = np.abs(means - complex(_median(means.real), _median(means.imag)))
    kept = means[distance <= _OUTLIER_MEDIANS * _median(distance)]
    mean = complex(kept.sum() / len(kept))
    scatter = kept - mean
    variance = np.vdot(scatter, scatter).real / len(kept)
    return mean if abs(mean) ** 2 > _SIGNIFICANCE * variance / len(kept) else 0j


def _median(values: Array) -> float:
    """numpy's own takes several times as long on so few."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def clipped_fraction(frame: Samples) -> float:
    """The share of samples whose I or Q piles up on its extreme value, from an even spread."""
    step = len(frame) // _CLIPPING_SAMPLES | 1
    if not _has_repeated_extreme(np.ascontiguousarray(frame, np.complex64), step):
        return 0.0
    spread = frame[::step]
    finite = spread[np.isfinite(spread)]
    alive = finite[finite != 0]
    clipped = np.zeros(len(alive), bool)
    for part, whole in ((alive.real.copy(), finite.real), (alive.imag.copy(), finite.imag)):
        for side, extreme in ((1, part == part.min()), (-1, part == part.max())):
            if np.count_nonzero(extreme) > _CHANCE_EXTREMES and _piles_up(side * whole):
                clipped |= extreme
    return float(np.count_nonzero(clipped) / len(spread))


@lean_kernel
def _has_repeated_extreme(frame: Samples, step: int) -> bool:
    """Of I or Q, in every step-th sample that is finite and not zero. Clipping needs one."""
    extremes, counts = floats(4), integers(4)
    for side in range(4):
        extremes[side] = -np.inf
    for at in range(0, len(frame), step):
        i, q = frame[unsigned(at)].real, frame[unsigned(at)].imag
        if (i >= extremes[0]) | (-i >= extremes[1]) | (q >= extremes[2]) | (-q >= extremes[3]):
            for side in range(4 if 0 < abs(i) + abs(q) < np.inf else 0):
                value = (i, -i, q, -q)[side]
                if value > extremes[side]:
                    counts[side] = 0
                extremes[side] = max(extremes[side], value)
                counts[side] += value == extremes[side]
    return bool(max(counts[0], counts[1], counts[2], counts[3]) > _CHANCE_EXTREMES)


def _piles_up(values: Array) -> bool:
    """Whether the lowest value is commoner than the next. Coarsely quantised noise thins out."""
    _, counts = np.unique(values, return_counts=True)
    return len(counts) >= _MIN_LEVELS and bool(counts[0] > counts[1])
