"""The whole receiver, from a cold start under jammers that do not copy the waveform."""

from dataclasses import replace

import numpy as np
import pytest

from cu_receiver import Receiver
from cu_receiver.simulation import SCENES, ExtraJammer, simulate
from tests.receiver.reception import Reception, feed, receive


def errors(reception):
    """The share of locked bits that are wrong, and the share that the soft values expect."""
    locked = reception.locked.mean()
    sizes = np.concatenate([abs(run.soft) for run in reception.runs if run.locked])
    return (reception.ber() - (1 - locked) / 2) / locked, np.mean(
        1 / (1 + np.exp(sizes.clip(0, 50)))
    )


@pytest.mark.parametrize("kind", ["sweep", "hopper", "fm", "narrowband"])
def test_the_bits_survive_and_their_soft_values_are_honest(kind):
    reception = receive(kind, seconds=0.2)
    wrong, expected = errors(reception)
    assert reception.locked.mean() > 0.99
    assert wrong < 0.02
    assert wrong / 2 < expected < 0.03
    quality = reception.at(0.1).quality
    (jammer,) = quality.interference
    assert (quality.jammer, jammer.kind) == (kind, kind)
    assert quality.sjr_db == pytest.approx(-20, abs=5)
    assert jammer.cancelled_db > 30


@pytest.mark.parametrize("beside", [(), (ExtraJammer(sjr_db=-20.0),)])
def test_pulses_are_erasures(beside):
    reception = receive("pulsed", seconds=0.2, jammer_period_s=2e-3, extra_jammers=beside)
    sizes = abs(np.concatenate([run.soft for run in reception.runs]))
    assert 0.1 < (sizes < 3).mean() < 0.22
    assert reception.ber() < 0.6 * (sizes < 3).mean()
    kinds = {jammer.kind for jammer in reception.at(0.1).quality.interference}
    assert kinds == {"pulsed", *["ofdm"] * len(beside)}


def test_a_sweep_beside_an_ofdm_jammer():
    reception = receive("sweep-and-ofdm", seconds=0.2)
    assert reception.ber() < 0.04
    assert {jammer.kind for jammer in reception.at(0.1).quality.interference} == {"sweep", "ofdm"}


def test_a_sweep_is_named_from_its_onset_to_its_end_and_costs_no_lock():
    reception = receive("sweep", seconds=0.8, jammer_on=((0.2, 0.5),))
    assert [reception.at(s).quality.jammer for s in (0.03, 0.4, 0.79)] == [None, "sweep", None]
    assert reception.events("jammer_onset", "jammer_end", "loss") == [
        ("jammer_onset", pytest.approx(0.2, abs=0.14)),
        ("jammer_end", pytest.approx(0.5, abs=0.14)),
    ]
    assert reception.ber() < 5e-3


def test_a_jammer_alone_is_described_and_gives_no_lock():
    reception = receive("fm", seconds=0.15, uav_on=())
    assert not reception.locked.any()
    assert [jammer.kind for jammer in reception.at(0.1).quality.interference] == ["fm"]


def test_chunks_change_nothing():
    made = simulate(replace(SCENES["fm"], seconds=0.15), 0)
    cuts = np.sort(np.random.default_rng(0).integers(0, len(made.samples), 30))
    whole, chunked = (
        Reception(feed(Receiver(made.truth.settings()), pieces))
        for pieces in ([made.samples], np.split(made.samples, cuts))
    )
    assert whole.locked.any()
    for ours, theirs in zip(whole.runs, chunked.runs, strict=True):
        assert np.array_equal(ours.soft, theirs.soft)
