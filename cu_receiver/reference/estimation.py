"""Algorithms 2 and 3 in turn, told what the paper takes as known."""

from dataclasses import dataclass

from cu_receiver.reference.delay_gain import ray_of, with_signs
from cu_receiver.reference.doppler import cycle_frequencies, doppler_shifts, sum_matrix
from cu_receiver.reference.signal_model import Term
from cu_receiver.support.arrays import Samples
from cu_receiver.waveform import Pulse, Waveform


@dataclass(frozen=True, kw_only=True)
class Known:
    """The block timing is known too: no path arrives before sample 0 (assumption A4)."""

    waveform: Waveform
    pulse: Pulse
    uav_paths: int
    jammer_paths: int
    """It gives L_a by eq. (30), which the paper leaves to a count of J's peaks."""
    los_nu: float
    max_delay: float
    noise_power: float


def estimate(samples: Samples, known: Known) -> list[list[Term]]:
    """The UAV's paths, then the jammer's."""
    waveform, period = known.waveform, known.waveform.block_samples
    blocks = samples[: len(samples) // period * period].reshape(-1, period)
    alphas = cycle_frequencies(blocks, len(sum_matrix(known.uav_paths, known.jammer_paths)))
    emitters = [
        [ray_of(blocks, nu, known.max_delay, known.pulse, waveform) for nu in shifts.tolist()]
        for shifts in doppler_shifts(alphas, known.uav_paths, known.los_nu)
        if len(shifts)
    ]
    return with_signs(emitters, blocks, known.noise_power, known.pulse, waveform)
