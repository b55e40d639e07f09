"""The `transmit` command, and oversampling."""

import json
import sys
from fractions import Fraction

import numpy as np
import pytest
from scipy.signal import welch

from cu_receiver.cli.main import main
from cu_receiver.link.oversampling import BACK_OFF, interpolate, rate_ratio
from cu_receiver.link.transfers import MAX_FILE_BYTES
from cu_receiver.waveform import PULSES, Waveform
from tests.link.bench import KEY, content, delivered, receive

DATA = content(3000)


@pytest.fixture
def transmit(tmp_path, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["cu-receiver", "transmit", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0

    monkeypatch.chdir(tmp_path)
    (tmp_path / "scan.bin").write_bytes(DATA)
    return run


def demodulate(samples, waveform):
    count = len(samples) // waveform.block_samples
    bodies = samples[: count * waveform.block_samples].reshape(count, -1)[:, waveform.prefix :]
    return np.fft.fft(bodies, norm="ortho").real[:, waveform.used]


def test_the_recording_carries_the_file(transmit, tmp_path):
    (tmp_path / "key").write_bytes(KEY)
    flags = "--subcarriers 64 --prefix 8 --unused 0 --code-rate 2/3 --key-file key --name b.bin"
    assert transmit("scan.bin", "--out", "sent.sigmf-data", *flags.split()) == 0
    waveform = Waveform(subcarriers=64, prefix=8, unused=(0,))
    values = demodulate(np.fromfile("sent.sigmf-data", np.complex64), waveform)
    assert np.allclose(np.abs(values), 1, atol=1e-4)
    outcome = receive(values, files_dir=tmp_path / "files", key=KEY, waveform=waveform)
    assert delivered(tmp_path / "files") == {"b.bin": DATA}
    assert outcome.frames[0].code_rate == "2/3"


def test_a_recording_for_a_radio_stays_in_its_band_and_below_full_scale(transmit, tmp_path):
    assert (
        transmit("scan.bin", "--out", "sent", "--sample-rate", "2.5M", "--frequency", "2.4G") == 0
    )
    metadata = json.loads((tmp_path / "sent.sigmf-meta").read_text())
    assert metadata["global"]["core:sample_rate"] == 2.5e6
    assert metadata["captures"][0]["core:frequency"] == 2.4e9
    samples = np.fromfile("sent.sigmf-data", np.complex64)
    assert np.mean(np.abs(samples.view(np.float32)) > 1) < 1e-5
    hertz, power = welch(samples, 2.5e6, return_onesided=False)
    assert power[np.abs(hertz) > 420e3].max() < 1e-4 * power.max()
    assert receive(demodulate(samples[32::4], Waveform())).totals.files == 1


@pytest.mark.parametrize("rate_hz", [625e3, 1e6, 2.048e6, 20e6])
def test_oversampling_is_the_sum_of_pulses_however_the_input_is_cut(rate_hz):
    rng = np.random.default_rng(0)
    samples = rng.standard_normal(2600, np.float32).view(np.complex64)
    ratio = rate_ratio(625e3, rate_hz)
    assert ratio == Fraction(int(rate_hz), 625_000)
    pieces = np.split(samples, np.sort(rng.integers(0, len(samples), 30)))
    output = np.concatenate(list(interpolate(pieces, ratio)))
    assert len(output) > (len(samples) + 14) * ratio
    chosen = rng.integers(0, len(output), 500)
    times = chosen[:, None] / float(ratio) - 8 - np.arange(len(samples))
    assert np.allclose(output[chosen], BACK_OFF * PULSES["sinc"].shape(times) @ samples, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing --out x", "missing"),
        (". --out x", "directory"),
        ("huge --out x", "64 MiB"),
        ("x.sigmf-meta --out x", "overwrite"),
        ("scan.bin --out -", "two files"),
        ("scan.bin --out nowhere/x", "cannot write"),
        ("scan.bin --out x --sample-rate 100k", "sample rate"),
        ("scan.bin --out x --sample-rate 625005", "round it"),
        ("scan.bin --out x --repair nan", "--repair"),
        ("scan.bin --out x --code-rate 1/3", "--code-rate"),
        ("scan.bin --out x --key-file missing", "key file"),
        ("scan.bin --out x --name " + "n" * 256, "255 bytes"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(transmit, tmp_path, capsys, arguments, cause):
    (tmp_path / "x.sigmf-meta").write_text("mine")
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    assert transmit(*arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert (tmp_path / "x.sigmf-meta").read_text() == "mine"
    assert not (tmp_path / "x.sigmf-data").exists()
