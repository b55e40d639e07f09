"""A sampled signal between its samples, as a pulse shapes it."""

import cmath
import math
from functools import cache

import numpy as np

from cu_receiver.jit import kernel
from cu_receiver.jit.lanes import unsigned
from cu_receiver.support.arrays import Array, Floats, Samples
from cu_receiver.waveform import PULSES

OVERSAMPLING = 4  # holds an amplifier's third-order products, and folds no fifth-order one in band
# Straight lines between this many points a sample follow any of our pulses to within -120 dB.
_PULSE_PHASES = 1024


def oversample(samples: Samples, pulse: str) -> Samples:
    """At `OVERSAMPLING` times the rate, less the pulse's reach at each end."""
    count = (len(samples) - 2 * PULSES[pulse].reach_samples) * OVERSAMPLING
    fine, still = np.zeros(count, np.complex64), 1 + 0j
    table, envelope = pulse_table(pulse), np.ones(count)
    add_ray(fine, as_rails(samples), table, 1.0, 1 / OVERSAMPLING, envelope, still, still, still)
    return fine


def as_rails(samples: Samples) -> Floats:
    """I and Q as two rows, which the kernels can read in vectors."""
    return np.stack([samples.real, samples.imag])


def unit_phasor(cycles: float) -> complex:
    return cmath.rect(1.0, math.tau * (cycles % 1))


def unit_phasors(cycles: Array) -> Samples:
    radians = (math.tau * (cycles - np.rint(cycles))).astype(np.float32)
    return np.asarray(np.cos(radians) + 1j * np.sin(radians))


@cache
def pulse_table(name: str) -> Floats:
    """Row i weighs the samples around an instant that is i / _PULSE_PHASES past a whole one."""
    pulse = PULSES[name]
    fractions = np.arange(_PULSE_PHASES + 1)[:, None] / _PULSE_PHASES
    taps = np.arange(1 - pulse.reach_samples, pulse.reach_samples + 1)
    return pulse.shape(fractions - taps).astype(np.float32)


@kernel
def add_ray(
    received: Samples,
    rails: Floats,
    table: Floats,
    start: float,
    step: float,
    envelope: Array,
    phasor: complex,
    turn: complex,
    chirp: complex,
) -> None:
    """Resample the sent I and Q `rails` through the pulse, and turn them by a drifting Doppler."""
    for index in range(len(received)):
        position = (start + index * step) * _PULSE_PHASES
        whole, phase = divmod(int(position), _PULSE_PHASES)
        between = np.float32(position - int(position))
        real = imag = np.float32(0)
        for tap in range(table.shape[1]):
            weight = table[phase, tap] + between * (table[phase + 1, tap] - table[phase, tap])
            # An unsigned index spares the check for a negative one, so the loop vectorises.
            real += weight * rails[0, unsigned(whole + tap)]
            imag += weight * rails[1, unsigned(whole + tap)]
        received[index] += phasor * complex(real * envelope[index], imag * envelope[index])
        phasor *= turn
        turn *= chirp
