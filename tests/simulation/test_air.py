"""The simulated air against eq. (2) written out in plain numpy, and the draws against the paper."""

from dataclasses import replace

import numpy as np
import pytest

from cu_receiver.simulation import SCENES, ExtraJammer, Jammer, Ray, Scene, draw, simulate
from cu_receiver.waveform import PULSES, Waveform

QUIET = Scene(seconds=0.06, snr_db=150.0)


def power(samples):
    return np.mean(np.abs(samples) ** 2)


def equation_2(truth, indices):
    scene, lead_blocks = truth.scene, 8
    t = indices / scene.rate_hz
    total = np.zeros(len(t), complex)
    for _, sender in truth.emitters:
        sent = sender.waveform.modulate(sender.bits(-lead_blocks, truth.blocks + lead_blocks))
        for ray in sender.rays + sender.scatter:
            at = t * scene.waveform.rate_hz * (1 + sender.clock_ppm / 1e6) - ray.delay_samples
            at += lead_blocks * scene.waveform.block_samples
            near = np.round(at).astype(int)[:, None] + np.arange(-10, 11)
            echo = np.sum(sent[near] * PULSES[scene.pulse].shape(at[:, None] - near), axis=1)
            cycles = (ray.doppler_hz + scene.offset_hz) * t + ray.drift_hz_per_s * t**2 / 2
            total += ray.gain * np.exp(2j * np.pi * cycles) * echo
    return total


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"pulse": "sinc", "cold_start": True, "jammer_own_timing": True, "uav_paths": 6},
        {"uav_clock_ppm": 500, "jammer_clock_ppm": -300, "drift_hz_per_s": 5e3},
        {"pulse": "sinc", "source_rate_hz": 2.4e6, "offset_hz": -7e5, "carrier_error_hz": 1e5},
        {"waveform": Waveform(subcarriers=64, prefix=9, rate_hz=1e6, unused=(0, 5, -1))},
        {"waveform": Waveform(subcarriers=8, prefix=0), "level": 32768},
        {"waveform": Waveform(unused=(0,), modulation="16qam"), "jammer_modulation": "4pam"},
        {"extra_jammers": (ExtraJammer(sjr_db=-10, carrier_hz=3e3), ExtraJammer(sjr_db=5))},
    ],
)
def test_samples_follow_equation_2(changes):
    made = simulate(replace(QUIET, **changes), 3)
    indices = np.arange(0, len(made.samples), 7)
    expected = equation_2(made.truth, indices)
    assert np.abs(made.samples[indices] - expected).max() < 1e-5 * np.sqrt(power(expected))


@pytest.mark.parametrize(
    "changes",
    [
        {"uav_clock_ppm": 500, "drift_hz_per_s": 5e3, "cold_start": True},
        {"pulse": "sinc", "source_rate_hz": 2.4e6, "offset_hz": -7e5, "jammer_crystal_ppm": 5},
        {"pulse": "sinc", "waveform": Waveform(subcarriers=64, prefix=32)},
    ],
)
def test_scatter_is_the_sum_of_its_rays(changes):
    made = simulate(replace(QUIET, uav_rice_db=0, jammer_rice_db=-6, **changes), 3)
    indices = np.r_[0:40, 40:37_000:97, 32_740:32_800]  # closely where two tiles meet
    expected = equation_2(made.truth, indices)
    # Scatter is interpolated twice, and the second time costs up to -60 dB.
    assert np.abs(made.samples[indices] - expected).max() < 1e-3 * np.sqrt(power(expected))


def test_a_plain_fft_reads_the_true_bits_and_the_given_ones():
    scene = replace(QUIET, jammer="none", uav_paths=(Ray(gain=1, doppler_hz=0, delay_samples=0),))
    given = np.random.default_rng(0).integers(0, 2, (300, 16))
    made = simulate(scene, 1, uav_bits=given)
    read = np.fft.fft(made.samples.reshape(-1, 20)[:, 4:]).real < 0
    assert np.array_equal(read, made.truth.bits)
    assert np.array_equal(read[:300], given)
    assert read[300:].mean() == pytest.approx(0.5, abs=0.02)


def test_the_jammer_can_send_given_bits():
    given = np.ones((10, 16), np.uint8)
    truth = draw(QUIET, 1, jammer_bits=given)
    assert np.array_equal(truth.jammer.bits(-2, 12)[2:12], given)
    assert not truth.bits[:10].all()


def test_the_true_channel_rebuilds_the_samples_late_in_a_scene():
    scene = replace(
        QUIET, seconds=0.5, jammer="none", uav_clock_ppm=2, drift_hz_per_s=100, gain_step_db=6
    )
    made, sample = simulate(scene, 2), 300_010
    sent = scene.waveform.modulate(made.truth.bits)
    rebuilt = 0
    for path in made.truth.channel(sample).emitters[0].paths:
        delay = (path.delay_samples + 10) % 20 - 10
        rebuilt += path.gain * np.interp(sample - delay, np.arange(len(sent)), sent)
    assert made.samples[sample] == pytest.approx(rebuilt, abs=1e-4)


def test_draws_have_the_papers_statistics():
    truths = [draw(SCENES["paper-fast-3"], seed) for seed in range(1000)]
    for role, mean_power, spread_hz in (("uav", 1, 900), ("jammer", 2, 1800)):
        rays = [ray for truth in truths for ray in truth.senders[role].rays]
        delays = np.array([ray.delay_samples for ray in rays])
        assert power([ray.gain for ray in rays]) == pytest.approx(mean_power, rel=0.08)
        assert power([ray.doppler_hz for ray in rays]) == pytest.approx(spread_hz**2 / 2, rel=0.06)
        assert 0 <= delays.min() < delays.max() <= 3
        assert delays.mean() == pytest.approx(2 - 3 / np.expm1(1.5), abs=0.06)


@pytest.mark.parametrize("kind", [Jammer.OFDM, Jammer.TONE, Jammer.NOISE])
def test_each_jammer_has_the_stated_power_while_it_is_on(kind):
    ray = Ray(gain=1, doppler_hz=50, delay_samples=0)
    scene = replace(
        QUIET, uav_on=(), jammer=kind, jammer_paths=(ray,), sjr_db=-10, jammer_on=((0.02, 0.04),)
    )
    before, during, after = simulate(scene, 4).samples.reshape(3, -1)[:, 40:-40]
    assert power(during) == pytest.approx(10, rel=0.05)
    assert power(before) + power(after) < 1e-12


def test_a_tone_is_where_the_truth_says():
    made = simulate(replace(QUIET, jammer="tone", jammer_paths=1, sjr_db=-20), 5)
    hertz = np.fft.fftfreq(len(made.samples), 1 / 625e3)
    peak_hz = hertz[np.abs(np.fft.fft(made.samples)).argmax()]
    assert made.truth.channel(0).tones_hz == pytest.approx([peak_hz], abs=17)
    assert abs(peak_hz) > 2e3


def test_bursts_keep_to_their_lengths_and_to_the_jammers_hours():
    turns = np.diff(np.ravel(draw(SCENES["bursts"], 1).jammer.on))
    assert 0.1 <= turns.min() < turns.max() <= 0.4
    edges = np.ravel(draw(replace(SCENES["bursts"], jammer_on=((1, 3),)), 1).jammer.on)
    assert 1 <= edges.min() < edges.max() <= 3


def test_a_path_fades_in_and_out():
    ray = Ray(gain=2, doppler_hz=0, delay_samples=0, visible=((0.05, 0.3),))
    scene = replace(QUIET, seconds=0.35, uav_on=(), jammer="tone", jammer_paths=(ray,), sjr_db=0)
    at = (np.array([0.04, 0.1, 0.17, 0.275, 0.31]) * 625e3).astype(int)
    assert np.abs(simulate(scene, 0).samples[at]) == pytest.approx([0, 1, 2, 0.5, 0], abs=1e-3)
    truth = draw(SCENES["fading"], 0)
    counts = {len(truth.channel(n).emitters[0].paths) for n in range(0, 2_500_000, 50_000)}
    assert counts == {1, 2, 3}


def test_one_field_leaves_the_rest_of_the_draw_alone():
    plain = draw(SCENES["cold-start"], 7)
    other = draw(replace(plain.scene, jammer="tone", uav_paths=4, jammer_bursts=True), 7)
    assert other.uav.rays[:2] == plain.uav.rays
    assert np.array_equal(other.bits, plain.bits)
    assert 0 < abs(plain.hint_hz - plain.los_doppler_hz) <= 10
