"""The library's contract: any chunks, any length, every block once."""

import subprocess
import sys
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import cu_receiver
from cu_receiver import Detector, InputError, Receiver, Settings, Waveform
from cu_receiver.simulation import SCENES, simulate
from tests.receiver.reception import Reception, feed, receive


def summary(reports):
    return [
        (r.sample, r.end_sample, r.channel, r.quality, r.events, [b.soft.tobytes() for b in r.bits])
        for r in reports
    ]


@pytest.mark.parametrize("name", ["bursts", "everything", "oversampled"])
def test_chunks_do_not_change_any_result(name):
    simulation = simulate(replace(SCENES[name], seconds=0.6), 5)
    samples, settings = simulation.samples, simulation.truth.settings()
    whole = summary(feed(Receiver(settings), [samples]))
    for seed in range(3):
        rng = np.random.default_rng(seed)
        cuts = np.cumsum(np.exp(rng.uniform(-1, 12, 200)).astype(int))  # from none to 160,000
        assert summary(feed(Receiver(settings), np.split(samples, cuts))) == whole


def test_reports_and_blocks_follow_each_other_without_a_break():
    reception = receive("come-and-go", seconds=1.0)
    assert all(a.end_sample == b.sample for a, b in pairwise(reception.reports))
    assert (reception.reports[0].sample, reception.reports[-1].end_sample) == (0, 625_000)
    assert all(a.first_block + len(a.soft) == b.first_block for a, b in pairwise(reception.runs))


@pytest.mark.parametrize("detector", list(Detector))
@pytest.mark.parametrize(("lead", "cut"), [(0, 0), (1, 0), (13, 7), (19, 19)])
def test_a_clean_signal_gives_exactly_its_whole_blocks(detector, lead, cut):
    sent = np.random.default_rng(0).integers(0, 2, (3000, 16))
    samples = Waveform().modulate(sent)[lead : 60_000 - cut]
    got = Reception(feed(Receiver(Settings(detector=detector)), [samples])).bits
    whole = sent[bool(lead) : 3000 - bool(cut)]
    assert np.array_equal(got, whole) or np.array_equal(got, 1 - whole)


@pytest.mark.parametrize("count", [0, 1, 19, 20, 333, 2500, 40_799, 40_800, 40_801])
def test_any_length_of_noise_gives_its_blocks_as_zeros(count):
    noise = np.random.default_rng(count).standard_normal(2 * count).view(complex)
    reports = feed(Receiver(), [noise])
    assert reports[-1].end_sample == count
    assert sum(len(run.soft) for report in reports for run in report.bits) == count // 20


def test_the_detectors_rank_as_in_the_paper():
    ber = {name: receive(seed=2, snr_db=22.0, told={"detector": name}).ber() for name in Detector}
    assert ber["auto"] <= ber["sic"] < ber["mmse"] / 2 < ber["unaware"] / 10
    assert ber["unaware"] > 0.1


@pytest.mark.parametrize("samples", [np.ones(8), np.ones((2, 4), complex), b"abcd", [1, 2]])
def test_samples_that_are_not_a_complex_series_are_refused(samples):
    with pytest.raises(InputError, match="complex and in one dimension"):
        Receiver().push(samples)


def test_misuse_is_named():
    receiver = Receiver()
    with pytest.raises(InputError, match="gap cannot be -1"):
        receiver.gap(-1)
    with pytest.raises(InputError, match="outside the band"):
        receiver.set_los_doppler(float("nan"))
    receiver.finish()
    with pytest.raises(InputError, match="has finished"):
        receiver.push(np.ones(4, complex))


@pytest.mark.parametrize(
    "wrong",
    [{"subcarriers": 24}, {"prefix": 9}, {"unused": (16,)}, {"unused": range(9)}, {"rate_hz": 0}],
)
def test_an_impossible_waveform_is_refused(wrong):
    with pytest.raises(InputError):
        Waveform(**wrong)


def test_every_public_name_is_ours():
    for name in cu_receiver.__all__:
        assert getattr(cu_receiver, name).__module__.startswith("cu_receiver.")


def test_the_example_in_the_docs_runs(tmp_path):
    simulation = simulate(replace(SCENES["cold-start"], seconds=0.2), 1)
    simulation.samples.tofile(tmp_path / "in.cf32")
    page = (Path(__file__).parents[2] / "docs/library.md").read_text()
    example = page.split("```python")[1].split("```")[0]
    arguments = [tmp_path / "in.cf32", str(simulation.truth.los_doppler_hz)]
    printed = subprocess.check_output([sys.executable, "-c", example, *arguments], text=True)
    assert printed == "(6249, 16) locked\n"
