"""A disk that is full, slow, small or cut off loses no file and stops no frame."""

import contextlib
import errno
import os
import re
import resource
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

from cu_receiver.link import files, inbox, partial, storage
from cu_receiver.link.receiver import LinkReceiver
from cu_receiver.link.store import STATE_FOLDER
from cu_receiver.outputs.summary import describe_file
from tests.link.bench import (
    KEY,
    WAVEFORM,
    Uav,
    content,
    delivered,
    failing,
    frames_of,
    receive,
    soft,
)

DATA = content(30_000)
FRAMES = frames_of(DATA, key=KEY)


@contextlib.contextmanager
def no_file_over(size_bytes):
    """As on a full disk, writes are cut short and then fail, in SQLite too."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def keyed(folder, **options):
    return Uav(LinkReceiver(WAVEFORM, key=KEY, files_dir=folder, **options))


@pytest.mark.parametrize("memory_bytes", [0, files.MAX_UNSAVED_BYTES])
@pytest.mark.parametrize("room_bytes", [0, 12_345])
def test_a_looped_burst_delivers_after_a_full_disk(tmp_path, monkeypatch, room_bytes, memory_bytes):
    monkeypatch.setattr(files, "MAX_UNSAVED_BYTES", memory_bytes)
    uav = keyed(tmp_path)
    with no_file_over(room_bytes):
        full = uav.send(FRAMES * 2)
    assert full.totals.frames == full.totals.frames_rejected == len(FRAMES)
    assert full.problems[0].startswith("cannot store files")
    assert delivered(tmp_path) == {}
    assert uav.send(FRAMES).totals.files == 1
    assert delivered(tmp_path) == {"scan.bin": DATA}


def test_a_looped_burst_delivers_though_a_restart_kept_only_the_replay_guard(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(partial.PartialFile, "save", failing(errno.ENOSPC))
        patch.setattr(os, "fsync", failing(errno.ENOSPC))
        receive(soft(FRAMES), files_dir=tmp_path, key=KEY)
    outcome = receive(soft(FRAMES), files_dir=tmp_path, key=KEY)
    assert (outcome.frames, delivered(tmp_path)) == ((), {"scan.bin": DATA})


def test_a_file_heard_on_a_full_disk_arrives_when_there_is_room_with_no_second_pass(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(files, "_FIRST_RETRY_S", 0.0)
    uav = keyed(tmp_path)
    with no_file_over(0):
        uav.send(FRAMES)
        assert [status.complete for status in uav.receiver.push([]).files] == [False]
    assert [status.complete for status in uav.receiver.push([]).files] == [True]
    assert delivered(tmp_path) == {"scan.bin": DATA}


def test_a_file_that_the_disk_refused_is_delivered_after_a_restart(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing(errno.ENOSPC))
        outcome = receive(soft(FRAMES), files_dir=tmp_path)
    assert outcome.problems == ("cannot store files: No space left on device",)
    assert "all of scan.bin was heard" in describe_file(outcome.files[0])
    assert ([status.complete for status in outcome.files], delivered(tmp_path)) == ([False], {})
    receive(soft(frames_of(DATA, burst_id=2)[:1]), files_dir=tmp_path)
    assert delivered(tmp_path) == {"scan.bin": DATA}


def test_a_restart_on_a_full_disk_still_receives(tmp_path):
    first, second = (soft(frames_of(DATA, key=KEY, burst_id=i)[:5]) for i in (1, 2))
    receive(first, files_dir=tmp_path, key=KEY)
    with no_file_over(0):
        outcome = receive(np.concatenate([second, first]), files_dir=tmp_path, key=KEY)
    assert (outcome.totals.frames, outcome.totals.frames_rejected) == (5, 5)
    assert outcome.problems[0].startswith("cannot store files")


@pytest.mark.parametrize("seed", range(5))
def test_symbols_damaged_by_a_power_cut_are_heard_again(tmp_path, seed):
    rng = np.random.default_rng(seed)
    receive(soft(FRAMES[:20]), files_dir=tmp_path, key=KEY)
    (path,) = (tmp_path / STATE_FOLDER).glob("partial-v1/*/*")
    data = bytearray(path.read_bytes()[: rng.integers(10_000, 20_000)])
    start = rng.integers(5000)
    data[start : start + 4096] = rng.bytes(4096) if seed % 2 else bytes(4096)
    path.write_bytes(data)
    receive(soft(FRAMES[:15]), files_dir=tmp_path, key=KEY)
    outcome = receive(soft(FRAMES[15:32]), files_dir=tmp_path, key=KEY)
    assert (outcome.problems, delivered(tmp_path)) == ((), {"scan.bin": DATA})


def test_the_state_folder_may_be_deleted_under_a_running_receiver(tmp_path):
    uav = keyed(tmp_path)
    uav.send(FRAMES[:20])
    shutil.rmtree(tmp_path / STATE_FOLDER)
    uav.send(FRAMES[20:] + FRAMES)
    assert delivered(tmp_path) == {"scan.bin": DATA}


def test_a_file_costs_under_four_times_its_size_in_room_and_in_writes(tmp_path, monkeypatch):
    def written_bytes():
        return int(re.search(r"wchar: (\d+)", Path("/proc/thread-self/io").read_text())[1])

    def note_room(descriptor):
        rooms.append(sum(path.stat().st_blocks * 512 for path in tmp_path.rglob("*")))

    data, rooms = content(300_000), []
    frames = frames_of(data, key=KEY)
    LinkReceiver.warm_up()
    monkeypatch.setattr(os, "fsync", note_room)
    monkeypatch.setattr(inbox, "sync", lambda path: None)
    before = written_bytes()
    uav = keyed(tmp_path)
    uav.send(frames * 2)
    uav.receiver.finish()
    assert delivered(tmp_path) == {"scan.bin": data}
    assert 2 * len(data) < written_bytes() - before < 4 * len(data)
    assert 2 * len(data) < max(rooms) < 4 * len(data)


@pytest.fixture
def stuck_disk(monkeypatch):
    """Every write waits until the event is set."""
    moving, save = threading.Event(), files.FileCollector.save
    monkeypatch.setattr(files.FileCollector, "save", lambda self: moving.wait(60) and save(self))
    yield moving
    moving.set()


def test_frames_flow_while_the_disk_is_stuck(tmp_path, stuck_disk):
    uav = keyed(tmp_path, background_storage=True)
    stuck = uav.send(FRAMES)
    assert (len(stuck.frames), stuck.files, stuck.problems) == (len(FRAMES), (), ())
    stuck_disk.set()
    assert [status.complete for status in uav.receiver.finish().files] == [True]
    assert delivered(tmp_path) == {"scan.bin": DATA}


def test_the_backlog_of_a_stuck_disk_is_bounded_and_reported(tmp_path, stuck_disk, monkeypatch):
    monkeypatch.setattr(storage, "MAX_BACKLOG_SYMBOLS", 9)
    uav = keyed(tmp_path, background_storage=True)
    assert uav.send(FRAMES).problems == ("cannot store files: the disk is slower than the link",)
    stuck_disk.set()
    (status,) = uav.receiver.finish().files
    assert status.missing_bytes == 20 * 1024


def test_a_fault_in_the_storage_thread_reaches_the_caller(tmp_path, monkeypatch):
    monkeypatch.setattr(files.FileCollector, "incomplete", lambda self: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        keyed(tmp_path, background_storage=True).receiver.finish()
