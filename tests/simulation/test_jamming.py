"""Jammers that do not copy the waveform, the repeater, and a second antenna."""

import json
from dataclasses import replace

import numpy as np
import pytest

from cu_receiver.simulation import SCENES, Jammer, Ray, Scene, load_truth, render, simulate, stream
from cu_receiver.simulation.overrides import named_scene
from cu_receiver.simulation.saving import save

RATE_HZ = 2.5e6
DIRECT = (Ray(gain=1.0, doppler_hz=0.0, delay_samples=0.0),)
JAMMER_ALONE = Scene(
    seconds=0.05,
    snr_db=150.0,
    sjr_db=0.0,
    pulse="sinc",
    uav_on=(),
    uav_paths=DIRECT,
    jammer_paths=DIRECT,
    jammer_carrier_hz=0.0,
    source_rate_hz=RATE_HZ,
)
KINDS = ("sweep", "hopper", "fm", "fsk", "pulsed", "narrowband", "barrage", "repeater")


def heard(**changes):
    return simulate(replace(JAMMER_ALONE, **changes), 1).samples


def power(samples):
    return np.mean(np.abs(samples) ** 2, axis=0)


def frequencies_hz(kind, period_s):
    samples = heard(jammer=kind, jammer_bandwidth_hz=400e3, jammer_period_s=period_s)
    assert np.percentile(np.abs(samples), [1, 99]) == pytest.approx(1, abs=0.02)
    return np.angle(samples[1:] * samples[:-1].conj()) / (2 * np.pi) * RATE_HZ


def test_a_sweep_crosses_its_bandwidth_once_a_period():
    hertz = frequencies_hz("sweep", 1e-3)
    assert np.percentile(hertz, [5, 50, 95]) == pytest.approx([-180e3, 0, 180e3], abs=2e3)
    assert hertz[2500:] == pytest.approx(hertz[:-2500], abs=500)


def test_a_hopper_dwells_for_a_period_anywhere_in_its_bandwidth():
    hertz = frequencies_hz("hopper", 2e-4)
    assert np.percentile(hertz, [5, 95]) == pytest.approx([-180e3, 180e3], abs=20e3)
    assert np.mean(np.abs(hertz[250:] - hertz[:-250]) < 100) == pytest.approx(0.5, abs=0.03)


def test_fsk_keeps_its_phase_between_two_frequencies():
    hertz = frequencies_hz("fsk", 1.13e-5)  # past the first page of symbols
    assert np.median(np.abs(hertz)) == pytest.approx(200e3, rel=0.01)
    assert np.mean(hertz > 0) == pytest.approx(0.5, abs=0.03)
    assert np.abs(hertz).max() < 260e3


def test_fm_deviates_by_half_its_bandwidth_and_no_faster_than_its_period():
    hertz = frequencies_hz("fm", 1e-4)
    spectrum = np.abs(np.fft.rfft(hertz)) ** 2
    assert hertz.std() == pytest.approx(200e3, rel=0.1)
    assert spectrum[:250].sum() < spectrum.sum() / 2 < 0.9 * spectrum.sum() < spectrum[:500].sum()


@pytest.mark.parametrize(("kind", "width_hz"), [("narrowband", 40e3), ("barrage", 750e3)])
def test_noise_has_its_power_within_its_bandwidth(kind, width_hz):
    samples = heard(jammer=kind, jammer_carrier_hz=100e3)
    spectrum = np.abs(np.fft.fft(samples)) ** 2 / len(samples) ** 2
    apart_hz = np.abs(np.fft.fftfreq(len(samples), 1 / RATE_HZ) - 100e3)
    inside = [spectrum[apart_hz < share * width_hz].sum() for share in (0.25, 0.6, 99)]
    assert inside == pytest.approx([0.5, 1, 1], rel=0.1)


def test_pulses_have_the_stated_power_for_their_duty():
    samples = heard(jammer="pulsed", jammer_duty=0.3, jammer_period_s=1e-3)
    on = np.abs(samples) > 0.01
    assert on.mean() == pytest.approx(0.3, abs=0.01)
    assert power(samples[on]) == pytest.approx(1, rel=0.05)


def test_the_radios_filter_stops_a_sweep_that_is_outside_its_band():
    assert power(heard(jammer="sweep", source_rate_hz=None)) == pytest.approx(0.49, abs=0.03)


def test_a_repeater_sends_what_the_uav_sent_louder_and_later():
    link = {"uav_on": ((0.01, 0.03),), "source_rate_hz": None}
    alone = heard(jammer="none", **link)
    both = heard(jammer="repeater", jammer_delay_s=1007 / 625e3, sjr_db=-20.0, **link)
    assert power(alone) > 0.3
    assert (both - alone)[1007:] == pytest.approx(10 * alone[:-1007], abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_the_same_in_any_tiles_with_faults_and_an_ofdm_jammer(kind, monkeypatch):
    faults = ["jammer_backoff_db=3", "jammer_leak_db=-20", "jammer_rice_db=6", "jammer_on=0.002:1"]
    changes = ["seconds=0.006", "snr_db=150", "antennas=2", f"jammer={kind}", *faults]
    scene = named_scene("sweep-and-ofdm", changes)
    monkeypatch.setattr(render, "_TILE_SAMPLES", 4000)
    made = simulate(scene, 3)
    assert [sender.signal for _, sender in made.truth.emitters] == ["ofdm", kind, "ofdm"]
    monkeypatch.setattr(render, "_TILE_SAMPLES", 1333)
    pieces = np.concatenate(list(stream(made.truth)))
    assert np.abs(pieces - made.samples).max() < 1e-4 * np.abs(made.samples).max()


def test_the_first_antenna_hears_what_one_would_and_the_second_has_its_own_noise():
    scene = replace(SCENES["empty"], seconds=0.05)
    assert abs(np.corrcoef(simulate(replace(scene, antennas=2), 1).samples.T)[0, 1]) < 0.02
    one, two = (simulate(replace(SCENES["flight"], seconds=0.01, antennas=n), 1) for n in (1, 2))
    assert np.array_equal(two.samples[:, 0], one.samples)


def test_the_second_antenna_has_the_phase_of_the_bearing_and_its_own_gain():
    samples = heard(
        jammer=Jammer.TONE,
        antennas=2,
        jammer_bearing_deg=30.0,
        jammer_turn_deg_per_s=20.0,
        second_gain_db=-20.0,
        second_phase_deg=10.0,
    )
    bearings = np.radians(30 + 20 * np.arange(len(samples)) / RATE_HZ)
    expected = 0.1 * np.exp(1j * (np.pi * np.sin(bearings) + np.radians(10)))
    assert np.abs(samples[:, 1] / samples[:, 0] - expected).max() < 1e-4


@pytest.mark.parametrize("dead", [0, 1])
def test_a_dead_antenna_holds_noise_alone(dead):
    powers = power(heard(jammer="tone", antennas=2, dead_antenna=dead, snr_db=30.0))
    assert powers[[dead, 1 - dead]] == pytest.approx([4e-3, 1], rel=0.02)


def test_two_antennas_are_saved_as_two_channels_with_their_truth(tmp_path):
    made = simulate(replace(SCENES["barrage-walking"], seconds=0.002), 2)
    save(made.truth, tmp_path / "a")
    assert json.loads((tmp_path / "a.sigmf-meta").read_text())["global"]["core:num_channels"] == 2
    saved = np.fromfile(tmp_path / "a.sigmf-data", np.complex64).reshape(-1, 2)
    assert np.array_equal(saved, made.samples)
    assert np.array_equal(np.concatenate(list(stream(load_truth(tmp_path / "a")))), saved)
