"""A scene in which the UAV sends a file."""

import zlib
from dataclasses import replace

import numpy as np

from cu_receiver.link.convolutional import DEFAULT_CODE_RATE
from cu_receiver.link.transmitter import file_blocks
from cu_receiver.simulation.drawing import draw
from cu_receiver.simulation.scene import Scene
from cu_receiver.simulation.truth import Truth

_TAIL_SHARE = 0.01  # room for the last frame under a late start and a slow clock


def draw_with_file(
    scene: Scene,
    seed: int,
    name: str,
    data: bytes,
    *,
    key: bytes | None = None,
    code_rate: str = DEFAULT_CODE_RATE,
) -> Truth:
    """The UAV sends one burst from block 0 on. A scene too short for it is lengthened."""
    waveform = scene.waveform
    # Seeded, yet not the same for two files: a keyed receiver would take the second for a replay.
    burst_id = zlib.crc32(data, zlib.crc32(ascii((seed, name)).encode()))
    burst = file_blocks(name, data, waveform, key=key, code_rate=code_rate, burst_id=burst_id)
    bits = np.concatenate(list(burst))
    burst_s = len(bits) * waveform.block_samples / waveform.rate_hz
    end_s = burst_s * (1 + _TAIL_SHARE)
    for underrun in scene.uav_underruns:
        if underrun.start_s < end_s:
            end_s += underrun.seconds
    return draw(replace(scene, seconds=max(scene.seconds, end_s)), seed, uav_bits=bits)
