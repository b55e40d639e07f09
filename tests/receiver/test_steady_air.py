"""Rigid paths get long windows, and lose them when they begin to drift."""

from dataclasses import replace

import numpy as np
import pytest

from cu_receiver import Receiver, Settings, Waveform
from cu_receiver.simulation import SCENES, simulate
from tests.receiver.reception import Reception, feed, receive
from tests.receiver.test_streaming import summary

GOOD = 1e-3


def longest_hop_s(reports, rate_hz=625e3):
    return max(report.end_sample - report.sample for report in reports) / rate_hz


def test_hops_lengthen_once_the_paths_have_held():
    reception = receive(seed=1, seconds=1.6)
    assert longest_hop_s(reception.reports[:5]) == pytest.approx(0.13, abs=0.005)
    assert longest_hop_s(reception.reports) == pytest.approx(0.26, abs=0.005)
    assert reception.ber() < GOOD


def test_hops_stay_short_in_scatter():
    assert longest_hop_s(receive("scatter-2.4", seconds=1.6).reports) < 0.135


def test_a_slower_link_gets_no_more_latency():
    samples = simulate(replace(SCENES["no-jammer"], seconds=1.6), 1).samples
    reports = feed(Receiver(Settings(waveform=Waveform(rate_hz=400e3))), [samples])
    assert longest_hop_s(reports, 400e3) == pytest.approx(0.2, abs=0.01)


def test_a_jammer_that_starts_in_a_long_window_is_timed_and_cancelled():
    reception = receive(seed=1, seconds=1.8, jammer_on=((1.38, 1.8),))
    assert longest_hop_s(reception.reports) > 0.25
    assert reception.events("jammer_onset") == [("jammer_onset", pytest.approx(1.38, abs=1e-3))]
    assert reception.ber() < GOOD


def with_drift(seed, from_s, hz_per_s):
    simulation = simulate(replace(SCENES["cold-start"], seconds=from_s + 0.32), seed)
    elapsed_s = np.maximum(0, np.arange(len(simulation.samples)) / 625e3 - from_s)
    turn = np.exp(1j * np.pi * hz_per_s * elapsed_s**2).astype(np.complex64)
    return simulation.samples * turn, simulation.truth


@pytest.mark.parametrize(
    ("seed", "from_s"),
    [(2, 0.28), (3, 0.28), (8, 0.28), (16, 0.28), (3, 0.34), (26, 0.34), (0, 1.4), (1, 1.42)],
)
def test_a_manoeuvre_that_begins_inverts_no_bits(seed, from_s):
    samples, truth = with_drift(seed, from_s, 150.0)
    assert Reception(feed(Receiver(truth.settings()), [samples]), truth).ber() < GOOD


def test_chunks_do_not_change_long_windows_or_their_halving():
    samples, truth = with_drift(0, 1.4, 150.0)
    whole = summary(feed(Receiver(truth.settings()), [samples]))
    cuts = np.cumsum(np.random.default_rng(0).integers(0, 60_000, 40))
    assert summary(feed(Receiver(truth.settings()), np.split(samples, cuts))) == whole
