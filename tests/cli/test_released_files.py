"""Files that release 0.1.0 (e41b329) wrote or read.

`run --files-dir` wrote uav.bits and diagnostics.jsonl from one clean burst, while `monitor` wrote
throughput.csv. ground.json holds the values that the release read from ground.toml.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from cu_receiver.cli import decode
from cu_receiver.config import OPTIONS, load_config
from cu_receiver.outputs.daemon_view import DaemonView
from cu_receiver.outputs.messages import Message
from cu_receiver.outputs.throughput_log import ThroughputLog, next_row
from cu_receiver.waveform import Waveform

RELEASE = Path(__file__).with_name("release-0.1.0")
FROM_RUN_ONLY = {"lost_samples", "gaps", "overruns", "ring_fill", "latency_s"}


def headers_in(folder):
    return [json.loads(line) for line in (folder / "diagnostics.jsonl").read_text().splitlines()]


def keys_of(value, path=""):
    """The path to every key, through lists and objects."""
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item, path)}
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in keys_of(item, f"{path}.{name}")}
    return {path}


@pytest.fixture(scope="module")
def again(tmp_path_factory):
    """A folder in which today's `decode` has received the release's bits."""
    folder = tmp_path_factory.mktemp("again")
    bits = np.unpackbits(np.fromfile(RELEASE / "uav.bits", np.uint8)).reshape(-1, 16)
    Waveform().modulate(bits).tofile(folder / "burst.cf32")
    outputs = {"bits": "uav.bits", "diagnostics": "diagnostics.jsonl", "files-dir": "."}
    flags = [f"--{flag}={folder / name}" for flag, name in outputs.items()]
    CliRunner().invoke(decode.command, [str(folder / "burst.cf32"), *flags], catch_exceptions=False)
    return folder


def test_every_key_of_its_config_means_the_same(monkeypatch):
    monkeypatch.chdir(RELEASE)
    config = load_config(Path("ground.toml"))
    values = {option.key: getattr(config, name) for name, option in OPTIONS.items()}
    released = json.loads((RELEASE / "ground.json").read_text())
    assert json.loads(json.dumps(values, default=str)).items() >= released.items()


def test_its_bits_are_packed_as_ours_and_still_hold_their_file(again):
    assert (again / "note.txt").read_text() == "Sensor 7: 21.4 C, 63% humidity.\n"
    assert (again / "uav.bits").read_bytes() == (RELEASE / "uav.bits").read_bytes()


@pytest.mark.parametrize("topic", ["bits", "channel", "stats", "event", "frame", "file"])
def test_every_key_of_its_diagnostics_is_still_written(again, topic):
    released, ours = (
        keys_of([header for header in headers_in(folder) if header["type"] == topic])
        for folder in (RELEASE, again)
    )
    assert ".version" in released
    assert {key[1:] for key in released - ours} <= FROM_RUN_ONLY


def test_the_monitor_reads_its_messages_and_continues_its_log(tmp_path):
    path = Path(shutil.copy(RELEASE / "throughput.csv", tmp_path))
    daemon = DaemonView()
    for header in headers_in(RELEASE):
        daemon.take(Message(header))
    ThroughputLog(path).write(next_row(daemon, 0))
    *_, row = csv.DictReader(path.read_text().splitlines())
    assert path.read_text().startswith((RELEASE / "throughput.csv").read_text())
    assert (row["state"], int(row["throughput_bps"])) == ("locked", pytest.approx(500e3, rel=0.01))
