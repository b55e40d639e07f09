"""`cu-receiver evaluate`, with one draw a point, and its tables from rows made up to be known."""

import csv
from itertools import product
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from cu_receiver.cli.evaluate import command
from cu_receiver.simulation import Scene, simulate, tables, trials


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_a_small_run_writes_every_result_and_drops_no_draw(tmp_path, monkeypatch):
    monkeypatch.setattr(trials, "SNRS_DB", (25.0,))
    monkeypatch.setattr(trials, "SWEPT_SJRS_DB", (-20.0,))
    arguments = ["--mse-trials=1", "--ber-trials=1", "--seconds=0.066", "--workers=1"]
    CliRunner().invoke(command, [*arguments, f"--out={tmp_path}/new"], catch_exceptions=False)
    estimation, detection = (read(tmp_path / f"new/{n}.csv") for n in ("estimation", "detection"))
    assert (len(estimation), len(detection)) == (6 * 3 * 2, 7 * 4 * 2)
    assert {row["version"] for row in estimation + detection} == {"1"}

    assert list(estimation[0]) == list(read(Path(__file__).parent / "released/estimation.csv")[0])
    for estimator, limit in ("cyclic", 1e-5), ("refined", 1e-8):
        rows = tables.select(estimation, estimator=estimator)
        assert np.median(tables.column(rows, "doppler")) < limit
    for channel in tables.CHANNELS:
        sic, mmse, unaware = (
            np.median(tables.column(tables.select(detection, detector=it, channel=channel), "ber"))
            for it in ("sic", "mmse", "unaware")
        )
        assert sic < min(mmse, unaware, 1e-2)
    report = (tmp_path / "new/results.md").read_text()
    opening = report[: report.index("\n## ")]
    assert (opening.count("\n|"), opening.count("![")) == (7, 1)
    assert report.count("###") == 4 + 1 + 3 + 1
    assert len(list(tmp_path.glob("new/images/*.png"))) == 4


def test_results_do_not_depend_on_the_number_of_workers():
    some = trials.estimation_trials(range(2), 0.03)[:2]
    assert list(trials.run_trials(some, 2)) == list(trials.run_trials(some, 1))


def test_one_failed_draw_shows_in_the_mean_and_not_in_the_median():
    rows = []
    for speed, sjr, emitter, estimator, seed in product(
        (20.0, 5.0), (-3.0, 0.0, 3.0), ("uav", "jammer"), ("cyclic", "refined"), range(10)
    ):
        failed = (speed, sjr, emitter, estimator, seed) == (20, -3, "uav", "refined", 0)
        error = 1.0 if failed else {"cyclic": 1e-5, "refined": 1e-9}[estimator]
        rows.append(
            {"seconds": 0.1, "jammer_speed_m_s": speed, "sjr_db": sjr, "emitter": emitter,
             "estimator": estimator, "seed": seed, "failed": failed}
            | dict.fromkeys(("gain", "doppler", "delay"), error)
        )  # fmt: skip
    text = tables.estimation_markdown(rows)
    assert "| Gain | -3 | -33.5 | -50.0 (-50.0) | **-10.0 (-90.0)** | 0, 1 |" in text
    assert "| Gain | 0 | -37.1 | -50.0 (-50.0) | -90.0 (-90.0) | 0, 0 |" in text
    summary = tables.summary_markdown(rows)
    assert "| Doppler error, dB | -63.8 | -50.0 (-50.0) | -10.0 (-90.0) |" in summary
    assert "better than the paper's |  | 24 | 33 |" in summary
    assert "| Of all 120 emitters drawn, failed |  | 0 | 1 |" in summary


def test_a_failed_draw_is_traced_to_its_own_paths():
    truth = simulate(Scene(seconds=0.01, jammer_speed_m_s=5.0, sjr_db=3.0), 7).truth
    row = {"seconds": 0.01, "jammer_speed_m_s": 5.0, "sjr_db": 3.0, "seed": 7}
    traced = trials.described(row | {"emitter": "jammer", "estimator": "refined"})
    first, second = truth.jammer.rays
    assert traced["doppler_gap_hz"] == abs(first.doppler_hz - second.doppler_hz)
    close = traced | {"doppler_gap_hz": 2.0, "weaker_path_db": -30.0}
    text = tables.failures_markdown(
        [close, close | {"doppler_gap_hz": 50.0, "estimator": "cyclic"}]
    )
    assert "within 8 Hz | 0 | 0 | 1 |" in text
    assert "received power | 0 | 1 | 0 |" in text
    assert "| 7 | 5 | 3 | Jammer | 2.0 | -30.0 |" in text


def test_a_draw_whose_uav_is_not_found_counts_as_half_wrong():
    (trial,) = [it for it in trials.detection_trials(range(1), 0.03) if it.scene.sjr_db == -40]
    (row,) = tables.select(trial.run(), detector="sic", channel="estimated")
    assert (row["ber"], row["throughput_bps"]) == (0.5, 0)
