"""The conjugate cyclic correlation matrices (CCCMs) of a sliding window, the paper's eq. (38).

The matrices R[-1], R[0] and R[1] repeat each product of two samples twice, and samples that lie a
block apart share no symbol. So one *band* holds all that they say:

    band[d, p] = mean over blocks n of  y[n P + p] y[n P + p - d] exp(-j 2 pi alpha n),  0 <= d < P

which is R[0][p, p - d] where d <= p, and R[1][p, P + p - d] elsewhere. The window is a queue of
hops, each with its own share of the sums, so that sliding on costs one hop's products.
"""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import whole_lanes
from cu_receiver.model.phasors import phasors
from cu_receiver.support.arrays import Array, Floats, Samples
from cu_receiver.waveform import Waveform

# A hop's share is used again while the cycle frequency has moved by less than this many cycles
# over the hop. It is then too small by 2 parts in 10^4 at most.
_REUSE_CYCLES = 0.01
# Within this range of a block's power, float32 holds a window's sums of products.
_POWER_RANGE = (1e-22, 1e22)
_COINCIDENT_RADIANS = 1e-5  # over the window; any nearer, and rounding would rule their ratio
_MIN_DELAY_SPREAD = 4  # samples; a pulse spreads a path this far, even with no prefix


@dataclass(eq=False)
class _Piece:
    planar: Floats
    """Shaped (2, P, 1 + blocks): the block before the hop, then its own."""
    heard_blocks: int
    antidiagonals: Samples
    autocorrelation: Samples
    shares: list[tuple[float, Array]] = field(default_factory=list)
    """Cycle frequencies with their bands, summed with n counted from the hop's middle."""

    @property
    def blocks(self) -> int:
        return int(self.planar.shape[2]) - 1

    def share(self, alpha: float) -> tuple[float, Array]:
        for known in self.shares:
            if abs(math.remainder(known[0] - alpha, 1)) * self.blocks < _REUSE_CYCLES:
                return known
        period = self.planar.shape[1]
        turn = cycle_turns(alpha, -(self.blocks // 2), self.blocks)
        turns = np.array([turn.real, turn.imag])
        band = np.empty((period, period), np.complex64)
        _sum_band(self.planar, turns, np.empty_like(turns), band)
        return alpha, band


class SlidingCccm:
    """Block 0 is always the oldest one in the window."""

    def __init__(self, waveform: Waveform, window_blocks: int) -> None:
        self.waveform, self._window_blocks = waveform, window_blocks
        self._hops = deque[_Piece]()
        self._last_block = np.zeros((1, waveform.block_samples), np.complex64)

    @property
    def blocks(self) -> int:
        return sum(hop.blocks for hop in self._hops)

    @property
    def heard_blocks(self) -> int:
        """Those that hold samples, and no NaN or infinity."""
        return sum(hop.heard_blocks for hop in self._hops)

    def push(self, samples: Samples) -> None:
        """Add a hop of whole blocks, and drop the hops that the window no longer needs."""
        period, size = self.waveform.block_samples, self.waveform.subcarriers
        blocks = np.concatenate([self._last_block, samples.reshape(-1, period)])
        with np.errstate(all="ignore"):
            power = np.square(blocks.view(np.float32)).mean(axis=1)
        heard = (power > _POWER_RANGE[0]) & (power < _POWER_RANGE[1])
        blocks[~heard] = 0
        planar = np.array([blocks.real.T, blocks.imag.T], order="C")
        count, spread = len(blocks) - 1, max(self.waveform.prefix, _MIN_DELAY_SPREAD)
        antidiagonals = np.empty((2 * period, count), np.complex64)
        autocorrelation = np.empty((spread + 1, count), np.complex64)
        sums = np.zeros((2, count), np.float32)
        _sum_antidiagonals(planar, size, sums, antidiagonals)
        _sum_diagonals(planar, sums, autocorrelation)
        self._hops.append(_Piece(planar, int(heard[1:].sum()), antidiagonals, autocorrelation))
        self._last_block = blocks[-1:].copy()
        while self.blocks - self._hops[0].blocks >= self._window_blocks:
            self._hops.popleft()

    def bands(self, alphas: Array) -> Array:
        """The CCCMs at these cycle frequencies, in cycles a block, shaped (alphas, P, P)."""
        period, start = self.waveform.block_samples, 0
        total = np.zeros((len(alphas), period, period), complex)
        for hop in self._hops:
            hop.shares = [hop.share(alpha) for alpha in alphas.tolist()]
            turns = np.exp(-1j * math.tau * alphas * (start + hop.blocks // 2))
            total += turns[:, None, None] * [band for _, band in hop.shares]
            start += hop.blocks
        return total / max(1, self.heard_blocks)

    def antidiagonals(self, length: int) -> Samples:
        """For each block, the mean of y[a] y[b] over a + b = row - M and |a - b| < M - 1.

        Its FFT across the blocks gives the CCCMs' antidiagonals at every cycle frequency. Two paths
        whose delays add up to `row`, modulo 2 P, show in that row by their blocks' bodies, and M
        rows earlier by their prefixes. It is shaped (2 P, length), with zeros after the window.
        """
        rows = [hop.antidiagonals for hop in self._hops]
        padding = np.zeros((len(rows[0]), length - self.blocks), np.complex64)
        return np.concatenate([*rows, padding], axis=1)

    def autocorrelation(self) -> Samples:
        """For each block, the mean of y[a] conj(y[a - row]), as far as the delays can spread."""
        return np.concatenate([hop.autocorrelation for hop in self._hops], axis=1)


def cycle_turns(alpha: float, first: int, count: int) -> Samples:
    """exp(-j 2 pi alpha n) for `count` blocks from n = `first` on."""
    return phasors(-math.tau * alpha * first, -math.tau * alpha, whole_lanes(count))[:count]


def leakage(at: Array, lines: Array, blocks: int) -> Array:
    """What a window of so many blocks shows of unit lines, shaped (at, lines).

    It is a geometric sum. Outer products spare it a sine for each entry.
    """

    def one_less_turn(count: int) -> Array:
        radians = math.tau * count
        return np.asarray(1 - np.outer(np.exp(-1j * radians * at), np.exp(1j * radians * lines)))

    below = blocks * one_less_turn(1)
    apart = np.abs(below) > _COINCIDENT_RADIANS
    return np.asarray(np.divide(one_less_turn(blocks), below, np.ones_like(below), where=apart))


# In each kernel the innermost loop runs across the blocks, over planar rows, so that it vectorises.


@lean_kernel
def _sum_band(planar: Floats, turns: Floats, turned: Floats, band: Samples) -> None:
    period, count = len(band), turns.shape[1]
    for p in range(period):
        real, imag = planar[0, p, 1:], planar[1, p, 1:]
        for n in range(count):
            turned[0, n] = real[n] * turns[0, n] - imag[n] * turns[1, n]
            turned[1, n] = real[n] * turns[1, n] + imag[n] * turns[0, n]
        for d in range(period):
            column, row = divmod(period + p - d, period)
            real, imag = planar[0, row, column:], planar[1, row, column:]
            sum_real = sum_imag = np.float32(0)
            for n in range(count):
                sum_real += turned[0, n] * real[n] - turned[1, n] * imag[n]
                sum_imag += turned[0, n] * imag[n] + turned[1, n] * real[n]
            band[d, p] = complex(sum_real, sum_imag)


@subroutine
def _add_products(planar: Floats, a: int, b: int, weight: float, sign: int, sums: Floats) -> None:
    """Add weight y[a] y[b] for every block, with y[b] conjugated if `sign` is -1."""
    period, scale, flip = planar.shape[1], np.float32(weight), np.float32(sign)
    a_column, a_row = divmod(period + a, period)
    b_column, b_row = divmod(period + b, period)
    a_real, a_imag = planar[0, a_row, a_column:], planar[1, a_row, a_column:]
    b_real, b_imag = planar[0, b_row, b_column:], planar[1, b_row, b_column:]
    for n in range(sums.shape[1]):
        sums[0, n] += scale * (a_real[n] * b_real[n] - flip * a_imag[n] * b_imag[n])
        sums[1, n] += scale * (a_imag[n] * b_real[n] + flip * a_real[n] * b_imag[n])


@subroutine
def _move(sums: Floats, out: Samples) -> None:
    for n in range(len(out)):
        out[n] = complex(sums[0, n], sums[1, n])
        sums[0, n] = sums[1, n] = 0


@lean_kernel
def _sum_antidiagonals(planar: Floats, size: int, sums: Floats, out: Samples) -> None:
    for row in range(len(out)):
        for apart in range(row & 1, size - 1, 2):
            a, weight = (row - size + apart) // 2, (2 if apart else 1) / (size - 1)
            _add_products(planar, a, a - apart, weight, 1, sums)
        _move(sums, out[row])


@lean_kernel
def _sum_diagonals(planar: Floats, sums: Floats, out: Samples) -> None:
    period = planar.shape[1]
    for row in range(len(out)):
        for a in range(period):
            _add_products(planar, a, a - row, 1 / period, -1, sums)
        _move(sums, out[row])
