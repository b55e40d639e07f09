import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from cu_receiver.outputs.subscriber import Subscriber
from tests.cli.program import TIMEOUT_S, complete, jammed_recording, started
from tests.daemon.rig import bits_of, to_the_end

DOCS = (Path(__file__).parents[2] / "docs" / "messages.md").read_text()
WAITING = ("--publish", "tcp://127.0.0.1:0", "--wait-for-subscriber")


@pytest.fixture(scope="module")
def decoded(tmp_path_factory):
    path, hint, _ = jammed_recording(tmp_path_factory.getbasetemp())
    result = complete("decode", path, hint, "--bits", "-", check=True)
    return path, hint, result.stdout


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
