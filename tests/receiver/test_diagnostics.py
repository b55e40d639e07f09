"""What the receiver says of a scene is true, and it never claims a lock that it has not got."""

from dataclasses import replace

import numpy as np
import pytest

from cu_receiver import Receiver, Role, Waveform
from cu_receiver.simulation import SCENES, Jammer, Ray, simulate
from cu_receiver.simulation.score import path_errors
from cu_receiver.waveform import PULSES
from tests.receiver.reception import Reception, feed, receive


@pytest.mark.parametrize("role", [Role.UAV, Role.JAMMER])
@pytest.mark.parametrize("name", ["cold-start", "band-limited", "oversampled"])
def test_the_paths_are_the_true_ones(name, role):
    reception = receive(name, 1)
    found = reception.at(0.3).channel
    errors = path_errors(found, reception.truth, role)
    assert len(reception.emitter(0.3, role).paths) == 2
    assert errors.doppler < 1e-9
    assert max(errors.delay, errors.gain) < (1e-2 if name == "oversampled" else 1e-5)


def test_snr_and_sjr():
    reception = receive("band-limited", uav_paths=1, jammer_paths=1, snr_db=20.0, sjr_db=-12.0)
    quality = reception.at(0.3).quality
    # A pulse at a fractional delay passes a little less than all of the power.
    uav_db, jammer_db = (
        10
        * np.log10(np.sum(PULSES["sinc"].shape(np.arange(-30, 60) - e.paths[0].delay_samples) ** 2))
        for e in reception.truth.channel(0).emitters
    )
    assert quality.snr_db == pytest.approx(20 + uav_db, abs=0.2)
    assert quality.sjr_db == pytest.approx(-12 + uav_db - jammer_db, abs=0.2)
    assert (quality.jammer, quality.clipped_fraction) == ("ofdm", 0)


@pytest.mark.parametrize(
    ("name", "snr_db"),
    [("no-jammer", 4), ("no-jammer", 12), ("no-jammer", 15), ("cold-start", 6), ("cold-start", 12),
     ("cold-start", 17), ("async", 10), ("async", 15), ("strong-20", 10), ("everything", 12)],
)  # fmt: skip
def test_the_estimated_ber_is_within_a_factor_of_three(name, snr_db):
    reception = receive(name, 1, snr_db=float(snr_db))
    estimates = [report.quality.estimated_ber for report in reception.reports]
    weights = [report.end_sample - report.sample for report in reception.reports]
    assert 5e-5 < reception.ber() < 0.15
    assert 1 / 3 < np.average(estimates, weights=weights) / reception.ber() < 3


@pytest.mark.parametrize(("kind", "sjr_db"), [("ofdm", -20.0), ("tone", -10.0), ("noise", 12.0)])
def test_a_jammer_is_named_from_its_onset_to_its_end(kind, sjr_db):
    scene = {"jammer": Jammer(kind), "sjr_db": sjr_db, "jammer_on": ((0.4, 0.9),)}
    reception = receive(seed=1, seconds=1.4, **scene)
    assert [reception.at(s).quality.jammer for s in (0.2, 0.6, 1.3)] == [None, kind, None]
    assert reception.events("jammer_onset", "jammer_end", "loss") == [
        ("jammer_onset", pytest.approx(0.4, abs=0.01)),
        ("jammer_end", pytest.approx(0.9, abs=0.14)),
    ]
    assert len(reception.at(0.6).channel.emitters) == 1 + (kind == "ofdm")
    assert reception.ber() < (1e-2 if kind == "noise" else 1e-3)


def test_a_noise_jammer_that_was_there_from_the_start_shows_against_the_known_floor():
    quality = receive("noise", told={"noise_floor_db": -30.0}).at(0.3).quality
    assert quality.jammer == "noise"
    assert quality.sjr_db == pytest.approx(13, abs=3)


def test_dc_and_the_image_are_no_emitters():
    report = receive("radio", jammer=Jammer.NONE, image_db=-20.0, dc_db=-10.0).at(0.3)
    assert [emitter.role for emitter in report.channel.emitters] == [Role.UAV]
    assert (report.channel.tones_hz, report.quality.jammer) == ((), None)
    assert report.quality.snr_db > 26


def test_clipping_is_reported():
    assert 0.001 < receive("clipping").at(0.3).quality.clipped_fraction < 0.05


def test_with_no_hint_a_lone_emitter_is_the_uav_and_stays_so():
    reception = receive(told={"los_doppler_hz": None}, seconds=0.8, jammer_on=((0.3, 0.8),))
    assert reception.ber() < 1e-3
    assert reception.emitter(0.6, Role.JAMMER).id != reception.emitter(0.1).id


@pytest.mark.parametrize(("hint_hz", "advice"), [(None, "--los-doppler"), (5000.0, "5000 Hz")])
def test_two_emitters_are_unknown_without_a_usable_hint(hint_hz, advice):
    reception = receive(told={"los_doppler_hz": hint_hz})
    assert [e.role for e in reception.at(0.3).channel.emitters] == [Role.UNKNOWN] * 2
    assert not reception.locked.any()
    (message,) = ambiguities(reception.reports)
    assert advice in message


def ambiguities(reports):
    return [e.message for report in reports for e in report.events if e.kind == "ambiguous"]


CLOSE_LINES_OF_SIGHT = {
    "uav_paths": (Ray(gain=1, doppler_hz=400, delay_samples=0.3),),
    "jammer_paths": (Ray(gain=1j, doppler_hz=407, delay_samples=1.6),),
    "sjr_db": -8.0,
}


@pytest.mark.parametrize(("jammer_start_s", "events"), [(0.0, 1), (0.25, 0)])
def test_a_hint_that_fits_both_emitters_is_ambiguous_unless_one_was_alone(jammer_start_s, events):
    reception = receive(
        told={"los_doppler_hz": 402.0}, jammer_on=((jammer_start_s, 0.5),), **CLOSE_LINES_OF_SIGHT
    )
    assert reception.emitter(0.45, Role.JAMMER)
    assert reception.ber() < 1e-2
    assert ["402 Hz cannot tell" in text for text in ambiguities(reception.reports)] == [
        True
    ] * events


def test_a_guess_is_announced_even_if_it_follows_a_time_with_no_hint():
    samples = simulate(replace(SCENES["cold-start"], **CLOSE_LINES_OF_SIGHT), 0).samples
    receiver = Receiver()
    reports = receiver.push(samples[:300_000])
    receiver.set_los_doppler(402.0)
    undecided, guessed = ambiguities(reports + feed(receiver, [samples[300_000:]]))
    assert "nothing says which" in undecided
    assert "may be the jammer's" in guessed


def test_a_hint_given_later_picks_the_uav():
    simulation = simulate(SCENES["cold-start"], 0)
    receiver = Receiver()
    reports = receiver.push(simulation.samples[:300_000])
    receiver.set_los_doppler(simulation.truth.los_doppler_hz)
    reception = Reception(
        reports + feed(receiver, [simulation.samples[300_000:]]), simulation.truth
    )
    assert reception.at(0.2).quality.state == "searching"
    assert reception.ber(0.5) < 1e-3


def test_a_lone_emitter_of_another_constellation_is_a_jammer():
    bits = np.random.default_rng(0).integers(0, 2, (10_000, 32))
    noise = np.random.default_rng(1).standard_normal(400_000).view(complex)
    samples = Waveform(modulation="qpsk").modulate(bits) + 0.03 * noise
    reception = Reception(feed(Receiver(), [samples]))
    assert {report.quality.state for report in reception.reports} == {"searching"}
    assert not reception.bits.any()
    assert reception.emitter(0.2, Role.JAMMER).modulation == "qpsk"


def foreign_signals():
    rng, count = np.random.default_rng(0), 200_000
    time, noise = np.arange(count), rng.standard_normal(2 * count).view(complex)
    chips = rng.choice([-1.0, 1.0], count)
    other = Waveform(subcarriers=64, prefix=16).modulate(rng.integers(0, 2, (count // 80, 64)))
    return {
        "silence": np.zeros(count, complex),
        "not numbers": np.full(count, np.nan, complex),
        "garbage floats": rng.integers(0, 2**32, 2 * count, np.uint32).view(np.complex64),
        "constant": np.ones(count, complex),
        "noise": noise,
        "real noise": noise.real + 0j,
        "noise bursts": noise * (1 + 30 * (time % 9000 < 700)),
        "tone": np.exp(0.3j * time) + 0.01 * noise,
        "chirp": np.exp(1e-6j * time**2.0) + 0.01 * noise,
        "single carrier": np.repeat(chips, 4)[:count] * np.exp(0.01j * time) + 0.03 * noise,
        "pulses at the block rate": (time % 20 == 3) * chips + 0.01 * noise,
        "another numerology": other + 0.03 * noise,
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", list(foreign_signals()))
def test_a_foreign_signal_gives_no_lock(name):
    reception = Reception(feed(Receiver(), [foreign_signals()[name]]))
    assert {report.quality.state for report in reception.reports} == {"searching"}
    assert reception.bits.shape == (10_000, 16)
    assert not reception.bits.any()
    assert not any(report.channel.emitters for report in reception.reports)
