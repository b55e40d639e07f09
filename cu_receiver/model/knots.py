"""The times at which a window's taps are estimated, and the interpolation between them.

Estimating a channel costs in proportion to its knots. Scatter at 2.4 GHz is a hundred times
narrower than the block rate, so it needs far fewer than one for each block.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, unsigned, whole_lanes
from cu_receiver.support.arrays import Array, Floats

REACH = 4
"""How many knots on each side of a time its gain is interpolated from."""

# Lagrange's remainder for 8 knots is (35 / 32768) x^8, for a gain that turns x radians a knot.
_LOST_RAD = (32768 / 35) ** (1 / 8)
# The matched filter holds each tap still within a segment, which then loses under 1% of a gain
# that turns by 1.4 radians a knot.
_SEGMENTS_A_KNOT = 4


class Knots(NamedTuple):
    """One at the centre of each segment of a grid, or one for every few whole columns.

    The sparse kind go on past the grid's ends, so that the interpolation needs no case for them.
    """

    period: int
    segments: int
    """In each column."""
    width: int
    stride: int = 1
    """Segments for each knot: 1, or those of 1, 2, 4 or 8 columns."""

    @property
    def spacing_samples(self) -> float:
        return self.period * self.stride / self.segments

    @property
    def lead(self) -> int:
        """How many lie before the grid."""
        return REACH if self.stride > 1 else 0

    @property
    def size(self) -> int:
        return whole_lanes(self.width * self.segments // self.stride + 3 * self.lead)

    @property
    def finest(self) -> "Knots":
        return Knots(self.period, self.segments, self.width)

    @property
    def least_segments(self) -> int:
        """How many a block needs for taps that are no faster than these knots follow."""
        return min(self.segments, -(-_SEGMENTS_A_KNOT * self.segments // self.stride))

    def in_segments(self, segments: int) -> "Knots":
        """The same times, for blocks in at least `least_segments`."""
        if segments == self.segments:
            return self
        return Knots(self.period, segments, self.width, self.stride // self.segments * segments)

    def time(self, knot: Array | int) -> Any:
        """In samples from the grid's centre."""
        return (knot - self.lead + 0.5) * self.spacing_samples - self.width * self.period / 2 - 0.5

    def nearest(self, columns: Array | int) -> Any:
        """The knot for the middle of each column."""
        return self.lead + (columns * self.segments + self.segments // 2) // self.stride

    @property
    def columns(self) -> Array:
        """The column that each knot lies in, or else the nearest."""
        segments = (np.arange(self.size) - self.lead) * self.stride + self.stride // 2
        return np.clip(segments // self.segments, 0, self.width - 1)

    def means(self, by_column: Floats) -> Floats:
        """Values for the columns as values for the knots. Outside the grid they are 0."""
        if self.stride == 1:
            return by_column if self.segments == 1 else np.repeat(by_column, self.segments)
        means = np.zeros(self.size, np.float32)
        _means(by_column, self.stride // self.segments, means[REACH:])
        return means

    def sparsest_for(self, omega: Array, power: Array, negligible: float) -> "Knots":
        """For a Doppler spectrum about the carrier, of which less than this power may be lost."""
        columns = _sparsest_columns(omega, power, self.period / _LOST_RAD, float(negligible))
        return Knots(self.period, self.segments, self.width, columns * self.segments or 1)

    def on_finest(self, gains: Array) -> Array:
        """Gains on sparse knots, interpolated to the centre of each segment."""
        weights = lagrange_weights(self.segments, self.stride, (0.0,))[0]
        starts = np.arange(self.width // LANES) * (LANES * self.segments // self.stride)
        near = gains[:, starts[:, None] + np.arange(weights.shape[1])]
        return np.asarray(near @ weights.T.astype(np.complex64)).reshape(len(gains), -1)


@lean_kernel
def _means(values: Floats, group: int, means: Floats) -> None:
    for knot in range(len(values) // group):
        for at in range(knot * group, (knot + 1) * group):
            means[knot] += values[unsigned(at)] * np.float32(1 / group)


@lean_kernel
def _sparsest_columns(omega: Array, power: Array, scale: float, negligible: float) -> int:
    columns = LANES
    while columns:
        lost = 0.0
        for line in range(len(omega)):
            lost += power[line] * min(1.0, abs(omega[line]) * scale * columns) ** 16
        if lost < negligible:
            break
        columns //= 2
    return columns


@cache
def lagrange_weights(segments: int, stride: int, times: tuple[float, ...]) -> Array:
    """Shaped (times, segments of a tile, knots), with the times in segments from each one's centre.

    The first knot is REACH before the tile's own first.
    """
    places = (np.arange(LANES * segments) + 0.5 + np.array(times)[:, None]) / stride + REACH - 0.5
    knots = np.arange(LANES * segments // stride + 2 * REACH)
    apart = places[..., None] - knots
    near = (apart >= -REACH) & (apart < REACH)
    others = knots[:, None] != knots
    factors = apart[..., None, :] / np.where(others, knots[:, None] - knots, 1)
    return np.asarray(np.where(others & near[..., None, :], factors, 1).prod(axis=-1) * near)
