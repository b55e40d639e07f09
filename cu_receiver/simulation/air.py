"""The paper's eq. (2) without its noise: what reaches the antenna, sampled at the source's rate."""

import cmath
import math
from functools import cache

import numpy as np

from cu_receiver.arrays import Array, Floats, Samples
from cu_receiver.jit import kernel
from cu_receiver.simulation.scene import Scene
from cu_receiver.simulation.sender import Sender, phase_cycles, visibility
from cu_receiver.waveform import PULSES

# Straight lines between this many points a sample follow any of our pulses to within -120 dB.
_PULSE_PHASES = 1024


def add_sender(received: Samples, first_sample: int, sender: Sender, scene: Scene) -> None:
    """Add one emitter's paths to `received`, which starts at the source's `first_sample`."""
    table = _pulse_table(scene.pulse)
    reach, period = PULSES[scene.pulse].reach_samples, scene.waveform.block_samples
    step = sender.clock * scene.waveform.rate_hz / scene.rate_hz
    seconds = np.arange(first_sample, first_sample + len(received)) / scene.rate_hz
    starts = [first_sample * step - ray.delay_samples for ray in sender.rays]
    first_block = math.floor((min(starts) - reach) / period)
    end_block = math.floor((max(starts) + len(received) * step + reach) / period) + 1
    sent = sender.samples(first_block, end_block)
    rails = np.stack([sent.real, sent.imag])
    for ray, start in zip(sender.rays, starts, strict=True):
        frequency_hz = scene.offset_hz + ray.doppler_hz + ray.drift_hz_per_s * seconds[0]
        chirp = ray.drift_hz_per_s / scene.rate_hz**2
        _add_ray(
            received,
            rails,
            table,
            start - first_block * period - (reach - 1),
            step,
            visibility(ray, seconds),
            ray.gain * _phasor(phase_cycles(ray, seconds[0]) + scene.offset_hz * seconds[0]),
            _phasor(frequency_hz / scene.rate_hz + chirp / 2),
            _phasor(chirp),
        )


def _phasor(cycles: float) -> complex:
    return cmath.rect(1.0, math.tau * (cycles % 1))


@cache
def _pulse_table(name: str) -> Floats:
    """Row i weighs the samples around an instant that is i / _PULSE_PHASES past a whole one."""
    pulse = PULSES[name]
    fractions = np.arange(_PULSE_PHASES + 1)[:, None] / _PULSE_PHASES
    taps = np.arange(1 - pulse.reach_samples, pulse.reach_samples + 1)
    return pulse.shape(fractions - taps).astype(np.float32)


@kernel
def _add_ray(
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
            real += weight * rails[0, np.uint64(whole + tap)]
            imag += weight * rails[1, np.uint64(whole + tap)]
        received[index] += phasor * complex(real * envelope[index], imag * envelope[index])
        phasor *= turn
        turn *= chirp
