"""`cu-receiver demo`, through the real daemon and a real subscriber on loopback."""

import re

import pytest
from click.testing import CliRunner

from cu_receiver.cli.demo import command


def cells(text, label):
    line = next(line for line in text.splitlines() if re.match(rf"\W+{label} ", line))
    return [cell.strip() for cell in line.split("│")[2:-1]]


def run(*arguments):
    return CliRunner().invoke(command, arguments, standalone_mode=False, catch_exceptions=False)


def test_the_demo_finds_the_paths_beats_the_baseline_and_delivers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run()
    for path in ("UAV 1", "UAV 2", "Jammer 1", "Jammer 2"):
        figures = [float(cell) for cell in cells(result.stdout, path)]
        assert figures[1::2] == pytest.approx(figures[::2], abs=0.1)
    ours, unaware = (
        float(cells(result.stdout, name)[1].split()[0])
        for name in ("cu-receiver  ", "Jamming-unaware")
    )
    assert ours > 495 > 400 > unaware
    for part, kind in zip(result.stdout.split("\n4. "), ("OFDM", "sweep"), strict=True):
        assert cells(part, "Sent") == cells(part, "Received")
        assert f"It reports: {kind}, " in part
    assert result.return_value == 0
    assert not list(tmp_path.iterdir())
