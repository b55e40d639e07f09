import csv
import json
import subprocess

import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console

from cu_receiver.outputs import dashboard
from cu_receiver.outputs.daemon_view import DaemonView
from cu_receiver.outputs.messages import Message, to_json
from cu_receiver.outputs.throughput_log import ThroughputLog, next_row
from cu_receiver.outputs.viewer import Viewer
from tests.cli.program import started
from tests.daemon.rig import JSON, until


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
        assert b"silent, no daemon" in monitor.stdout.readline()
        publish("ipc://socket", [7, 8, 12], (b"missed messages 3" in it for it in monitor.stdout))
        publish("ipc://socket", [0, 1], (b"2,000 bit/s" in it for it in monitor.stdout))
        monitor.terminate()
        assert monitor.wait(30) == 0
    rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    assert {row["throughput_bps"] for row in rows} == {"0", "3000", "2000"}
    assert (rows[-1]["version"], rows[-1]["missed_messages"]) == ("1", "3")


@pytest.mark.parametrize(("name", "lines"), [("log.CSV", 3), ("log.jsonl", 2)])
def test_a_log_is_continued_with_means_over_signal_time(tmp_path, name, lines):
    daemon = DaemonView()
    for _ in range(2):
        daemon.take(Message({"type": "stats", "throughput_bps": 400, "interval_s": 3}))
        daemon.take(Message({"type": "stats", "throughput_bps": 0, "interval_s": 1}))
        ThroughputLog(tmp_path / name).write(next_row(daemon, 0))
    text = (tmp_path / name).read_text().splitlines()
    rows = csv.DictReader(text) if name.endswith("CSV") else map(json.loads, text)
    assert len(text) == lines
    assert [int(row["throughput_bps"]) for row in rows] == [300, 300]


@pytest.fixture(scope="module")
def shown():
    """Gives the screen and the line of a monitor that has been sent these headers."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.bind("tcp://127.0.0.1:0")
        with Viewer(socket.last_endpoint.decode(), [""]) as viewer:

            def show(*headers):
                viewer.daemon = DaemonView()
                for header in headers:
                    text = to_json(header | {"version": 1, "seq": 0})
                    socket.send_multipart([header["type"].encode(), text, b""])
                    assert viewer.receive(60)
                console = Console(width=120, color_system=None)
                with console.capture() as capture:
                    console.print(dashboard.screen(viewer))
                return capture.get(), dashboard.line(next_row(viewer.daemon, 0), viewer)

            until(lambda: socket.poll(0))
            yield show


def test_the_screen_shows_the_link_and_keeps_outside_text_as_text(shown):
    paths = [{"doppler_hz": 412.7, "gain": [0, 10]}, {"doppler_hz": "odd", "gain": [None]}, 3]
    outdoors = {"modulation": "qpsk", "doppler_spread_hz": 80, "scattered_share": 0.2}
    jammers = [{"role": "jammer", "id": n, "distortion_db": -25, "paths": paths} for n in (1, 2, 3)]
    screen, _ = shown(
        {"type": "stats", "state": "locked", "snr_db": 24.25, "sjr_db": "odd", "jammer": "=1+1"},
        {"type": "channel", "emitters": [{"role": "uav", "paths": paths, **outdoors}, *jammers]},
        {"type": "file", "name": "[red]\x1b[2J", "complete": True},
    )
    for words in ("LOCKED", "24.2 dB", "412.70", "20.00", r"[red]\x1b[2J has arrived"):
        assert words in screen
    assert "qpsk, spread 80 Hz, 20% scattered" in screen
    assert "jammer 3: distortion -25 dB" in screen
    assert "=1+1" not in screen


def test_the_screen_and_the_line_give_the_reason_and_each_file_s_progress(shown):
    file = {"name": "map.tif", "size_bytes": 8000, "fraction_done": 0.25, "time_left_s": 12}
    status = {"condition": "overloaded", "reason": "Too slow.", "transfers": [file]}
    for text in shown({"type": "stats", "state": "locked"}, {"type": "status", **status}):
        for words in ("overloaded", "too slow.", "map.tif", "25% of 8,000 bytes, 12 s left"):
            assert words in text.lower()
        assert "locked" not in text.lower()


def test_the_screen_and_the_line_describe_each_jammer(shown):
    pulses = {"kind": "pulsed", "over_uav_db": 20.2, "duty": 0.15, "cancelled_db": 0}
    stats = {"interference": [pulses, {"kind": "=1+1", "duty": "odd"}], "state": "locked"}
    screen, line = shown({"type": "stats", "antennas": 2, "live_antennas": 1, **stats})
    for words in ("pulsed", "20 dB above the UAV, 15% duty, not cancelled", "unknown"):
        assert words in screen
        assert words in line
    assert "1 of 2 antennas alive" in screen


def test_a_dropped_backlog_leaves_the_last_sight_of_the_air_until_there_is_a_new_one():
    def hop(emitters, **stats):
        daemon.take(Message({"type": "channel", "emitters": emitters}))
        daemon.take(Message({"type": "stats", "overloaded": True, **stats}))
        return len(daemon.emitters), daemon.stats.get("snr_db")

    daemon = DaemonView()
    assert hop([{"role": "uav"}], input_power_db=0, snr_db=20) == hop([]) == (1, 20)
    assert hop([], input_power_db=-30) == (0, None)


def objects(*keys, **inner):
    return st.fixed_dictionaries({}, optional=dict.fromkeys(keys, JSON) | inner)


PATHS = st.lists(objects("doppler_hz", "gain"), max_size=2)
HEADERS = objects(
    *("condition", "reason", "state", "snr_db", "interval_s", "start_time", "kind", "name"),
    emitters=st.lists(objects("role", "id", "scattered_share", paths=PATHS), max_size=2),
    interference=st.lists(objects("kind", "power_db", "centre_hz", "bandwidth_hz"), max_size=2),
    transfers=st.lists(objects("name", "size_bytes", "fraction_done", "time_left_s"), max_size=2),
    recent_events=st.lists(objects("number", "time", "message"), max_size=2),
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(header=HEADERS)
def test_no_message_can_break_the_screen_or_steer_the_terminal(shown, header):
    topics = ("event", "file", "status", "channel", "stats")
    screen, line = shown(*(header | {"type": topic} for topic in topics))
    assert screen.replace("\n", "").isprintable()
    assert line.isprintable()
