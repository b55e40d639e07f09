import configparser
import json
import os
import re
import socket
import threading
import time
from pathlib import Path

import pytest

from cu_receiver.cli.main import main
from cu_receiver.daemon import service, workers
from cu_receiver.daemon.notify import watchdog_s
from cu_receiver.errors import InputError
from cu_receiver.sources.base import Waiting
from tests.daemon import rig
from tests.daemon.rig import HOP, Scripted, daemon_for, running, signs, until


@pytest.fixture
def heard(monkeypatch):
    """A function that gives what systemd has been told since it was last called."""
    name = f"cu-receiver-test-{os.getpid()}"
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    monkeypatch.setenv("WATCHDOG_USEC", "400000")
    monkeypatch.setattr(workers, "STALL_S", 0.2)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as systemd:
        systemd.bind(f"\0{name}")

        def lines():
            try:
                return systemd.recv(4096).decode().splitlines() + lines()
            except BlockingIOError:
                return []

        yield lines


def test_ready_follows_the_warm_up_and_waiting_for_a_radio_feeds_the_watchdog(heard, monkeypatch):
    warm = threading.Event()
    monkeypatch.setattr(service, "warm_up", lambda: warm.wait())
    with running(daemon_for(Scripted([], live=True))):
        assert "READY=1" not in until(heard)
        warm.set()
        until(lambda: "READY=1" in heard())
        until(lambda: "STATUS=the script has ended" in heard())
        time.sleep(2 * workers.STALL_S)
        heard()
        until(lambda: "WATCHDOG=1" in heard())
        heard()
    assert "STOPPING=1" in heard()


@pytest.mark.parametrize("thread", ["capture", "front_end", "estimator", "detector"])
def test_a_stuck_thread_starves_the_watchdog_until_it_moves(thread, heard, monkeypatch):
    go = threading.Event()
    steps = {
        "front_end": (rig.ToyFrontEnd, "push"),
        "estimator": (rig.ToyEstimation, "take"),
        "detector": (rig.ToyDetection, "process"),
    }
    if thread in steps:
        step = getattr(*steps[thread])
        monkeypatch.setattr(*steps[thread], lambda *arguments: go.wait() and step(*arguments))
    daemon = daemon_for(Scripted([signs(HOP) if thread in steps else go.wait], live=True))
    with running(daemon):
        until(lambda: daemon.status.stalled_threads() == [thread])
        for _ in range(2):  # A tick that began before the stall may still be on its way.
            heard()
            until(heard)
        for _ in range(2):
            assert "WATCHDOG=1" not in until(heard)
        go.set()
        until(lambda: "WATCHDOG=1" in heard())


def test_a_stop_does_not_wait_for_the_compiler(monkeypatch):
    done = threading.Event()
    monkeypatch.setattr(service, "warm_up", lambda: done.wait())
    daemon = daemon_for(source := Scripted([]))
    daemon.stop()
    assert daemon.run() == 0
    assert (daemon.stuck_threads, source.closed) == ({"start-up"}, True)
    done.set()


def as_if_the_journal_reads_stderr(monkeypatch, *, ours=True):
    stream = os.fstat(2)
    monkeypatch.setenv("JOURNAL_STREAM", f"{stream.st_dev}:{stream.st_ino + (not ours)}")


@pytest.mark.parametrize("ours", [True, False])
def test_lines_carry_their_priority_only_to_the_journal(ours, monkeypatch, capfd):
    as_if_the_journal_reads_stderr(monkeypatch, ours=ours)
    daemon_for(Scripted([Waiting("unplugged"), signs(HOP)]), bits=Path("/dev/full")).run()
    lines = [re.fullmatch(r"(<\d>)?(.*)", line) for line in capfd.readouterr().err.splitlines()]
    priorities = {(json.loads(line[2])["level"], line[1]) for line in lines}
    expected = {"info": "<6>", "warning": "<4>", "error": "<3>"}
    assert priorities == {(level, mark if ours else None) for level, mark in expected.items()}


def test_a_bad_config_is_an_error_in_the_journal_and_is_not_restarted(tmp_path, monkeypatch, capfd):
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(Path(__file__).parents[2] / "systemd/cu-receiver.service")
    (tmp_path / "config.toml").write_text("[radio]\ngain = 3")
    as_if_the_journal_reads_stderr(monkeypatch)
    monkeypatch.setattr("sys.argv", ["cu-receiver", "run", f"--config={tmp_path}/config.toml"])
    with pytest.raises(SystemExit) as ending:
        main()
    assert str(ending.value.code) == unit["Service"]["RestartPreventExitStatus"]
    assert capfd.readouterr().err.startswith("<3>error: ")


def test_a_radio_that_has_worked_and_then_refuses_is_not_taken_for_a_bad_config(capfd):
    def refuse():
        raise InputError("it came back at another rate")

    with pytest.raises(workers.ThreadFailedError):
        daemon_for(Scripted([signs(HOP), refuse], live=True)).run()
    assert rig.log_of(capfd)[-1]["message"] == "it came back at another rate"


def test_another_process_s_watchdog_is_not_ours(monkeypatch):
    monkeypatch.setenv("WATCHDOG_USEC", "5000000")
    assert watchdog_s() == 5
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
    assert watchdog_s() is None
