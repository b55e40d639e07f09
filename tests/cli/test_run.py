import contextlib
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from cu_receiver.outputs.subscriber import Subscriber
from tests.cli.program import COMMAND, TIMEOUT_S, decode_here, jammed_recording, started
from tests.daemon.rig import bits_of, to_the_end, until

DOCS = (Path(__file__).parents[2] / "docs" / "messages.md").read_text()
WAITING = ("--publish", "tcp://127.0.0.1:0", "--wait-for-subscriber")


@pytest.fixture(scope="module")
def decoded(tmp_path_factory):
    path, hint, _ = jammed_recording(tmp_path_factory.getbasetemp())
    bits = tmp_path_factory.mktemp("decoded") / "bits"
    assert decode_here(path, hint, "--bits", bits).return_value == 0
    return path, hint, bits.read_bytes()


def endpoint_of(daemon):
    entries = map(json.loads, daemon.stderr)
    return next(entry["publish"] for entry in entries if entry["event"] == "ready")


@pytest.mark.parametrize("pace", ["--fast", "--no-fast"])
def test_the_documented_subscriber_gets_exactly_decode_s_bits(decoded, pace, tmp_path):
    path, hint, bits = decoded
    script = re.search(r"```python\n(.*?)```", DOCS, re.DOTALL)[1]
    assert len(script.splitlines()) == 10
    with started("run", path, hint, pace, *WAITING) as daemon:
        subscriber = [sys.executable, "-c", script, endpoint_of(daemon)]
        subprocess.run(subscriber, cwd=tmp_path, timeout=TIMEOUT_S, check=True)
        assert daemon.wait(TIMEOUT_S) == 0
    assert (tmp_path / "uav.bits").read_bytes() == bits


def test_sigterm_drains_what_was_read_although_the_pipe_is_still_open(decoded):
    path, hint, bits = decoded
    arguments = ("run", "-", "--format", "cf32_le", "--fast", hint, *WAITING)
    with (
        started(*arguments, stdin=subprocess.PIPE) as daemon,
        Subscriber(endpoint_of(daemon)) as subscriber,
    ):
        daemon.stdin.write(path.read_bytes())
        daemon.stdin.flush()
        first = subscriber.receive(TIMEOUT_S)
        daemon.terminate()
        got = bits_of([first, *to_the_end(subscriber)])
        assert daemon.wait(TIMEOUT_S) == 0
        assert json.loads(daemon.stderr.readlines()[-1])["event"] == "stopped"
    assert len(got) > len(bits) / 2
    assert got[:1000] == bits[:1000]


def test_neither_a_full_log_pipe_nor_sighup_stops_reception_and_sigterm_still_does(
    decoded, tmp_path
):
    path, hint, bits = decoded
    samples, output, rotated = path.read_bytes(), tmp_path / "bits", tmp_path / "bits.1"
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writer, b"x" * 512)
    os.set_blocking(writer, True)
    arguments = ["run", "-", "--format=cf32_le", "--fast", hint, "--publish=0", f"--bits={output}"]
    with subprocess.Popen([*COMMAND, *arguments], stdin=subprocess.PIPE, stderr=writer) as daemon:
        try:
            daemon.stdin.write(samples[: len(samples) // 2])
            until(lambda: output.exists() and output.stat().st_size, TIMEOUT_S)
            output.rename(rotated)
            daemon.send_signal(signal.SIGHUP)
            until(lambda: daemon.stdin.write(samples) and output.exists() and output.stat().st_size)
            daemon.terminate()
            assert daemon.wait(TIMEOUT_S) == 0
        finally:
            daemon.kill()
    assert rotated.read_bytes()[:1000] == bits[:1000]
    assert os.get_blocking(writer), "others who share the pipe must see no change"
    os.close(reader)
    os.close(writer)
