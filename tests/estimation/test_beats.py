"""Paths whose Dopplers are too close for free taps, under a clock offset."""

import numpy as np
import pytest

from cu_receiver.estimation.tracking.beats import with_beat_resolved
from cu_receiver.simulation import Ray
from cu_receiver.waveform import PULSES
from tests.estimation.links import BLOCKS, HZ, LAGS, Link
from tests.model.equations import gaussian
from tests.receiver.reception import receive

PPM = 15.0


def close_rays(apart_hz, delay_samples):
    return [(1, 400, 1.3), (0.6j, 400 + apart_hz, delay_samples)]


def prediction_error(channel, rays, drift):
    """Of the power, half a window after the end of the one that was fitted, against eq. (2)."""
    t = 20 * BLOCKS
    true = sum(
        gain
        * PULSES["sinc"].shape(LAGS - delay - 1e-6 * PPM * t)
        * np.exp(1j * HZ * t * (doppler_hz + drift * t / 1.25e6))
        for gain, doppler_hz, delay in rays
    )
    sample = 10 * BLOCKS + t
    predicted = channel.paths.predicted(sample, 10 * BLOCKS).on_lags(LAGS).taps_at(sample)
    return np.sum(abs(predicted.sum(axis=0) - true) ** 2) / channel.power


@pytest.mark.parametrize("drift", [0.0, 80.0])
@pytest.mark.parametrize("delay_samples", [1.4, 3.1])
@pytest.mark.parametrize("apart_hz", [-12.0, 4.0, 8.0, 20.0])
def test_a_beat_is_predicted(apart_hz, delay_samples, drift):
    rays = close_rays(apart_hz, delay_samples)
    link = Link(rays, ppm=PPM, drift=drift)
    assert prediction_error(with_beat_resolved(link.fitted(), link.window), rays, drift) < 0.06


def test_three_close_paths_are_predicted():
    rays = [*close_rays(14.0, 3.1), (0.5, 388, 2.2)]
    link = Link(rays, ppm=PPM)
    assert prediction_error(with_beat_resolved(link.fitted(), link.window), rays, 0.0) < 0.06


def test_a_third_path_far_away_is_kept():
    rays = [*close_rays(8.0, 3.1), (0.5, -700, 2.2)]
    link = Link(rays, ppm=PPM)
    channel = with_beat_resolved(link.fitted(passes=8), link.window)
    assert sorted(channel.paths.omega / HZ) == pytest.approx([-700, 400, 408], abs=1)
    assert prediction_error(channel, rays, 0.0) < 0.06


def test_a_beat_is_not_taken_for_a_clock_offset():
    paths = Link(close_rays(5.0, 3.1), ppm=PPM).fitted().paths
    assert abs(paths.clock.mean - 1e-6 * PPM) < 3 * np.sqrt(paths.clock.variance)


def test_paths_that_are_far_apart_are_left_alone():
    link = Link(close_rays(-1100.0, 3.1), ppm=PPM)
    channel = link.fitted()
    assert with_beat_resolved(channel, link.window) is channel


def test_three_close_paths_with_no_clock_offset_stay_rigid():
    link = Link([*close_rays(12.0, 3.1), (0.5, 385, 2.2)])
    assert with_beat_resolved(link.fitted(passes=8), link.window).paths.rigid


def test_fast_scatter_is_left_alone():
    rng, time = np.random.default_rng(0), np.arange(20 * BLOCKS)
    scatter = gaussian(rng, 40) @ np.exp(1j * HZ * np.outer(rng.uniform(-300, 300, 40), time))
    link = Link([(1, 400, 1.3)], fading=1 + 0.05 * scatter)
    channel = link.fitted()
    assert channel.diffuse
    assert with_beat_resolved(channel, link.window) is channel


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("emitter", ["uav", "jammer"])
def test_the_polarity_holds_while_two_dopplers_cross(emitter, seed):
    rays = (
        Ray(gain=1.0, doppler_hz=400.0, delay_samples=0.3, drift_hz_per_s=70.0),
        Ray(gain=0.6j, doppler_hz=460.0, delay_samples=0.6, drift_hz_per_s=-50.0),
    )
    reception = receive("everything", seed, seconds=1.0, **{f"{emitter}_paths": rays})
    assert reception.ber() < 2e-3
