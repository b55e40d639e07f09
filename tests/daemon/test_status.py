"""What the daemon says of itself, and to whom."""

import json
import re
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from cu_receiver.channel import Emitter, Role
from cu_receiver.cli import keygen
from cu_receiver.cli import status as status_command
from cu_receiver.daemon import board, load, scope, service
from cu_receiver.daemon.condition import Evidence, condition_of
from cu_receiver.link.results import FileStatus, LinkReport
from cu_receiver.outputs.conditions import Condition
from cu_receiver.outputs.subscriber import Subscriber
from cu_receiver.outputs.viewer import Viewer
from cu_receiver.receiver.view import View
from cu_receiver.report import JammerKind, State
from tests.daemon import rig
from tests.daemon.rig import ANY_PORT, HOP, Scripted, daemon_for, log_of, running, signs, until
from tests.outputs.reports import jammer_of, report_of

DOCS = (Path(__file__).parents[2] / "docs" / "messages.md").read_text()
STRANGER = Emitter(id=1, role=Role.UNKNOWN, paths=(), power=1.0)
JAMMED = {"jammer": JammerKind.OFDM, "sjr_db": -20.0}
NOISY = {"jammer": JammerKind.NOISE, "interference": [jammer_of("noise")]}
UNHEARD = report_of(state=State.SEARCHING, **NOISY)


@pytest.fixture(autouse=True)
def quick_ticks(monkeypatch):
    monkeypatch.setattr(service, "_TICK_S", 0.05)


def steady(count=HOP):
    """A radio that gives a few samples now and then, for ever."""
    while True:
        time.sleep(0.02)
        yield signs(count)


@pytest.mark.parametrize(
    ("seen", "condition", "words"),
    [
        ({"preparing": "compiling", "waiting_for": "x"}, "starting", "Compiling."),
        ({"waiting_for": "cannot open it", "overloaded": True}, "no_radio", "Cannot open it."),
        ({"stalled": ("capture",)}, "no_radio", "stopped giving samples"),
        ({"stalled": ("capture", "estimator", "detector")}, "stalled", "detector thread"),
        ({"overloaded": True, "decoded_share": 0.02}, "overloaded", "2% of the signal"),
        ({"overloaded": True}, "overloaded", "falling behind"),
        ({"overloaded": True, "dropping": True}, "overloaded", "drops the rest"),
        ({"report": report_of(state=State.SEARCHING, input_power=0)}, "searching", "zero"),
        ({"report": report_of(state=State.LOST)}, "searching", "no longer heard"),
        ({"report": UNHEARD, "ambiguity": "give --los-doppler"}, "searching", "--los-doppler"),
        ({"report": report_of(state=State.LOST, emitters=[STRANGER])}, "searching", "Emitters"),
        ({"report": UNHEARD}, "jammed", "a noise jammer"),
        ({"report": report_of(estimated_ber=0.3, **JAMMED)}, "jammed", "30% of its bits"),
        ({"report": UNHEARD, "keyed": True, "foreign_frames": 9}, "wrong_key", "our key"),
        ({"keyed": True, "foreign_frames": 9, "frames": 9}, "locked", "no jammer"),
        ({"report": report_of(**JAMMED)}, "locked", "an OFDM jammer that is 20 dB louder"),
        ({"report": UNHEARD}, "jammed", "a second one would null it"),
        ({"report": report_of(state=State.SEARCHING)}, "searching", "--noise-floor"),
        ({"report": report_of(estimated_ber=0.03, **NOISY), "frames": 0}, "locked", "--code-rate"),
        ({"report": report_of(antennas=2)}, "locked", "One antenna is dead"),
        ({"frames": 0}, "locked", "No frames"),
        ({"report": report_of(clipped_fraction=0.2)}, "locked", "lower the gain"),
        ({"lost_share": 0.3}, "locked", "lost 30%"),
    ],
)
def test_each_condition_gives_its_reason(seen, condition, words):
    found, reason = condition_of(Evidence(**{"report": report_of()} | seen))
    assert found == condition
    assert words in reason


def test_an_overloaded_daemon_says_so_skips_ahead_and_counts_by_the_wall_clock(monkeypatch, capfd):
    slow, process = threading.Event(), rig.ToyDetection.process

    def slowly(self, hop):
        time.sleep(0.1 * (slow.is_set() and hop[1].any()))
        return process(self, hop)

    slow.set()
    monkeypatch.setattr(rig.ToyDetection, "process", slowly)
    daemon = daemon_for(Scripted(steady(3 * HOP), live=True), buffer_s=0.2)
    with running(daemon), Subscriber(daemon.endpoints["publish"], ["stats"]) as subscriber:
        until(lambda: daemon.status.full()["overruns"] >= 2)
        until(lambda: subscriber.receive(20).header["overloaded"])
        status = daemon.status.full()
        assert status["condition"] == "overloaded"
        assert daemon.status.line().startswith("overloaded")
        assert status["gaps"] == status["overruns"]
        # The toy core calls even a gap's bits locked, so the share is what shows the loss.
        assert int(re.search(r"(\d+)%", status["reason"])[1]) < 50
        monkeypatch.setattr(load, "WINDOW_S", 0.2)
        slow.clear()
        until(lambda: "caught_up" in str(daemon.status.full()["recent_events"]))
    entries = log_of(capfd)
    assert "overloaded" in [entry["event"] for entry in entries]
    assert entries[-1]["message"].startswith("Overloaded: only ")


def test_a_replay_that_falls_behind_reports_the_bits_that_it_really_gives(monkeypatch):
    process = rig.ToyDetection.process
    monkeypatch.setattr(rig.ToyDetection, "process", lambda *it: time.sleep(0.05) or process(*it))
    daemon = daemon_for(Scripted([signs(1000 * HOP)]), fast=False, buffer_s=0.1)
    with running(daemon), Subscriber(daemon.endpoints["publish"], ["stats"]) as subscriber:
        stats = until(lambda: (it := subscriber.receive(20).header)["overloaded"] and it)
        assert 0 < stats["throughput_bps"] < 2 * HOP / 0.05 < 625e3
        assert stats["lost_samples"] == 0


@pytest.mark.parametrize(
    ("options", "authenticated"),
    [({}, None), ({"framed": True}, False), ({"require_key": True}, True)],
)
def test_the_ready_line_and_the_status_say_whether_frames_are_authenticated(
    options, authenticated, tmp_path, monkeypatch, capfd
):
    (tmp_path / ("link-key" if authenticated else "link_key")).write_text("k" * 32)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    daemon = daemon_for(Scripted([]), **options)
    daemon.run()
    (ready,) = (entry for entry in log_of(capfd) if entry["event"] == "ready")
    assert ready.get("authenticated") is daemon.status.full()["authenticated"] is authenticated


def test_a_file_s_time_left_follows_its_pace_and_a_pause_is_shown(monkeypatch):
    now = 0.0
    monkeypatch.setattr(board, "time", type("Clock", (), {"monotonic": lambda: now}))
    file = FileStatus(
        name="a", size_bytes=1000, sha256="", complete=False, missing_bytes=1000, path=None
    )
    kept = board.Board()
    for now, missing_bytes in ((0.0, 1000), (30.0, 900), (31.0, 800), (32.0, 700)):  # noqa: B007
        progress = (replace(file, missing_bytes=missing_bytes),)
        kept.observe(None, report_of(link=LinkReport(progress=progress)))
    assert kept.transfers()[0].items() >= {"fraction_done": 0.3, "time_left_s": 7}.items()
    now = 40.0
    assert kept.transfers()[0].items() >= {"paused": True, "time_left_s": None}.items()
    assert set(kept.transfers()[0]) <= set(re.findall(r"`(\w+)`", DOCS))


def test_pictures_are_made_only_while_someone_asks_for_them_by_name(monkeypatch):
    tone, views = np.exp(2j * np.pi * np.arange(HOP) / 4).astype(np.complex64), []

    def view_of(*_):
        views.append(View(sample=0, shift_hz=1e3, received=tone, cancelled=tone / 10, symbols=tone))
        return views[-1]

    def count_views_in_a_while():
        before, samples = len(views), daemon.tally.samples
        until(lambda: daemon.tally.samples > samples + 15 * HOP)
        return len(views) - before

    monkeypatch.setattr(scope, "view_of", view_of)
    daemon = daemon_for(Scripted(steady(), live=True))
    with running(daemon), Subscriber(daemon.endpoints["publish"], [""]) as of_everything:
        assert of_everything.receive(20)
        assert count_views_in_a_while() == 0
        with Subscriber(daemon.endpoints["publish"], ["spectrum", "constellation"]) as viewer:
            got = {}
            until(lambda: got.update({(it := viewer.receive(20)).topic: it}) or len(got) == 2)
        until(lambda: count_views_in_a_while() == 0)
    axis = got["spectrum"].header
    received, cancelled = np.frombuffer(got["spectrum"].payload, "<f4").reshape(2, axis["bins"])
    assert axis["first_hz"] + received.argmax() * axis["step_hz"] == 625e3 / 4 + 1e3
    assert received.max() - cancelled.max() == pytest.approx(20, abs=0.01)
    np.testing.assert_array_equal(np.frombuffer(got["constellation"].payload, "<c8"), tone[-512:])
    keys = {*axis, *got["constellation"].header, *daemon.status.full(), *Condition}
    assert keys - set(re.findall(r"`(\w+)`", DOCS)) == set()


def test_white_noise_reads_as_its_own_power():
    noise = np.random.default_rng(0).normal(0, 0.1 / 2**0.5, 20_000).view(complex)
    assert scope.spectrum_db(noise).mean() == pytest.approx(-20, abs=0.2)


def status_of(endpoint, *flags, timeout_s=20):
    arguments = [endpoint, f"--timeout={timeout_s}", *flags]
    runner = CliRunner()
    result = runner.invoke(
        status_command.command, arguments, standalone_mode=False, catch_exceptions=False
    )
    return result.return_value, result.stdout


def test_status_exits_0_only_when_locked_and_does_not_start_a_waiting_replay():
    daemon = daemon_for(Scripted(steady(), live=True), wait_for_subscriber=True, framed=True)
    endpoint = daemon.endpoints["publish"]
    with running(daemon):
        until(lambda: "subscriber" in status_of(endpoint)[1])
        assert status_of(endpoint)[0] == 1
        assert daemon.status.full()["samples"] == 0
        with Subscriber(endpoint):
            text = until(lambda: (result := status_of(endpoint))[0] == 0 and result[1])
        assert text.startswith("locked: ")
        assert "NOT authenticated" in text
        assert json.loads(status_of(endpoint, "--json")[1])["samples"] > 0
    code, text = status_of(endpoint, "--json", timeout_s=0.1)
    assert (code, json.loads(text)["condition"]) == (3, "no_daemon")


def test_a_viewer_names_a_refusal_and_gets_in_once_its_key_is_listed(tmp_path, monkeypatch):
    def daemon_with(clients):
        keys = {"curve_key_file": Path("daemon.key_secret"), "curve_clients_dir": Path(clients)}
        return running(daemon_for(Scripted([], live=True), publish="ipc://socket", **keys))

    def says(words):
        return until(lambda: words in (viewer.receive(0.01), viewer.condition())[1][1])

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cu_receiver.outputs.viewer.REDIAL_S", 1.0)
    for name in ("daemon", "others/other", "ours/viewer"):
        CliRunner().invoke(keygen.command, [name])
    keys = {"key_file": Path("ours/viewer.key_secret"), "server_key_file": Path("daemon.key")}
    with Viewer("ipc://socket", ["status"], **keys) as viewer:
        assert says("Nothing listens")
        with daemon_with("others"):
            assert says("refuses us")
        with daemon_with("ours"):
            assert says("The script has ended")


def test_status_says_when_it_was_given_the_control_endpoint():
    daemon = daemon_for(Scripted([], live=True), control=ANY_PORT)
    with running(daemon):
        until(lambda: "--publish" in status_of(daemon.endpoints["control"], timeout_s=0.2)[1])
