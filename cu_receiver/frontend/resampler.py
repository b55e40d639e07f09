"""A frequency shift and a polyphase resampler for any ratio, with no state and no delay."""

import cmath
import math
from fractions import Fraction

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, load, pair
from cu_receiver.jit.linear import complex_total
from cu_receiver.jit.stack import floats
from cu_receiver.support.arrays import Array, Floats, Samples

# Band edges, in units of the output's rate. The link reaches 0.5, so the filter is still open
# there. What it lets through beyond 0.5 folds back as part of the link's own pulse.
_PASS_EDGE = 0.45
_STOP_EDGE = 0.62
_STOPBAND_DB = 63.0
_TIMING_STEPS = 4096  # for each output sample: rounding to these is noise below -72 dB
_ROW_STEP = 2 * LANES  # rows of taps are padded to this, for two sums at once
_TILE = 1024  # the shift is a short table of phasors, turned once for each tile
_DEAD_RUN = 16  # a quiet 8-bit radio gives single zeros, but not this many in a row


class Resampler:
    """Turns windows of the source into output samples. `ratio` is source rate over output rate."""

    def __init__(self, ratio: Fraction) -> None:
        self._ratio = ratio
        self._taps, self._taps_before = _design(ratio)
        self.margin = self._taps.shape[1] + _DEAD_RUN
        """A window must reach this many source samples past its first and last outputs."""
        self._planes = np.empty((2, 0), np.float32)

    def convert(
        self, window: Samples, first_sample: int, outputs: range, turns: Fraction, dc: complex
    ) -> Samples:
        """Output k is the source less `dc`, times exp(-j 2 pi turns n), at n = k * ratio.

        `window[0]` is the source's sample `first_sample`. NaN in it stands for no sample.
        """
        if self._planes.shape[1] < len(window):
            self._planes = np.empty((2, len(window)), np.float32)
        # Exact fractions bring the clock into the window, and floats are exact enough within it.
        phasor = cmath.exp(-2j * math.pi * float(turns * first_sample % 1))
        position = float(outputs.start * self._ratio - first_sample)
        _shift(window.view(np.float32), complex(dc), phasor, float(turns), *self._planes)
        result = np.empty(len(outputs), np.complex64)
        step = float(self._ratio)
        _filter(window, self._planes, self._taps, self._taps_before, position, step, result)
        return result


def impulse_response(t: Array, ratio: float) -> Array:
    """The low-pass filter, a Kaiser-windowed sinc, at times `t` in output samples."""
    cutoff, reach = _shape(ratio)
    beta = 0.1102 * (_STOPBAND_DB - 8.7)
    window = np.i0(beta * np.sqrt(np.maximum(0.0, 1 - (t / reach) ** 2))) / np.i0(beta)
    return np.where(np.abs(t) < reach, 2 * cutoff * np.sinc(2 * cutoff * t) * window, 0.0)


def _shape(ratio: float) -> tuple[float, float]:
    """The cutoff and the half-length, from Kaiser's rule."""
    # Near a ratio of 1 the source's own image of the link comes closer than the stop edge.
    stop_edge = min(_STOP_EDGE, ratio - _PASS_EDGE)
    length = (_STOPBAND_DB - 7.95) / (14.36 * (stop_edge - _PASS_EDGE))
    return (_PASS_EDGE + stop_edge) / 2, length / 2


def _design(ratio: Fraction) -> tuple[Floats, int]:
    """A row of taps for each fractional delay from 0 to 1, and how many lie before the centre."""
    if ratio == 1:
        return np.eye(1, _ROW_STEP, dtype=np.float32).repeat(2, axis=0), 0
    before = math.floor(_shape(float(ratio))[1] * ratio)
    count = -(-(2 * before + 2) // _ROW_STEP) * _ROW_STEP
    phases = min(ratio.denominator, math.ceil(_TIMING_STEPS / ratio))
    t = np.arange(count) - before - np.arange(phases + 1)[:, None] / phases
    taps = impulse_response(t / float(ratio), float(ratio)) / float(ratio)
    return taps.astype(np.float32), before


@lean_kernel
def _shift(
    parts: Floats, dc: complex, phasor: complex, turns: float, real: Floats, imag: Floats
) -> None:
    """Shift interleaved I and Q into two planes, so that the filter's sums are plain vectors."""
    cosines, sines = floats(_TILE), floats(_TILE)
    for n in range(_TILE):
        cosines[n] = math.cos(2 * math.pi * turns * n)
        sines[n] = -math.sin(2 * math.pi * turns * n)
    dc_i, dc_q, zero = np.float32(dc.real), np.float32(dc.imag), np.float32(0)
    for start in range(0, len(parts) // 2, _TILE):
        turned = phasor * cmath.exp(-2j * math.pi * turns * start)
        tile_i, tile_q = np.float32(turned.real), np.float32(turned.imag)
        tile = parts[2 * start : 2 * (start + _TILE)]
        out_i, out_q = real[start:], imag[start:]
        for n in range(len(tile) // 2):
            i, q = tile[2 * n] - dc_i, tile[2 * n + 1] - dc_q
            finite = (abs(i) < np.inf) & (abs(q) < np.inf)
            cosine = tile_i * cosines[n] - tile_q * sines[n]
            sine = tile_i * sines[n] + tile_q * cosines[n]
            out_i[n] = i * cosine - q * sine if finite else zero
            out_q[n] = i * sine + q * cosine if finite else zero


@lean_kernel
def _filter(
    window: Samples, planes: Floats, taps: Floats, taps_before: int, position: float, step: float,
    result: Samples,
) -> None:  # fmt: skip
    """Filter at each output's time. Where the source is dead, the output is exactly zero."""
    phases = len(taps) - 1
    for k in range(len(result)):
        time = position + k * step
        centre = int(time)
        before = after = 0
        while after < _DEAD_RUN and window[centre + after] == 0:
            after += 1
        while after and before < _DEAD_RUN and window[centre - 1 - before] == 0:
            before += 1
        if before + after >= _DEAD_RUN or not cmath.isfinite(window[centre]):
            result[k] = 0
            continue
        row, first = int((time - centre) * phases + 0.5), centre - taps_before
        even = odd = pair(0, 0)
        for n in range(0, taps.shape[1], _ROW_STEP):
            even += load(taps, (row, n)) * load(planes, (first + n,))
            odd += load(taps, (row, n + LANES)) * load(planes, (first + n + LANES,))
        result[k] = complex_total(even + odd)
