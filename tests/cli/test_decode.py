import json
import os
import pty
import select
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from cu_receiver.link.transmitter import file_blocks
from cu_receiver.simulation import SCENES, bit_error_rate, simulate
from cu_receiver.waveform import Waveform
from tests.cli.program import TIMEOUT_S, complete, decode_here, jammed_recording, started


def test_a_jammed_recording_decodes_and_a_pipe_gives_the_same_bits(tmp_path_factory, tmp_path):
    path, hint, truth = jammed_recording(tmp_path_factory.getbasetemp())
    result = complete(
        "decode", path, hint, "--bits", "bits", "--diagnostics", "lines", cwd=tmp_path
    )
    bits = (tmp_path / "bits").read_bytes()
    headers = [json.loads(line) for line in (tmp_path / "lines").read_text().splitlines()]
    assert result.returncode == 0, result.stderr
    assert bit_error_rate(bits, truth) < 5e-3
    assert b"jammer: ofdm" in result.stdout
    assert b"cf32_le, 625 kS/s" in result.stderr
    assert {header["type"] for header in headers} == {"bits", "channel", "stats", "event"}

    cut_mid_sample = path.read_bytes() + b"abc"
    piped = complete("decode", "-", "--format=cf32_le", hint, "--bits=-", input=cut_mid_sample)
    assert piped.stdout == bits
    assert b"warning: " in piped.stderr


def test_bits_come_out_while_a_pipe_is_still_open(tmp_path_factory):
    path, hint, _ = jammed_recording(tmp_path_factory.getbasetemp())
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with started("decode", "-", "--format=cf32_le", hint, "--bits=-", **pipes) as decode:
        decode.stdin.write(path.read_bytes()[: 8 * 200_000])
        decode.stdin.flush()
        assert select.select([decode.stdout], [], [], TIMEOUT_S)[0]
        assert decode.stdout.read1()


def test_noise_on_a_terminal_shows_progress_and_finds_no_link(tmp_path):
    np.random.default_rng(0).standard_normal(400_000, np.float32).tofile(tmp_path / "noise.cf32")
    screen, terminal = pty.openpty()
    options = {"cwd": tmp_path, "stderr": terminal, "env": os.environ | {"TERM": "xterm"}}
    result = complete("decode", "noise.cf32", "--bits", "bits", **options)
    shown = os.read(screen, 1 << 16)
    os.close(screen)
    os.close(terminal)
    assert result.returncode == 1
    assert b"Decoding" in shown
    assert b"No link found in 0.32 s" in shown
    assert (tmp_path / "bits").read_bytes() == bytes(20_000)


@pytest.mark.parametrize(
    ("share", "status", "words"), [(1.0, 0, "Received"), (0.5, 1, "Incomplete")]
)
def test_a_file_arrives_whole_or_is_reported(share, status, words, tmp_path):
    data = np.random.default_rng(0).bytes(30_000)
    bits = np.concatenate(list(file_blocks("map.bin", data, Waveform())))
    scene = replace(SCENES["cold-start"], seconds=share * len(bits) * 20 / 625e3)
    simulate(scene, 1, uav_bits=bits).samples.tofile(tmp_path / "pass.cf32")
    result = decode_here(tmp_path / "pass.cf32", "--framed", "--files-dir", tmp_path / "in")
    assert result.return_value == status
    assert words in result.stdout
    assert [path.read_bytes() for path in tmp_path.glob("in/map*")] == [data] * (status == 0)
