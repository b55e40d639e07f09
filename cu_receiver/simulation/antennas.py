"""A second antenna, half a wavelength from the first. Bearings are measured from broadside."""

import math
from dataclasses import replace

import numpy as np

from cu_receiver.simulation.resampling import unit_phasor
from cu_receiver.simulation.scene import Ray, Scene
from cu_receiver.simulation.sender import Sender

# Between the sines of two drawn bearings. A null on one then costs the other at most 7 dB.
_LEAST_SINES_APART = 0.2


def with_bearings(rng: np.random.Generator, scene: Scene, senders: list[Sender]) -> list[Sender]:
    """The UAV and then the jammers, each with a bearing for every ray."""
    placed: list[Sender] = []
    for index, sender in enumerate(senders):
        sines = rng.spawn(1)[0].uniform(-1, 1, len(sender.rays + sender.scatter))
        if placed:
            # The antennas cannot tell sines 2 apart, so the far side of the UAV wraps round.
            opposite = math.sin(math.radians(placed[0].bearings_deg[0])) + 1
            sines[0] = math.remainder(opposite + sines[0] * (1 - _LEAST_SINES_APART), 2)
        bearings_deg = np.degrees(np.arcsin(sines)).tolist()
        given_deg = {0: scene.uav_bearing_deg, 1: scene.jammer_bearing_deg}.get(index)
        if given_deg is not None:
            bearings_deg[0] = given_deg
        turn = scene.jammer_turn_deg_per_s if placed else 0.0
        placed.append(replace(sender, bearings_deg=tuple(bearings_deg), turn_deg_per_s=turn))
    return placed


def at_second_antenna(sender: Sender) -> Sender:
    """The sender with the rays that reach the second antenna."""

    def steered(ray: Ray, bearing_deg: float) -> Ray:
        return replace(ray, gain=ray.gain * unit_phasor(math.sin(math.radians(bearing_deg)) / 2))

    direct, *others = map(steered, sender.rays + sender.scatter, sender.bearings_deg)
    # A bearing that turns changes the path difference steadily, which is a small Doppler.
    sines_per_s = math.radians(sender.turn_deg_per_s) * math.cos(
        math.radians(sender.bearings_deg[0])
    )
    direct = replace(direct, doppler_hz=direct.doppler_hz + sines_per_s / 2)
    echoes = len(sender.rays) - 1
    return replace(sender, rays=(direct, *others[:echoes]), scatter=tuple(others[echoes:]))
