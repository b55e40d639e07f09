import csv
import json
import subprocess

import pytest
import zmq
from rich.console import Console

from cu_receiver.outputs import dashboard
from cu_receiver.outputs.messages import Message
from cu_receiver.outputs.subscriber import Subscriber
from cu_receiver.outputs.watch import ThroughputLog, Watch
from tests.cli.program import started


def publish(endpoint, seqs, wait_for):
    """One life of a daemon. It lasts until the monitor has printed `wait_for`."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.rcvtimeo = 60_000
        socket.bind(endpoint)
        while socket.recv() != b"\1stats":
            pass
        socket.send(b"stats: not one of ours")
        for seq in seqs:
            header = {"version": 1, "type": "stats", "seq": seq, "state": "locked"}
            rate = {"throughput_bps": 1000 * len(seqs)}
            socket.send_multipart([b"stats", json.dumps(header | rate).encode(), b""])
        assert any(wait_for)


def test_the_monitor_logs_counts_misses_and_outlives_a_restart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = ("monitor", "ipc://socket", "--log=log.csv", "--interval=0.05", "--duration=60")
    with started(*arguments, stdout=subprocess.PIPE) as monitor:
        assert b"silent" in monitor.stdout.readline()
        publish("ipc://socket", [7, 8, 12], (b"missed messages 3" in it for it in monitor.stdout))
        publish("ipc://socket", [0, 1], (b"2,000 bit/s" in it for it in monitor.stdout))
        monitor.terminate()
        assert monitor.wait(30) == 0
    rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    assert {row["throughput_bps"] for row in rows} == {"0", "3000", "2000"}
    assert (rows[-1]["version"], rows[-1]["missed_messages"]) == ("1", "3")


@pytest.mark.parametrize(("name", "lines"), [("log.CSV", 3), ("log.jsonl", 2)])
def test_a_log_is_continued_with_means_over_signal_time(tmp_path, name, lines):
    watch = Watch()
    for _ in range(2):
        watch.take(Message({"type": "stats", "throughput_bps": 400, "interval_s": 3}))
        watch.take(Message({"type": "stats", "throughput_bps": 0, "interval_s": 1}))
        ThroughputLog(tmp_path / name).write(watch.row(0))
    text = (tmp_path / name).read_text().splitlines()
    rows = csv.DictReader(text) if name.endswith("CSV") else map(json.loads, text)
    assert len(text) == lines
    assert [int(row["throughput_bps"]) for row in rows] == [300, 300]


def test_the_screen_shows_the_link_and_keeps_outside_text_as_text():
    paths = [{"doppler_hz": 412.7, "gain": [0, 10]}, {"doppler_hz": "odd", "gain": [None]}, 3]
    watch = Watch()
    for header in (
        {"type": "stats", "state": "locked", "snr_db": 24.25, "sjr_db": "odd", "jammer": "=1+1"},
        {"type": "channel", "emitters": [{"role": "uav", "paths": paths}]},
        {"type": "file", "name": "[red]\x1b[2J", "complete": True},
    ):
        watch.take(Message(header))
    console = Console(width=100, color_system=None)
    with Subscriber("ipc://nobody") as subscriber, console.capture() as capture:
        console.print(dashboard.screen("here", watch, subscriber))
    for words in ("LOCKED", "24.2 dB", "412.70", "20.00", r"[red]\x1b[2J has arrived"):
        assert words in capture.get()
    assert "=1+1" not in capture.get()
