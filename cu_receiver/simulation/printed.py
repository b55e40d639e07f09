"""The paper's Algorithms 2 and 3 as printed, told what the paper takes as known of a scene."""

import cmath
import math

from cu_receiver.channel import Channel, Emitter, Path, Role
from cu_receiver.reference.estimation import Known, estimate
from cu_receiver.simulation.render import Simulation
from cu_receiver.simulation.scene import DELAY_SPREAD_PREFIXES
from cu_receiver.waveform import PULSES


def printed_channel(made: Simulation) -> Channel:
    """At the middle sample, which is where the paper's window has its block 0."""
    scene, waveform = made.truth.scene, made.truth.scene.waveform
    block_rate_hz, sample = waveform.rate_hz / waveform.block_samples, len(made.samples) // 2
    uav_paths, jammer_paths = (len(sender.rays) for sender in made.truth.senders.values())
    known = Known(
        waveform=waveform,
        pulse=PULSES[scene.pulse],
        uav_paths=uav_paths,
        jammer_paths=jammer_paths,
        los_nu=made.truth.hint_hz / block_rate_hz,
        max_delay=DELAY_SPREAD_PREFIXES * waveform.prefix,
        noise_power=made.truth.noise_power,
    )
    emitters = list[Emitter]()
    for role, rays in zip((Role.UAV, Role.JAMMER), estimate(made.samples, known), strict=True):
        paths = tuple(
            Path(
                doppler_hz=nu * block_rate_hz,
                delay_samples=delay,
                gain=gain * cmath.exp(1j * math.tau * nu * sample / waveform.block_samples),
            )
            for gain, nu, delay in sorted(rays, key=lambda ray: -abs(ray.gain))
        )
        power = sum(abs(path.gain) ** 2 for path in paths)
        emitters.append(Emitter(id=len(emitters), role=role, paths=paths, power=power))
    return Channel(sample=sample, emitters=tuple(emitters), noise_power=known.noise_power)
