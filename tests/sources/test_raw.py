import gzip
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cu_receiver.errors import InputError
from cu_receiver.sources.recording import Recording
from cu_receiver.support.paths import refuse_overwrite

EXTENSIONS = {
    "f4": "cf32 CF32 fc32 cfile complex cf32_le",
    "f8": "cf64 fc64",
    "i2": "ci16 cs16 Sc16 C16",
    "i1": "ci8 cs8 sc8 complex16s",
    "u1": "cu8 CU8 complex16u",
}


@pytest.mark.parametrize("dtype", EXTENSIONS)
def test_type_from_the_extension(dtype, parts, samples, load, tmp_path):
    for extension in EXTENSIONS[dtype].split():
        (parts + 128 * (dtype == "u1")).astype(dtype).tofile(tmp_path / f"a.{extension}")
        recording = load(tmp_path / f"a.{extension}")
        assert_array_equal(recording.samples, samples)
        assert recording.warnings == []


@pytest.mark.parametrize(
    ("name", "rate_hz", "frequency_hz"),
    [
        ("gqrx_20240102_030405_2400000000_1800000_fc.raw", 1.8e6, 2.4e9),
        ("g001_433.92M_2500k.cu8", 2.5e6, 433.92e6),
        ("g001_14.2M_1024k.cs16", 1.024e6, 14.2e6),
        ("baseband_915000000Hz_10-11-12_01-02-2024.cs16", 625e3, 915e6),
        ("HackRF-20240102_030405-433_92MHz-2_5MSps-2MHz.complex16s", 2.5e6, 433.92e6),
        ("name-f2.400000e+09-s2.500000e+06-t20240102030405.cfile", 2.5e6, 2.4e9),
        ("2024-01-02_03-04-05_2500000SPS_137100000Hz.cs16", 2.5e6, 137.1e6),
        ("2024-01-02_03-04-05-678_1000000SPS_915000000Hz.f32", 1e6, 915e6),
        ("roof 2.4GHz 4Msps.cf32", 4e6, 2.4e9),
        ("link_2400M_2.5M.cf32", 2.5e6, 2.4e9),
        ("mast_10m_take2k9_v1.2.3k.cf32", 625e3, None),
    ],
)
def test_settings_from_the_name(name, rate_hz, frequency_hz, samples, load, tmp_path):
    samples.tofile(tmp_path / name)
    recording = load(tmp_path / name)
    assert (recording.rate_hz, recording.frequency_hz) == (rate_hz, frequency_hz)
    assert load(tmp_path / name, rate_hz=3e6).rate_hz == 3e6


def test_swapping_i_and_q(samples, load, tmp_path):
    (1j * samples.conj()).tofile(tmp_path / "a.cf32")
    recording = load(tmp_path / "a.cf32", swap_iq=True)
    assert_array_equal(recording.samples, samples)
    assert recording.description.endswith("I and Q swapped")


def test_a_file_cut_mid_sample_is_read_with_a_warning(samples, load, tmp_path):
    (tmp_path / "a.cf32").write_bytes(bytes(samples)[:-3])
    recording = load(tmp_path / "a.cf32")
    assert_array_equal(recording.samples, samples[:-1])
    (warning,) = recording.warnings
    assert "cut mid-sample" in warning


@pytest.mark.parametrize("suffix", [".dat", ".bin", ".raw", ".iq", ""])
def test_a_file_of_no_stated_type_needs_flags(suffix, samples, load, tmp_path):
    samples.tofile(tmp_path / f"a{suffix}")
    with pytest.raises(InputError, match=r"--format .* --sample-rate"):
        load(tmp_path / f"a{suffix}")
    assert_array_equal(load(tmp_path / f"a{suffix}", format="cf32_le").samples, samples)


@pytest.mark.parametrize("suffix", [".cf32", ".wav", ".sigmf", ".dat"])
@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "it is empty"),
        (b"\xef\xbb\xbf\n<!DOCTYPE html><html>caf\xc3\xa9</html>", "HTML"),
        ("<html><body>404</body></html>".encode("utf-16"), "HTML"),
        (b"version https://git-lfs.example/spec/v1\n", "Git LFS|not a SigMF archive"),
        (b"0.5,0.25\r\n" * 99, "it is text|not a SigMF archive"),
        (gzip.compress(bytes(999), mtime=0), "gzip|0 SigMF recordings"),
    ],
)
def test_what_is_not_samples_is_named(suffix, data, reason, load, tmp_path):
    (tmp_path / f"a{suffix}").write_bytes(data)
    with pytest.raises(InputError, match=reason):
        load(tmp_path / f"a{suffix}")


@pytest.mark.parametrize(
    ("name", "data"), [("a.cf32", bytes(800)), ("a.cu8", b"~}" * 400), ("a.ci16", b" \0!\0" * 200)]
)
def test_quiet_samples_are_not_taken_for_text(name, data, load, tmp_path):
    (tmp_path / name).write_bytes(data)
    assert load(tmp_path / name).warnings == []


def test_likely_mistakes_are_warned_of(parts, load, tmp_path):
    parts.astype("i1").tofile(tmp_path / "bytes.cf32")
    assert "check --format" in load(tmp_path / "bytes.cf32").warnings[0]
    parts[:, 0].astype("c8").tofile(tmp_path / "real.cf32")
    assert "real-valued" in load(tmp_path / "real.cf32").warnings[0]


def test_bad_names_are_one_safe_line(load, tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*a\\nb.cf32: No such file"):
        load(tmp_path / "a\nb.cf32")
    for folder in (tmp_path, ".", "/"):
        with pytest.raises(InputError, match="it is a folder"):
            load(folder)


def test_a_fifo_fed_in_ragged_pieces(samples, load, tmp_path):
    path = tmp_path / "fifo"
    os.mkfifo(path)

    def feed():
        with path.open("wb", buffering=0) as fifo:
            data = bytes(samples)
            for start in range(0, len(data), 1001):
                fifo.write(data[start : start + 1001])

    threading.Thread(target=feed, daemon=True).start()
    recording = load(path, format="cf32")
    assert_array_equal(recording.samples, samples)
    assert (recording.total_samples, recording.warnings) == (None, [])


def test_a_fifo_with_no_writer_opens_at_once_and_can_be_stopped(tmp_path):
    os.mkfifo(tmp_path / "a.cf32")
    stop = threading.Event()
    with Recording(str(tmp_path / "a.cf32"), rate_hz=1e6) as recording:
        threading.Timer(0.05, stop.set).start()
        assert list(recording.read(stop)) == []


@pytest.mark.parametrize("redirected", [False, True])
def test_standard_input(redirected, samples, tmp_path):
    script = (
        "import sys, threading; from cu_receiver.sources.recording import Recording\n"
        "for chunk in Recording('-', rate_hz=1e6).read(threading.Event()):\n"
        "    sys.stdout.buffer.write(chunk)"
    )
    np.save(tmp_path / "a.npy", samples)
    with (tmp_path / "a.npy").open("rb") as file:
        feed = {"stdin": file} if redirected else {"input": file.read()}
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, **feed)
    assert done.stdout == bytes(samples)


def test_an_output_never_overwrites_an_input(tmp_path):
    source = tmp_path / "a.cf32"
    source.touch()
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    for name in ("a.cf32", "soft", "hard", f"../{tmp_path.name}/a.cf32"):
        with pytest.raises(InputError, match="would overwrite the input"):
            refuse_overwrite([None, tmp_path / name], [source])
    with pytest.raises(InputError, match="another output"):
        refuse_overwrite([tmp_path / "new", tmp_path / "new"], [source])
    refuse_overwrite([tmp_path / "new", os.devnull, os.devnull, "-"], [source])
