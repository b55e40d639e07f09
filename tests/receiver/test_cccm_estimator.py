"""`--estimator cccm` through the whole receiver."""

from dataclasses import replace

import numpy as np
import pytest

from cu_receiver import Modulation, Receiver, Role, Waveform
from cu_receiver.estimation import cccm_estimator
from cu_receiver.simulation import SCENES, simulate
from cu_receiver.sources.base import Gap
from tests.receiver.reception import Reception, feed, receive

PAPERS = {"estimator": "cccm", "detector": "sic", "cccm_window_s": 0.3}


@pytest.fixture(scope="module")
def made():
    return simulate(replace(SCENES["cold-start"], seconds=0.6), 2)


def decode(made, pieces, first_sample=0, **changes):
    receiver = Receiver(made.truth.settings(**PAPERS | changes), first_sample=first_sample)
    return Reception(feed(receiver, pieces), made.truth)


@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("cold-start", {"pulse": "triangle"}),
        ("async", {"detector": "auto"}),
        ("band-limited", {"pulse": "triangle"}),
        ("wide", {"detector": "auto"}),
    ],
)
def test_it_decodes_from_the_first_block_with_one_id_and_polarity(name, told):
    got = receive(name, 1, told=PAPERS | told)
    assert got.ber() < 2e-3
    assert got.locked.all()
    assert len({e.id for report in got.reports for e in report.channel.emitters}) == 2


def test_the_reported_paths_are_the_true_ones(made):
    channel = decode(made, [made.samples], pulse="triangle").reports[-1].channel
    for true in made.truth.channel(channel.sample).emitters:
        (found,) = [each for each in channel.emitters if each.role is true.role]
        sign = np.sign((found.paths[0].gain / true.paths[0].gain).real)
        for ours, theirs in zip(found.paths, true.paths, strict=True):
            assert ours.doppler_hz == pytest.approx(theirs.doppler_hz, abs=0.2)
            assert ours.delay_samples == pytest.approx(theirs.delay_samples, abs=0.05)
            assert sign * ours.gain == pytest.approx(theirs.gain, abs=0.1)


def test_no_decision_reaches_the_channel(made, monkeypatch):
    def paths(reception):
        emitters = [e for report in reception.reports for e in report.channel.emitters]
        return [(p.doppler_hz, p.delay_samples, p.gain**2) for e in emitters for p in e.paths]

    def spoiled(window, state):
        fit = detect(window, state)
        fit.decisions.symbols[:, ::4] *= -1
        return fit

    usual, detect = paths(decode(made, [made.samples])), cccm_estimator.detect
    monkeypatch.setattr(cccm_estimator, "detect", spoiled)
    assert usual
    assert paths(decode(made, [made.samples])) == usual


@pytest.mark.parametrize("seed", range(2))
def test_the_results_do_not_depend_on_the_chunks(made, seed):
    cuts = np.sort(np.random.default_rng(seed).integers(0, len(made.samples), 40))
    whole, cut = (decode(made, it) for it in ([made.samples], np.split(made.samples, cuts)))
    assert [report.channel for report in cut.reports] == [it.channel for it in whole.reports]
    assert np.array_equal(cut.bits, whole.bits)


def test_the_window_sets_the_first_wait_and_then_slides_by_a_hop(made):
    receiver = Receiver(made.truth.settings(**PAPERS))
    assert not receiver.push(made.samples[:180_000])
    assert receiver.push(made.samples[180_000:200_000])[-1].end_sample == pytest.approx(
        187_500, 0.01
    )
    assert len(receiver.push(made.samples[200_000:260_000])) == 1


@pytest.mark.parametrize("lost", [1003, 60_007])
def test_a_gap_of_known_length_costs_only_its_own_blocks(made, lost):
    got = decode(made, [made.samples[:150_001], Gap(lost), made.samples[150_001 + lost :]])
    assert len(got.bits) == len(decode(made, [made.samples]).bits)
    assert (~got.locked).sum() <= lost / 20 + 8
    assert got.ber() < lost / len(made.samples) / 2 + 3e-3


def test_it_starts_anew_after_a_gap_of_unknown_length(made):
    got = decode(made, [made.samples[:150_001], Gap(None), made.samples[160_008:]])
    assert got.locked.mean() > 0.99
    assert got.reports[-1].quality.estimated_ber < 1e-3


def test_a_late_first_sample_changes_no_bit(made):
    late = decode(made, [made.samples], first_sample=20 * 10**12)
    assert np.array_equal(late.bits, decode(made, [made.samples]).bits)


@pytest.mark.parametrize("length", [0, 7, 20, 3000, 40_000])
@pytest.mark.parametrize("level", [0, 1, np.nan])
def test_an_input_with_no_emitter_gives_its_blocks_unlocked(made, length, level):
    noise = level * np.random.default_rng(0).standard_normal(2 * length).view(complex)
    got = decode(made, [noise], cccm_window_s=0.05)
    assert sum(len(run.soft) for run in got.runs) == length // 20
    assert not any(run.locked for run in got.runs)


def test_a_4pam_uav_is_told_from_a_bpsk_jammer():
    waveform = Waveform(modulation=Modulation.PAM4)
    got = receive("cold-start", 1, told=PAPERS, waveform=waveform)
    assert got.emitter(0.4).modulation is Modulation.PAM4
    assert got.emitter(0.4, Role.JAMMER).modulation is Modulation.BPSK
