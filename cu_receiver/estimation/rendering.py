"""From tracks to what the kernels take: each tap's gain in each column of a window."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.grid import MARGIN
from cu_receiver.detection.response import EMITTERS, Response, places
from cu_receiver.estimation.track import Track
from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel
from cu_receiver.lanes import LANES, aligned_empty, load, store


@dataclass(frozen=True, eq=False)
class Sweep:
    """A track's time and phases at the middle of each of its blocks."""

    track: Track
    middle_samples: float
    """Where that is, from the start of a block's column."""
    u: Floats
    phasors: Floats
    """Planar, shaped (2, paths, width)."""

    @staticmethod
    def of(track: Track, window: Window) -> "Sweep":
        middle = track.first_lag + (track.lags + window.period - 2) / 2
        start = middle - MARGIN * window.period - window.half_samples
        u = np.empty(window.width, np.float32)
        phasors = aligned_empty(2, len(track.omega), window.width)
        state = np.empty((2, LANES), complex)
        _sweep(
            track.omega, track.chirp, start, window.period, window.half_samples, state, u, phasors
        )
        return Sweep(track, middle, u, phasors)

    def turn(self, origin: int, span: int) -> Array:
        """Each path's rotation from a block's middle to each of `span` rows."""
        offsets = np.arange(span) + (origin - self.middle_samples)
        return np.exp(1j * self.track.omega[:, None] * offsets).astype(np.complex64)


def render(tracks: Sequence[Track], sweeps: Sequence[Sweep], window: Window) -> Response:
    occupied = [np.divmod(np.flatnonzero(track.tap_power), track.lags) for track in tracks]
    lags = [track.first_lag + lag for track, (_, lag) in zip(tracks, occupied, strict=True)]
    rows = np.concatenate([*lags, np.empty(0, int)])
    origin, last = (int(rows.min()), int(rows.max())) if len(rows) else (0, 0)
    span = last - origin + window.period
    taps = aligned_empty(2, len(rows), window.width)
    first_tap, first_path, turns = [0], [0], [np.empty((0, span), np.complex64)]
    for track, sweep, (path, lag) in zip(tracks, sweeps, occupied, strict=True):
        first = first_tap[-1]
        write_gains(track.taps, path, lag, sweep.u, sweep.phasors, taps, first)
        counts = np.bincount(path, minlength=len(track.omega))
        first_tap += (first + counts[counts > 0].cumsum()).tolist()
        first_path.append(len(first_tap) - 1)
        turns.append(sweep.turn(origin, span)[counts > 0])
    first_path += first_path[-1:] * (EMITTERS - len(tracks))
    apart_omega = tracks[-1].main_omega - tracks[0].main_omega if tracks else 0.0
    return Response(
        taps,
        rows - origin,
        np.array(first_tap),
        np.array(first_path),
        np.concatenate(turns),
        origin,
        places(origin, span, window.period),
        round(apart_omega * window.ofdm.size / math.tau),
    )


@lean_kernel
def _sweep(
    omega: Array, chirp: Array, start: float, period: int, half: int, state: Array,
    u: Floats, phasors: Floats,
) -> None:  # fmt: skip
    for column in range(len(u)):
        u[column] = (start + column * period) / half
    for path in range(len(omega)):
        # A chirp by recurrence: the step from one tile to the next itself turns steadily.
        stride = LANES * period
        for lane in range(LANES):
            t = start + lane * period
            first = cmath.exp(1j * t * (omega[path] + chirp[path] * t / 2))
            onward = cmath.exp(1j * stride * (omega[path] + chirp[path] * (t + stride / 2)))
            state[0, lane], state[1, lane] = first, onward
        bend = cmath.exp(1j * chirp[path] * stride * stride)
        for column in range(0, len(u), LANES):
            real, imag = phasors[0, path, column:], phasors[1, path, column:]
            for lane in range(LANES):
                real[lane], imag[lane] = state[0, lane].real, state[0, lane].imag
                state[0, lane] *= state[1, lane]
                state[1, lane] *= bend


@lean_kernel
def write_gains(
    taps: Array, paths: Array, lags: Array, u: Floats, phasors: Floats, gains: Floats, first: int
) -> None:
    """The listed taps in every column, into the rows of `gains` from `first` on."""
    for index in range(len(paths)):
        path, lag = paths[index], lags[index]
        mean, slope, curve = taps[0, path, lag], taps[1, path, lag], taps[2, path, lag]
        for column in range(0, len(u), LANES):
            at = load(u, (column,))
            value = (mean - 0.5 * curve) + at * (slope + at * (1.5 * curve))
            store(gains, (first + index, column), value * load(phasors, (path, column)))
