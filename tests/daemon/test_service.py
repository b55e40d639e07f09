import threading
import time
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from cu_receiver.daemon.workers import ThreadFailedError
from cu_receiver.errors import InputError
from cu_receiver.outputs.subscriber import Subscriber
from cu_receiver.sources.base import Gap, Waiting
from tests.daemon import rig
from tests.daemon.rig import HOP, Scripted, daemon_for, log_of, packed, running, signs, until


def test_a_replay_through_a_small_ring_loses_nothing(tmp_path):
    first, second = signs(400_000), signs(100_016, seed=1)
    source = Scripted([first[:7], first[7:], Gap(1600), second])
    files = {"bits": tmp_path / "bits", "diagnostics": tmp_path / "lines"}
    daemon = daemon_for(source, buffer_s=0.05, wait_for_subscriber=True, **files)
    with running(daemon) as run:
        until(lambda: daemon.status.line() == "waiting for a subscriber")
        assert daemon.status.full()["samples"] == 0
        with Subscriber(daemon.endpoints["publish"]) as subscriber:
            messages = rig.to_the_end(subscriber)
        assert run.result(20) == 0
    expected = packed(first) + bytes(200) + packed(second)
    assert rig.bits_of(messages) == expected == files["bits"].read_bytes()
    assert files["diagnostics"].read_bytes().splitlines() == [each.json for each in messages]
    assert source.closed
    assert not daemon.stuck_threads


def test_a_replay_is_no_faster_than_the_recording():
    started = time.monotonic()
    assert daemon_for(Scripted([signs(250_000)]), fast=False).run() == 0
    assert time.monotonic() - started >= 0.4


def test_a_live_overrun_is_counted_and_passed_on_as_a_known_gap(tmp_path, monkeypatch, capfd):
    go, process = threading.Event(), rig.ToyDetection.process
    monkeypatch.setattr(rig.ToyDetection, "process", lambda *hop: go.wait() and process(*hop))
    ones = -np.ones(16_000, np.complex64)

    def catch_up():
        go.set()
        until(lambda: daemon.status.health()["ring_fill"] == 0)

    source = Scripted([*[ones] * 50, catch_up, ones, lambda: daemon.stop()], live=True)
    daemon = daemon_for(source, buffer_s=0.1, bits=tmp_path / "bits")
    assert daemon.run() == 0
    bits = np.unpackbits(np.fromfile(tmp_path / "bits", np.uint8))
    health = daemon.status.health()
    assert len(bits) == 51 * len(ones)
    assert bits[-len(ones) :].all()
    assert health["lost_samples"] == np.count_nonzero(bits == 0) > 0
    assert health["overruns"] == health["gaps"] >= 1
    assert [entry["event"] for entry in log_of(capfd)].count("overrun") == 1


@pytest.mark.parametrize(("behind_s", "overloaded"), [(1.0, False), (2.0, True), (3.9, True)])
def test_a_receiver_that_falls_behind_to_acquire_catches_up_and_loses_nothing(
    behind_s, overloaded, tmp_path, monkeypatch
):
    acquired, take, seen = threading.Event(), rig.ToyEstimation.take, []
    monkeypatch.setattr(rig.ToyEstimation, "take", lambda *it: acquired.wait() and take(*it))
    backlog, later = signs(round(behind_s * 625e3) // 16 * 16), signs(200_000, seed=1)

    def catch_up():
        seen.append(daemon.status.full())
        acquired.set()
        until(lambda: daemon.status.health()["ring_fill"] == 0)
        seen.append(daemon.status.full())

    source = Scripted([backlog, catch_up, later], live=True)
    daemon = daemon_for(source, bits=tmp_path / "bits")
    with running(daemon):
        until(lambda: daemon.tally.samples > len(backlog) + len(later) - HOP)
    behind, caught_up = seen
    assert (behind["overloaded"], caught_up["overloaded"]) == (overloaded, False)
    assert "drops" not in behind["reason"]
    assert (tmp_path / "bits").read_bytes() == packed(backlog) + packed(later)


def test_samples_that_wait_for_the_estimator_outlast_their_place_in_the_ring(tmp_path, monkeypatch):
    samples, take = signs(10 * HOP), rig.ToyEstimation.take
    monkeypatch.setattr(rig.ToyEstimation, "take", lambda *it: time.sleep(0.005) or take(*it))
    assert daemon_for(Scripted([samples]), buffer_s=0.01, bits=tmp_path / "bits").run() == 0
    assert (tmp_path / "bits").read_bytes() == packed(samples)


def test_a_late_radio_brings_its_own_rate(stages, capfd):
    absent = [Waiting("unplugged")] * 100
    source = Scripted(
        [*absent, lambda: setattr(source, "rate_hz", 1e6), signs(HOP)], live=True, rate_hz=None
    )
    source.offset_hz = 100e3
    daemon = daemon_for(source, sample_rate_hz=999e3, offset_hz=5e3)
    with running(daemon):
        until(lambda: daemon.tally.samples)
    settings = stages[rig.ToyFrontEnd].settings
    assert (settings.source_rate_hz, settings.offset_hz) == (1e6, 105e3)
    assert [entry.get("message") for entry in log_of(capfd)].count("unplugged") == 1


@pytest.mark.parametrize(
    ("thread", "owner", "method"),
    [
        ("capture", Scripted, "read"),
        ("front_end", rig.ToyFrontEnd, "push"),
        ("estimator", rig.ToyEstimation, "take"),
        ("detector", rig.ToyDetection, "process"),
    ],
)
def test_a_failed_thread_ends_the_run_with_its_cause(thread, owner, method, monkeypatch, capfd):
    monkeypatch.setattr(owner, method, lambda *_: 1 / 0)
    daemon = daemon_for(Scripted([signs(500_000)], live=True))
    with pytest.raises(ThreadFailedError, match=f"division by zero.* in the {thread} thread"):
        daemon.run()
    assert "ZeroDivisionError" in log_of(capfd)[-1]["exception"]


def test_a_source_refused_at_its_first_read_truncates_nothing(tmp_path):
    def refuse():
        raise InputError("it is a web page")

    (tmp_path / "bits").write_bytes(b"precious")
    with pytest.raises(InputError, match="web page"):
        daemon_for(Scripted([refuse]), bits=tmp_path / "bits").run()
    assert (tmp_path / "bits").read_bytes() == b"precious"


def test_a_full_disk_is_reported_once_and_reception_goes_on(capfd):
    samples = signs(20 * HOP)
    daemon = daemon_for(Scripted([samples]), bits=Path("/dev/full"), wait_for_subscriber=True)
    with running(daemon) as run, Subscriber(daemon.endpoints["publish"]) as subscriber:
        messages = rig.to_the_end(subscriber)
        assert run.result(20) == 0
    assert rig.bits_of(messages) == packed(samples)
    told = [each.header["message"] for each in messages if each.header.get("kind") == "problem"]
    logged = [entry["message"] for entry in log_of(capfd) if entry["level"] == "error"]
    assert told == logged == ["cannot write /dev/full: No space left on device"]
    assert daemon.status.full()["problems"] == 20


def test_metrics_follow_the_link_and_forget_it_when_the_radio_goes():
    def scrape():
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(daemon.endpoints["metrics"]) as reply:
            families = text_string_to_metric_families(reply.read().decode())
        return {s.name.removeprefix("cu_receiver_"): s.value for f in families for s in f.samples}

    unplug = threading.Event()
    source = Scripted([signs(8 * HOP), Gap(2 * HOP), unplug.wait], live=True)
    daemon = daemon_for(source, metrics=("127.0.0.1", 0))
    with running(daemon):
        until(lambda: daemon.status.full().get("sample") == 10 * HOP)
        metrics = scrape()
        unplug.set()
        until(lambda: not scrape()["source_up"])
        later = scrape()
    expected = {"locked": 1, "snr_db": 20, "samples_total": 8 * HOP, "lost_samples_total": 2 * HOP}
    assert metrics.items() >= expected.items()
    assert metrics["latency_seconds"] > 0 < metrics["thread_cpu_seconds_total"]
    assert (later["locked"], later["throughput_bits_per_second"]) == (0, 0)
    assert "snr_db" not in later
