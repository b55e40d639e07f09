"""Whatever the scene, hopeless ones too, the receiver gives every block and only finite numbers."""

import math
from dataclasses import astuple
from itertools import pairwise

import numpy as np
import pytest

from cu_receiver import Detector, Receiver, Waveform
from cu_receiver.simulation import Dropout, DropoutKind, Jammer, Scene, simulate
from tests.receiver.reception import Reception, feed


def random_scene(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    size, seconds = pick(8, 8, 16, 16, 32, 64), rng.uniform(0.002, 0.25)
    unused = tuple(rng.choice(size, pick(0, 0, 2, size // 2), replace=False).tolist())
    early, late = np.sort(rng.uniform(0, seconds, 2)).tolist()
    return Scene(
        seconds=seconds,
        waveform=Waveform(subcarriers=size, prefix=int(rng.integers(size // 2 + 1)), unused=unused),
        snr_db=pick(0.0, 10.0, 30.0, 140.0),
        sjr_db=rng.uniform(-50, 20),
        pulse=pick("triangle", "sinc"),
        uav_paths=pick(1, 2, 6),
        uav_on=pick(None, None, ((early, late),)),
        uav_clock_ppm=pick(0.0, 50.0, -400.0),
        jammer=pick(*Jammer),
        jammer_speed_m_s=pick(0.0, 20.0, 300.0),
        jammer_on=pick(None, ((late, seconds),)),
        jammer_own_timing=pick(True, False),
        cold_start=True,
        clip_db=pick(None, None, -10.0),
        dc_db=pick(None, 10.0),
        level=pick(1e-9, 1.0, 1e6),
        dropouts=pick((), (Dropout(pick(*DropoutKind), early, (late - early) / 2),)),
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", [*range(24), 10053])
def test_a_random_scene(seed):
    scene = random_scene(np.random.default_rng(seed))
    simulation = simulate(scene, seed)
    settings = simulation.truth.settings(detector=list(Detector)[seed % 4])
    reception = Reception(feed(Receiver(settings), simulation.pieces))

    blocks = reception.reports[-1].end_sample / scene.waveform.block_samples
    assert sum(len(run.soft) for run in reception.runs) == pytest.approx(blocks, abs=2, rel=1e-3)
    assert all(a.first_block + len(a.soft) == b.first_block for a, b in pairwise(reception.runs))
    assert all(
        np.isfinite(run.soft).all() and np.isfinite(run.sdnr_db).all() for run in reception.runs
    )
    figures = [value for report in reception.reports for value in astuple(report.quality)]
    assert all(math.isfinite(value) for value in figures if isinstance(value, float))
