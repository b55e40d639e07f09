"""`record` and `doctor`, as processes, on the stand-ins."""

import json
import signal
import subprocess
import time

import numpy as np
import pytest

from cu_receiver.cli.doctor import authentication, installation, radio, speed
from cu_receiver.config import load_config
from tests.standins.air import Air
from tests.standins.daemon import COMMAND

RAMP = ((np.arange(1000) * (1 - 1j)) / 2048).astype(np.complex64)


def run(*arguments):
    return subprocess.run([COMMAND, *arguments], capture_output=True, text=True, timeout=240)


def record_until(condition, source, out):
    """Record, press Ctrl-C when `condition` holds, and return the exit status and the messages."""
    command = [COMMAND, "record", source, "--out", out]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        deadline = time.monotonic() + 60
        while not condition() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        _, messages = process.communicate()
    return process.returncode, messages


def metadata(path):
    return json.loads(path.with_suffix(".sigmf-meta").read_text())


@pytest.fixture
def out(tmp_path):
    return tmp_path / "take.sigmf-data"


def test_record_writes_exactly_the_seconds_asked_and_says_how_to_decode(make_standin, out):
    tuning = ["--frequency=915M", "--sample-rate=1M", "--tune-offset=100k"]
    result = run("record", make_standin(RAMP).address, "--out", out, "--seconds=0.105", *tuning)
    assert result.returncode == 0, result.stderr
    assert np.array_equal(np.fromfile(out, np.complex64), np.tile(RAMP, 105))
    assert metadata(out)["global"]["core:sample_rate"] == 1e6
    assert metadata(out)["captures"][0]["core:frequency"] == 914.9e6
    assert f"decode {out} --offset 100000" in result.stderr


def test_ctrl_c_leaves_a_whole_recording_with_its_gap_marked(make_soapy, out):
    standin = make_soapy(RAMP)
    sizes = []

    def past_a_gap():
        if not standin.noted("overflow"):
            if out.exists() and not sizes:
                sizes.append(None)
                standin.inject("overflow", 777)
            return False
        sizes.append(out.stat().st_size)
        return sizes[-1] > sizes[1] + 500_000

    status, _ = record_until(past_a_gap, standin.address, out)
    _, second = metadata(out)["captures"]
    assert (status, second["core:global_index"] - second["core:sample_start"]) == (0, 777)
    first_after = np.fromfile(out, np.complex64)[second["core:sample_start"]]
    assert first_after == RAMP[second["core:global_index"] % len(RAMP)]


def test_record_says_once_why_it_waits_and_writes_nothing_without_a_radio(make_soapy, out):
    standin = make_soapy(RAMP)
    standin.unplug()
    status, messages = record_until(lambda: len(standin.noted("attempt")) > 2, standin.address, out)
    assert (status, messages.count("no device found"), out.exists()) == (1, 1, False)


def test_record_converts_a_recording_and_never_overwrites_it(tmp_path, out):
    RAMP.tofile(raw := tmp_path / "raw.cf32")
    assert run("record", raw, "--sample-rate=1M", "--out", out).returncode == 0
    assert run("record", out, "--out", out).returncode == 2
    assert out.read_bytes() == raw.read_bytes()


def test_record_never_overwrites_an_earlier_take(make_soapy, out):
    out.write_bytes(b"precious")
    result = run("record", make_soapy(RAMP).address, "--out", out, "--seconds=0.1")
    assert (result.returncode, result.stderr.count("\n"), out.read_bytes()) == (2, 1, b"precious")


def test_doctor_passes_a_good_radio_and_measures_the_cpu(make_standin):
    standin = make_standin(Air().samples)
    result = run("doctor", standin.address, "--frequency=915M", "--gain=30")
    assert result.returncode == 0, result.stdout
    assert "tuned to 915 MHz, gain 30 dB" in result.stdout
    assert "ok    level" in result.stdout
    assert "times real time" in result.stdout
    assert len(standin.noted("attempt")) == 1


def test_doctor_names_every_fault_in_one_run(make_pluto, tmp_path):
    standin = make_pluto(RAMP)
    standin.unplug()
    (key := tmp_path / "key").write_text("too short")
    key.chmod(0o644)
    faults = [f"--key-file={key}", f"--files-dir={key}/files", "--offset=2M"]
    result = run("doctor", standin.address, *faults)
    assert result.returncode == 1
    for words in ("cannot be written", "chmod o=", "refused; check", "16 bytes", "FAIL  settings"):
        assert words in result.stdout


@pytest.mark.parametrize(
    ("scale", "verdict", "advice"),
    [(0, "FAIL", "all zero"), (1e-3, "warn", "raise the gain"), (3, "warn", "lower the gain")],
)
def test_doctor_judges_the_level(scale, verdict, advice):
    finding = radio._level(RAMP * np.float32(scale))
    assert finding.verdict == verdict
    assert advice in finding.text


@pytest.mark.parametrize(
    ("times_real_time", "verdict"), [(0.9, "FAIL"), (1.5, "warn"), (2.0, "ok")]
)
def test_doctor_judges_the_speed(times_real_time, verdict):
    assert speed._judge_speed(times_real_time, 625e3).verdict == verdict


@pytest.mark.parametrize(
    ("flags", "stored", "verdict", "words"),
    [
        ({"framed": True}, None, "warn", "not authenticated"),
        ({"require_key": True}, None, "FAIL", "there is none"),
        ({"require_key": True}, "short", "FAIL", "16 bytes"),
        ({"require_key": True}, "long enough to be a key", "ok", "are authenticated"),
    ],
)
def test_doctor_says_whether_the_services_frames_are_authenticated(
    tmp_path, monkeypatch, flags, stored, verdict, words
):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    monkeypatch.setattr(authentication, "_SERVICE_CONFIG_FOLDER", tmp_path)
    monkeypatch.setattr(authentication, "CREDSTORE", tmp_path / "key")
    (tmp_path / "config.toml").write_text("version = 1\n")
    if stored:
        (tmp_path / "key").write_text(stored)
    (finding,) = authentication.check_authentication(load_config(tmp_path / "config.toml", **flags))
    assert (finding.verdict, words in finding.text) == (verdict, True)
    # The service's key does nothing for a receiver that is started by hand.
    (by_hand,) = authentication.check_authentication(load_config(None, **flags))
    assert by_hand.verdict != "ok"


def test_doctor_wants_the_b2xx_firmware_where_uhd_looks(tmp_path, monkeypatch):
    tool = tmp_path / "uhd_config_info"
    tool.write_text(f"#!/bin/sh\necho Images directory: {tmp_path}/images\n")
    tool.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("UHD_IMAGES_DIR", raising=False)
    config = load_config(None, source="soapy:driver=uhd,type=b200")
    verdicts = []
    for folder in ("4.8.0", "images"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "usrp_b200_fw.hex").touch()
        verdicts += installation.check_firmware(config)
    assert [finding.verdict for finding in verdicts] == ["FAIL", "ok"]
    assert "--install-location /usr/share/uhd/images" in verdicts[0].text
