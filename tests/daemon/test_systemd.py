import os
import socket
import threading
import time

import pytest

from cu_receiver.daemon import service, workers
from cu_receiver.daemon.notify import watchdog_s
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


@pytest.mark.parametrize("thread", ["capture", "estimator", "detector"])
def test_a_stuck_thread_starves_the_watchdog_until_it_moves(thread, heard, monkeypatch):
    go = threading.Event()
    steps = {"estimator": (rig.ToyEstimation, "push"), "detector": (rig.ToyDetection, "process")}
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


def test_another_process_s_watchdog_is_not_ours(monkeypatch):
    monkeypatch.setenv("WATCHDOG_USEC", "5000000")
    assert watchdog_s() == 5
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
    assert watchdog_s() is None
