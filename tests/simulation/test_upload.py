"""The uploading phase: parked sensors send in turn, and the UAV that flies past them receives."""

from dataclasses import replace

import numpy as np

from cu_receiver import Receiver, Settings
from cu_receiver.simulation import SCENES, simulate
from tests.link.bench import KEY, content, delivered, frames_of

TURN_S, PAUSE_S = 0.6, 0.1
READINGS = {f"sensor-{number}.csv": content(4000, number) for number in range(3)}


def test_the_uav_collects_a_file_from_each_sensor_under_one_jammer(tmp_path):
    scene = replace(SCENES["upload"], seconds=len(READINGS) * TURN_S)
    air = simulate(replace(scene, uav_on=()), 0).samples
    sensor = replace(scene, seconds=TURN_S, uav_on=((PAUSE_S, TURN_S),), jammer="none", snr_db=150)
    for number, turn in enumerate(np.split(air, len(READINGS))):
        name = f"sensor-{number}.csv"
        # The sensors' clocks need not agree: each burst here seems older than the one before.
        frames = frames_of(READINGS[name], name, key=KEY, burst_id=9 - number)
        turn += simulate(sensor, 1 + number, uav_bits=np.concatenate(frames)).samples
    with Receiver(Settings(framed=True, files_dir=tmp_path, key=KEY)) as receiver:
        receiver.push(air)
        receiver.finish()
    assert delivered(tmp_path) == READINGS
