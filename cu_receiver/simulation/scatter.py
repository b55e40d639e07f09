"""Rician scatter: many weak rays from all around, as a sum of sinusoids with Jakes's spectrum."""

import math

import numpy as np

from cu_receiver.jit import kernel
from cu_receiver.simulation.resampling import OVERSAMPLING, unit_phasor, unit_phasors
from cu_receiver.simulation.scene import DELAY_SPREAD_PREFIXES, Ray
from cu_receiver.support.arrays import Array, Floats

SCATTERED_RAYS = 40  # their sum's fourth moment is within 1.3% of a Rayleigh fade's
_SEGMENT_SAMPLES = 256  # short enough that a segment's input and output stay in the L1 cache


def draw_scatter(
    rng: np.random.Generator,
    paths: tuple[Ray, ...],
    rice_db: float,
    greatest_doppler_hz: float,
    prefix: int,
) -> tuple[Ray, ...]:
    """Rays of equal power, together `rice_db` below the first of `paths`, and with its drift.

    They follow the earliest path by whole oversampled samples.
    """
    size = abs(paths[0].gain) * math.pow(10, -rice_db / 20) / math.sqrt(SCATTERED_RAYS)
    earliest = min(path.delay_samples for path in paths)
    taps = max(1, round(DELAY_SPREAD_PREFIXES * prefix * OVERSAMPLING))
    # One ray in each sector gives every draw the U-shaped spectrum, and not only their average.
    return tuple(
        Ray(
            gain=size * unit_phasor(phase),
            doppler_hz=greatest_doppler_hz * math.cos(math.pi * (sector + angle) / SCATTERED_RAYS),
            delay_samples=earliest + math.floor(lag * taps) / OVERSAMPLING,
            drift_hz_per_s=paths[0].drift_hz_per_s,
        )
        for sector, (phase, angle, lag) in enumerate(rng.random((SCATTERED_RAYS, 3)).tolist())
    )


def sum_scatter(
    rails: Floats, scatter: tuple[Ray, ...], carrier: Ray, first_s: float, rate_hz: float
) -> Floats:
    """The oversampled signal that gives all of `scatter` when it is sent along `carrier` alone.

    `rails` has a sample each 1 / `rate_hz`, and its first arrives by `carrier` at `first_s`. The
    result lines up with it, and lacks the echoes of whatever came before it.
    """
    gains = np.array([ray.gain for ray in scatter])
    dopplers_hz = np.array([ray.doppler_hz for ray in scatter]) - carrier.doppler_hz
    delays = np.array([ray.delay_samples for ray in scatter]) - carrier.delay_samples
    lags = np.round(delays * OVERSAMPLING).astype(np.int64)
    count, longest = rails.shape[1], int(lags.max())
    segments = math.ceil(count / _SEGMENT_SAMPLES)
    starts_s = first_s + np.arange(segments) * _SEGMENT_SAMPLES / rate_hz
    at_starts = gains * unit_phasors(np.outer(starts_s, dopplers_hz))
    within = unit_phasors(np.outer(dopplers_hz, np.arange(_SEGMENT_SAMPLES) / rate_hz))
    padded = np.pad(rails, ((0, 0), (longest, segments * _SEGMENT_SAMPLES - count)))
    total = np.zeros((2, segments * _SEGMENT_SAMPLES), np.float32)
    turns = np.stack([within.real, within.imag])
    _add_echoes(total, padded, longest - lags, at_starts.astype(np.complex64), turns)
    return total


@kernel
def _add_echoes(
    total: Floats, rails: Floats, offsets: Array, at_starts: Array, turns: Floats
) -> None:
    """A ray's gain is its value at the segment's start times its turn since, so nothing recurs.

    The inner loop vectorises because it runs over slices, from 0.
    """
    for segment in range(at_starts.shape[0]):
        first = segment * _SEGMENT_SAMPLES
        sum_real, sum_imag = total[0, first:], total[1, first:]
        for ray in range(len(offsets)):
            start, source = at_starts[segment, ray], first + offsets[ray]
            in_phase, quadrature = rails[0, source:], rails[1, source:]
            cosines, sines = turns[0, ray], turns[1, ray]
            for index in range(len(cosines)):
                real = start.real * cosines[index] - start.imag * sines[index]
                imag = start.real * sines[index] + start.imag * cosines[index]
                sent_real, sent_imag = in_phase[index], quadrature[index]
                sum_real[index] += real * sent_real - imag * sent_imag
                sum_imag[index] += real * sent_imag + imag * sent_real
