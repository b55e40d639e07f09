"""The plain versions of the paper's algorithms, against simulated scenes with known truth."""

import numpy as np
import pytest

from cu_receiver.reference import cccm, detection, doppler, estimation
from cu_receiver.reference.signal_model import Term, channel_matrix
from cu_receiver.simulation import Scene, simulate
from cu_receiver.waveform import PULSES

BLOCK_RATE_HZ = 625e3 / 20


def true_rays(truth):
    return [
        [Term(p.gain, p.doppler_hz / BLOCK_RATE_HZ, p.delay_samples) for p in emitter.paths]
        for emitter in truth.channel(0).emitters
    ]


def test_the_objective_on_a_grid_is_the_objective():
    blocks = np.random.default_rng(0).standard_normal((37, 12)).view(complex)
    direct = [cccm.objective(blocks, index / 300) for index in range(300)]
    np.testing.assert_allclose(cccm.objective_on_grid(blocks, 300), direct, rtol=1e-9)


@pytest.mark.parametrize(("uav_paths", "jammer_paths"), [(1, 1), (2, 1), (1, 2), (2, 2), (3, 1)])
def test_algorithm_2_sorts_exact_cycle_frequencies_in_any_order(uav_paths, jammer_paths):
    rng = np.random.default_rng(uav_paths + 10 * jammer_paths)
    nu = rng.uniform(-0.1, 0.1, uav_paths + jammer_paths)
    alphas = rng.permutation(doppler.sum_matrix(uav_paths, jammer_paths) @ nu)
    uav, jammer = doppler.doppler_shifts(alphas, uav_paths, nu[0])
    np.testing.assert_allclose(np.sort(uav), np.sort(nu[:uav_paths]))
    np.testing.assert_allclose(np.sort(jammer), np.sort(nu[uav_paths:]))


def test_algorithms_2_and_3_find_every_path_with_its_sign():
    made = simulate(Scene(seconds=0.25, rayleigh=False), 10)
    truth = made.truth
    known = estimation.Known(
        waveform=truth.scene.waveform, pulse=PULSES["triangle"], uav_paths=2, jammer_paths=2,
        los_nu=truth.hint_hz / BLOCK_RATE_HZ, max_delay=3, noise_power=truth.noise_power,
    )  # fmt: skip
    for found, true in zip(estimation.estimate(made.samples, known), true_rays(truth), strict=True):
        ours, theirs = (np.array(sorted(rays, key=lambda ray: ray.nu)).T for rays in (found, true))
        assert min(abs(ours[0] - sign * theirs[0]).max() for sign in (1, -1)) < 0.2
        assert abs(ours[1] - theirs[1]).max() * BLOCK_RATE_HZ < 0.5
        assert abs(ours[2] - theirs[2]).max() < 0.2


def test_algorithm_1_makes_fewer_errors_than_its_first_step_alone():
    made = simulate(Scene(seconds=0.0032, snr_db=18.0), 3)
    truth, waveform, pulse = made.truth, made.truth.scene.waveform, PULSES["triangle"]
    cancelled, linear = [], []
    for n, block in enumerate(made.samples.reshape(-1, 20)[:60]):
        channel = np.hstack([channel_matrix(rays, n, pulse, waveform) for rays in true_rays(truth)])
        cancelled.append(detection.detect(block[4:], channel, truth.noise_power).symbols)
        both = detection.augmented(block[4:]), detection.augmented(channel)
        linear.append(detection.pre_detect(*both, truth.noise_power)[0])
    errors = [np.mean((np.array(it)[:, :16] < 0) != truth.bits[:60]) for it in (cancelled, linear)]
    assert errors[0] < 0.01 < errors[1] < 0.1
