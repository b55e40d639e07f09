"""Scatter, real transmitters, other constellations and jumps, and honesty where they win."""

from dataclasses import replace

import numpy as np
import pytest

from cu_receiver import Modulation, Receiver, Role, Settings, Waveform
from cu_receiver.estimation.allowance import Allowance
from cu_receiver.simulation import SCENES, Jammer, Ray, Scene, simulate
from tests.receiver.reception import Reception, feed, receive


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("scatter-alone", 1e-3), ("scatter", 5e-3), ("scatter-2.4", 5e-3), ("hard-driven", 1e-2),
        ("cheap-jammer", 5e-3), ("faint", 6e-2), ("bench", 1e-3), ("flight", 1e-2),
        ("qpsk-jammer", 5e-3), ("4pam-jammer", 5e-3), ("16qam-jammer", 1e-2), ("two-jammers", 1e-2),
    ],
)  # fmt: skip
def test_an_outdoor_scene_decodes_and_is_described(name, limit):
    reception = receive(name, 1, seconds=0.3)
    assert reception.ber() < limit
    found = reception.at(0.2).channel
    true = reception.truth.channel(found.sample)
    for got, real in zip(
        *(sorted(c.emitters, key=lambda e: e.power) for c in (found, true)), strict=True
    ):
        assert (got.role, got.modulation) == (real.role, real.modulation)
        assert got.scattered_share == pytest.approx(real.scattered_share, abs=0.12)
        assert got.doppler_spread_hz == pytest.approx(real.doppler_spread_hz, rel=0.4, abs=80)
        if got.role is Role.JAMMER and real.distortion_db is not None and real.distortion_db > -35:
            assert got.distortion_db == pytest.approx(real.distortion_db, abs=3)


@pytest.mark.parametrize(
    "waveform",
    [{"subcarriers": 8, "prefix": 2}, {"subcarriers": 64, "prefix": 16}, {"modulation": "qpsk"}],
)
def test_scatter_under_a_jammer_is_followed_in_other_waveforms(waveform):
    assert receive("scatter-2.4", 1, seconds=0.3, waveform=Waveform(**waveform)).ber() < 3e-3


def test_a_channel_with_no_line_of_sight_is_followed():
    reception = receive(
        "scatter-alone",
        1,
        told={"los_doppler_hz": None},
        uav_rice_db=-30.0,
        snr_db=0.0,
        carrier_hz=2.4e9,
    )
    assert reception.ber() < 2e-3


def test_a_jammer_whose_echo_lies_at_the_hint_is_not_the_uav():
    uav = (Ray(gain=1.0, doppler_hz=400.0, delay_samples=0.3),)
    jammer = (
        Ray(gain=1.0, doppler_hz=-900.0, delay_samples=1.0),
        Ray(gain=0.6, doppler_hz=406.0, delay_samples=2.0),
    )
    scene = {"uav_paths": uav, "jammer_paths": jammer, "sjr_db": -20.0, "seconds": 0.3}
    assert receive(told={"los_doppler_hz": 407.0}, **scene).ber() < 1e-3
    assert not receive(told={"los_doppler_hz": 400.0}, uav_on=(), **scene).locked.any()


def test_a_copy_later_than_any_tap_is_an_emitter_of_its_own():
    reception = receive("repeater", 6, seconds=0.2, jammer_delay_s=4e-5)
    assert len(reception.at(0.1).channel.emitters) == 2
    assert reception.ber() < 1e-2


def test_four_levels_that_won_against_a_poor_first_channel_do_not_last():
    reception = receive("bursts", 2, seconds=2.0)
    emitters = [each for report in reception.reports for each in report.channel.emitters]
    assert {str(each.modulation) for each in emitters} == {"bpsk"}
    assert reception.ber() < 1e-3


def test_steps_of_an_agc_cost_few_bits():
    assert receive("agc", 1, seconds=1.0).ber() < 1e-3


def clean_blocks(reception, sent, start):
    """The share of these blocks that come out right, wherever and with whichever sign they do."""
    weights = 2 ** np.arange(16)
    got = reception.bits[start // 20 - 200 :][: len(sent) + 400] @ weights
    return max(np.isin(words @ weights, got).mean() for words in (sent, 1 - sent))


@pytest.mark.parametrize("pause", [1237, -1007])
def test_a_jump_costs_only_a_few_milliseconds(pause):
    """The UAV pauses and carries on, or samples vanish, under a jammer 20 dB louder."""
    rng, at = np.random.default_rng(0), 100_000
    bits = rng.integers(0, 2, (2, 10_000, 16))
    uav, jammer = (Waveform().modulate(each) for each in bits)
    if pause > 0:
        uav = np.insert(uav, at, np.zeros(pause))[: len(jammer)]
    time = np.arange(len(uav))
    air = uav * np.exp(0.004j * time) + 10 * np.roll(jammer, 2) * np.exp(-0.009j * time)
    air = air + 0.03 * rng.standard_normal(2 * len(air)).view(complex)
    air = np.delete(air, np.s_[at : at + max(0, -pause)])
    reception = Reception(feed(Receiver(Settings(los_doppler_hz=398.0)), [air]))
    assert clean_blocks(reception, bits[0, 4800:4990], 96_000) == 1
    assert clean_blocks(reception, bits[0, 5110:5400], 102_200) == 1


def test_no_signal_buys_more_work_than_its_allowance(monkeypatch):
    passes, charge = [], Allowance.charge
    monkeypatch.setattr(Allowance, "charge", lambda own, fit: (passes.append(1), charge(own, fit)))
    monkeypatch.setattr("cu_receiver.estimation.allowance._MAX_PER_HOP", 2e7)
    monkeypatch.setattr("cu_receiver.estimation.allowance._INCOME_PER_SAMPLE", 50)
    samples = simulate(replace(SCENES["strong-30"], seconds=0.4), 1).samples
    pieces = np.split(samples, 50)
    np.random.default_rng(0).shuffle(pieces)  # a jump every 8 ms
    feed(Receiver(), [np.concatenate(pieces)])
    assert 5 < len(passes) < 2 * (2e7 + 50 * len(samples)) / (15_000 * 22)


def any_scene(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    return Scene(
        seconds=0.15,
        pulse="sinc",
        rayleigh=False,
        cold_start=True,
        carrier_hz=pick(2.4e9, 27e9),
        hint_error_hz=10.0,
        snr_db=rng.uniform(3, 35),
        sjr_db=rng.uniform(-40, 10),
        uav_paths=pick(1, 2, 3),
        uav_rice_db=pick(None, 15.0, 6.0),
        uav_backoff_db=pick(None, 12.0),
        jammer=pick(*[Jammer.OFDM] * 4, Jammer.TONE, Jammer.NOISE),
        jammer_modulation=pick(Modulation.BPSK, *Modulation),
        jammer_rice_db=pick(None, 10.0, 3.0),
        jammer_backoff_db=pick(None, 10.0, 3.0),
        jammer_image_db=pick(None, -25.0),
        jammer_phase_noise_deg=pick(0.0, 2.0),
        jammer_own_timing=pick(True, False),
        jammer_clearance_hz=40.0,
    )


def test_a_strong_echo_a_few_hertz_away_leaves_no_stretch_turned():
    alone = {"jammer": Jammer.NONE, "waveform": Waveform(modulation="qpsk")}
    assert receive("sweep", 0, seconds=0.2, **alone).ber() < 1e-2


@pytest.mark.parametrize("seed", range(20))
def test_the_estimated_ber_is_honest_in_any_scene(seed):
    simulation = simulate(any_scene(np.random.default_rng(seed)), seed)
    reports = feed(Receiver(simulation.truth.settings()), simulation.pieces)
    reception = Reception(reports, simulation.truth)
    share = reception.locked[8:-8].mean()
    claims = [r.quality.estimated_ber for r in reports if r.quality.estimated_ber is not None]
    # The blocks without lock are zeros, and so half wrong.
    errors = reception.ber() - (1 - share) / 2
    assert errors <= share * 5 * max(claims, default=0.0) + 5e-3


@pytest.mark.parametrize("seed", [1113, 1114])
def test_the_uav_is_sought_as_soon_as_a_jammer_is_cancelled_better(seed):
    """These jammers' Dopplers are within 5 Hz, and the first search leaves 7 dB over the UAV."""
    assert receive("qpsk-jammer", seed, seconds=0.4).ber(start_s=0.2) < 5e-3


def test_an_inverted_patch_does_not_pass_for_scatter_among_three_sharp_paths():
    faults = {"uav_clock_ppm": -13.1, "jammer_clock_ppm": -11.9, "carrier_error_hz": 2626.2}
    faults |= {"drift_hz_per_s": 30.0, "dc_db": None, "phase_noise_deg": 0.0}
    air = {"sjr_db": -9.2, "snr_db": 31.4, "uav_paths": 3, "jammer_clearance_hz": 40.0}
    assert receive("everything", 161, seconds=1.0, **air, **faults).ber() < 1e-3
