"""A log, a file or a command that does not keep up."""

import json
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cu_receiver.daemon import file_writer, log
from cu_receiver.link.results import FileStatus, LinkReport, LinkTotals
from cu_receiver.outputs import files
from cu_receiver.outputs.subscriber import Subscriber
from tests.daemon import rig
from tests.daemon.rig import HOP, Scripted, daemon_for, log_of, packed, running, signs, until


@pytest.fixture
def disk(monkeypatch):
    """Writes to the output files wait until this is set."""
    moving, write_all = threading.Event(), files.write_all
    monkeypatch.setattr(files, "write_all", lambda *data: moving.wait() and write_all(*data))
    monkeypatch.setattr(file_writer, "QUEUED_BYTES", 3000)
    yield moving
    moving.set()


def test_a_stuck_disk_costs_a_radio_only_the_bits_that_found_no_room(disk, tmp_path):
    def recover():
        until(lambda: daemon.tally.samples == 50 * HOP)
        disk.set()

    def chunks():
        yield from (ones, recover)
        while not done.wait(0.01):
            yield ones[:HOP]

    ones, done = -np.ones(50 * HOP, np.complex64), threading.Event()
    outputs = {"bits": tmp_path / "bits", "diagnostics": tmp_path / "lines"}
    daemon = daemon_for(Scripted(chunks(), live=True), buffer_s=20, **outputs)
    with running(daemon):
        until(lambda: all(path.stat().st_size > 30_000 for path in outputs.values()))
        done.set()
    bits = np.fromfile(outputs["bits"], np.uint8)
    assert (bits[0], bits[40 * HOP // 8], bits[-1]) == (255, 0, 255)
    headers = [json.loads(line) for line in outputs["diagnostics"].read_text().splitlines()]
    assert headers[0]["seq"] == 0
    status = daemon.status.full()
    assert status["lost_samples"] == 0 < status["problems"]


def test_a_replay_waits_for_a_slow_disk_and_loses_nothing(disk, tmp_path):
    samples = signs(50 * HOP)
    daemon = daemon_for(Scripted([samples]), bits=tmp_path / "bits")
    with running(daemon) as run:
        until(lambda: daemon.tally.samples >= 6 * HOP)
        disk.set()
        assert run.result(20) == 0
    assert (tmp_path / "bits").read_bytes() == packed(samples)


@pytest.mark.parametrize("live", [True, False])
def test_a_stop_does_not_wait_for_a_stuck_disk(disk, live, tmp_path, capfd):
    source = Scripted([signs(10 * HOP)], live=live)
    daemon = daemon_for(source, bits=tmp_path / "bits", wait_for_subscriber=True)
    with running(daemon) as run, Subscriber(daemon.endpoints["publish"]) as subscriber:
        until(lambda: daemon.tally.samples >= 6 * HOP)
        daemon.stop()
        rig.to_the_end(subscriber)
        assert run.result(20) == 0
    assert any("left unfinished" in entry.get("message", "") for entry in log_of(capfd))


def test_a_log_that_was_not_read_says_how_many_lines_it_lost(monkeypatch):
    reading, lines = threading.Event(), []
    monkeypatch.setattr(log, "write_line", lambda line: reading.wait() and lines.append(line))
    monkeypatch.setattr(log, "QUEUED_BYTES", 1000)
    writer = log.LogWriter("info")
    writer.start()
    for number in range(100):
        writer.log.info("line", number=number)
    reading.set()
    until(lambda: sum(json.loads(line).get("dropped_lines", 1) for line in lines) == 100)
    assert json.loads(lines[0])["number"] == 0
    assert len(lines) < 20
    writer.close()


def test_a_library_that_writes_to_a_full_pipe_is_not_held_up():
    script = (
        "import ctypes; from cu_receiver.outputs.stderr import never_block; never_block()\n"
        "for _ in range(1000): ctypes.CDLL(None).dprintf(2, b'O' * 1000)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        try:
            assert process.wait(60) == 0
        finally:
            process.kill()


def test_a_rotated_file_goes_on_under_its_old_name(tmp_path):
    path, rotated = tmp_path / "bits", tmp_path / "bits.1"

    def rotate():
        until(lambda: path.stat().st_size == HOP // 8)
        daemon.hang_up()  # With the file still in its place, this changes nothing.
        yield signs(HOP, 1)
        until(lambda: path.stat().st_size == 2 * HOP // 8)
        path.rename(rotated)
        daemon.hang_up()

    def chunks():
        yield signs(HOP, 0)
        yield from rotate()
        yield signs(HOP, 2)

    daemon = daemon_for(Scripted(chunks()), bits=path)
    assert daemon.run() == 0
    assert rotated.read_bytes() == packed(signs(HOP, 0)) + packed(signs(HOP, 1))
    assert path.read_bytes() == packed(signs(HOP, 2))


@pytest.fixture
def arriving(monkeypatch, tmp_path):
    """Makes a daemon whose toy core delivers one of these names with each hop."""

    def make(names, script, *, live=False, hops=None, **options):
        waiting, process = list(names), rig.ToyDetection.process

        def deliver(self, hop):
            facts = {"size_bytes": 1, "sha256": "ab", "complete": True, "missing_bytes": 0}
            found = [FileStatus(name=it, path=Path(it), **facts) for it in waiting[:1]]
            del waiting[:1]
            link = LinkReport(files=tuple(found), totals=LinkTotals(frames=1))
            return replace(process(self, hop), link=link)

        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(rig.ToyDetection, "process", deliver)
        source = Scripted([signs((hops or len(names)) * HOP)], live=live)
        return daemon_for(source, files_dir=tmp_path, on_file=("sh", "-c", script, "sh"), **options)

    return make


def test_the_command_gets_each_path_as_one_absolute_argument(arriving, tmp_path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    names = ["$(touch owned); a b", "-rf"]
    assert arriving(names, 'echo "$# $1$CREDENTIALS_DIRECTORY" >>calls').run() == 0
    assert (tmp_path / "calls").read_text().splitlines() == [f"1 {tmp_path / it}" for it in names]
    assert not (tmp_path / "owned").exists()


def test_a_failed_command_is_a_problem_with_the_end_of_its_output(arriving, capfd):
    assert arriving(["a"], "yes | head -c 3000000; echo no such host >&2; exit 7").run() == 0
    (problem,) = (entry["message"] for entry in log_of(capfd) if entry["event"] == "problem")
    assert "exit status 7" in problem
    assert problem.endswith("no such host")
    assert len(problem) < 1500


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


def test_a_hung_command_delays_no_hop_and_ends_with_the_daemon(arriving, tmp_path):
    daemon = arriving(["a", "b"], "sleep 100 & echo $! >new; mv new pid; wait", live=True, hops=50)
    with running(daemon):
        until(lambda: daemon.tally.samples == 50 * HOP and (tmp_path / "pid").exists())
        pid = int((tmp_path / "pid").read_text())
        assert not has_ended(pid)
    until(lambda: has_ended(pid))


def test_a_command_is_killed_at_its_time_limit_and_the_next_one_runs(arriving, capfd):
    assert arriving(["a", "b"], "exec sleep 100 >&- 2>&-", on_file_timeout_s=0.1).run() == 0
    problems = [entry["message"] for entry in log_of(capfd) if entry["event"] == "problem"]
    assert [text.rpartition("/")[2] for text in problems] == [
        "a: it was killed after 0.1 s",
        "b: it was killed after 0.1 s",
    ]
