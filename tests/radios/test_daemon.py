"""The daemon as a process: from each stand-in, through the real libraries, to a subscriber."""

import re
import socket
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from tests.standins.air import Air
from tests.standins.daemon import RunningDaemon

MAX_BER = 1e-3


@pytest.fixture(scope="module")
def air():
    return Air()


@pytest.fixture
def start(tmp_path):
    """The ring is long, so that a busy machine delays the bits and loses none."""
    with ExitStack() as stack:
        yield lambda standin, air, *options, **more: stack.enter_context(
            RunningDaemon(standin.address, air, tmp_path, "--buffer=25", *options, **more)
        )


def finish(daemon):
    assert daemon.terminate() == 0
    assert daemon.score.bit_error_rate < MAX_BER
    assert daemon.missed_messages == 0


def test_clean_and_then_short_reads_lose_nothing(make_standin, start, air):
    standin = make_standin(air.samples)
    daemon = start(standin, air)
    daemon.until_locked()
    standin.inject("short")
    daemon.until(lambda: standin.noted("short"))
    daemon.until_locked(bits=daemon.score.bits + 500_000)
    metrics = daemon.metrics()
    assert (metrics["cu_receiver_source_up"], metrics["cu_receiver_locked"]) == (1, 1)
    finish(daemon)
    assert (daemon.stats["gaps"], daemon.stats["lost_samples"]) == (0, 0)
    assert daemon.stats["jammer"] == "ofdm"
    assert not daemon.heard("loss")
    assert daemon.events[-1]["kind"] == "end"


def test_a_timed_overflow_keeps_sample_time_and_polarity(make_soapy, start, air):
    standin = make_soapy(air.samples)
    daemon = start(standin, air)
    for gaps, fault in enumerate(["overflow", "skip"]):
        daemon.until_locked(gaps=gaps)
        standin.inject(fault, 4321)
    daemon.until_locked(gaps=2)
    assert daemon.metrics()["cu_receiver_lost_samples_total"] == 2 * 4321
    finish(daemon)
    assert daemon.stats["gaps"] == 2
    assert daemon.score.alignments == 3 * daemon.score.alignments[:1]


def test_a_plutos_overflow_is_counted_and_lock_returns(make_pluto, start, air):
    standin = make_pluto(air.samples)
    daemon = start(standin, air)
    daemon.until_locked()
    standin.inject("overflow", 4321)
    daemon.until_locked(gaps=1)
    finish(daemon)
    assert daemon.stats["gaps"] == 1


def test_a_radio_is_taken_up_again_after_a_stall_an_exception_and_a_dropped_link(
    make_standin, start, air
):
    def recovers(gaps):
        bits, wrong = daemon.score.bits, daemon.score.wrong
        daemon.until_locked(gaps=gaps)
        assert daemon.score.wrong - wrong < MAX_BER * (daemon.score.bits - bits)

    standin = make_standin(air.samples)
    daemon = start(standin, air)
    recovers(gaps=0)
    for gaps, fault in enumerate(["stall", "exception"], 1):
        standin.inject(fault)
        recovers(gaps)
        assert len(standin.noted("attempt")) == len(daemon.heard("source_up")) == 1 + gaps
    standin.unplug()
    daemon.until(lambda: "cannot open" in daemon.heard("source_waiting")[-1]["message"])
    metrics = daemon.metrics()
    assert (metrics["cu_receiver_source_up"], metrics["cu_receiver_locked"]) == (0, 0)
    standin.plug()
    recovers(gaps=3)
    finish(daemon)
    assert daemon.stats["gaps"] == 3


class Systemd:
    """The manager's end of the notify protocol."""

    def __init__(self, listener):
        self._listener = listener
        self._lines = []

    @property
    def lines(self):
        with suppress(BlockingIOError):
            while True:
                self._lines += self._listener.recv(4096, socket.MSG_DONTWAIT).decode().split("\n")
        return self._lines

    def since(self, start):
        """The lines from the first that begins with `start`."""
        found = (index for index, line in enumerate(self.lines) if line.startswith(start))
        return self.lines[next(found, len(self.lines)) :]


def test_a_late_radio_is_awaited_quietly_while_systemd_is_kept_informed(
    make_standin, start, air, tmp_path
):
    standin = make_standin(air.samples)
    standin.unplug()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(path := str(tmp_path / "notify"))
        systemd = Systemd(listener)
        daemon = start(
            standin, air, environment={"NOTIFY_SOCKET": path, "WATCHDOG_USEC": "1000000"}
        )
        daemon.until(lambda: systemd.since("STATUS=cannot open").count("WATCHDOG=1") >= 5)
        assert systemd.lines.count("READY=1") == 1
        standin.plug()
        daemon.until(lambda: "WATCHDOG=1" in systemd.since("STATUS=locked"))
        finish(daemon)
        assert "STOPPING=1" in systemd.lines
    assert len(daemon.logged("source_waiting")) == 2  # Opening, and the one cause.
    assert daemon.stats["gaps"] == 0


def test_sigterm_is_obeyed_while_the_library_is_blocked(make_standin, start, air):
    standin = make_standin(air.samples)
    standin.freeze()
    daemon = start(standin, air)
    daemon.until(lambda: standin.noted("attempt"))
    assert daemon.terminate() == 0


def test_a_substituted_rate_an_offset_and_a_mirror_all_at_once(make_soapy, start):
    air = Air(rate_hz=40e6 / 25, offset_hz=350e3)
    standin = make_soapy(air.samples.conj())
    tuning = ["--frequency=27G", "--downconverter-lo=28G", "--tune-offset=350k"]
    daemon = start(standin, air, "--sample-rate=1.61M", *tuning)
    daemon.until_locked(bits=150_000)
    finish(daemon)
    assert "1600000 S/s" in daemon.logged("source_warning")[0]["message"]


def test_a_frequency_out_of_range_ends_the_daemon_with_its_cause(make_pluto, start, air):
    daemon = start(make_pluto(air.samples), air, "--frequency=27G")
    with pytest.raises(AssertionError, match=r"(?s)exit status 2.*error: the Pluto refuses 27 GHz"):
        daemon.until_locked()


def test_the_alert_rules_name_only_metrics_that_the_daemon_has(make_soapy, start, air):
    daemon = start(make_soapy(air.samples), air, "--framed")
    daemon.until(lambda: daemon.stats.get("sjr_db") is not None)
    rules = (Path(__file__).parents[2] / "deploy/alerts.yml").read_text()
    named = set(re.findall(r"\b(?:cu_receiver|process)_\w+", rules))
    assert named
    assert named <= daemon.metrics().keys()
