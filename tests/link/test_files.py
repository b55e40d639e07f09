"""Files: whole or not at all, across losses, restarts and bad names."""

import errno
import hashlib
import sqlite3
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cu_receiver.errors import InputError
from cu_receiver.link import partial
from cu_receiver.link.files import MAX_OPEN_TRANSFERS
from cu_receiver.link.inbox import safe_name
from cu_receiver.link.receiver import LinkReceiver
from cu_receiver.link.store import STATE_FOLDER, open_store
from cu_receiver.link.transfers import MAX_FILE_BYTES, Manifest, Symbol, Transfer
from tests.link.bench import (
    KEY,
    WAVEFORM,
    blocks,
    content,
    delivered,
    failing,
    frames_carrying,
    frames_of,
    receive,
    soft,
)

DATA = content(60_000)


@pytest.mark.parametrize("size", [0, 1, 735, 736, 737, 60_000])
def test_a_file_arrives_though_its_first_frames_are_lost(tmp_path, size):
    data = content(size)
    outcome = receive(soft(frames_of(data)[15:]), files_dir=tmp_path)
    assert delivered(tmp_path) == {"scan.bin": data}
    (status,) = outcome.files
    assert (status.complete, status.size_bytes, status.missing_bytes) == (True, size, 0)
    assert (status.path, status.sha256) == (tmp_path / "scan.bin", hashlib.sha256(data).hexdigest())


def test_five_megabytes_arrive_through_an_outage(tmp_path):
    data = content(5_000_000)
    receiver = LinkReceiver(WAVEFORM, key=KEY, files_dir=tmp_path)
    frames = frames_of(data, key=KEY)
    for first in (*range(0, 100, 10), *range(700, len(frames), 10)):
        hop = np.concatenate(frames[first : first + 10], dtype=np.float32)
        receiver.push([blocks(8 - 16 * hop, 0, first * len(frames[0]))])
    assert receiver.finish().totals.frames_lost == 600
    assert delivered(tmp_path) == {"scan.bin": data}
    assert sum(path.stat().st_size for path in (tmp_path / STATE_FOLDER).rglob("*")) < 100_000


def test_with_no_folder_a_file_is_only_verified():
    (status,) = receive(soft(frames_of(DATA))).files
    assert (status.complete, status.path) == (True, None)


@pytest.mark.parametrize("key", [None, KEY])
def test_a_later_pass_completes_a_file_after_a_restart(tmp_path, key):
    (status,) = receive(soft(frames_of(DATA, key=key)[:40]), files_dir=tmp_path, key=key).files
    assert (status.name, status.complete, status.missing_bytes) == ("scan.bin", False, 19 * 1024)
    assert delivered(tmp_path) == {}
    again = frames_of(DATA, key=key, burst_id=2, code_rate="1/2")[:30]
    assert receive(soft(again), files_dir=tmp_path, key=key).totals.files == 1
    assert delivered(tmp_path) == {"scan.bin": DATA}


def test_an_incomplete_file_is_reported_when_the_uav_leaves_and_only_if_heard(tmp_path):
    receiver = LinkReceiver(WAVEFORM, files_dir=tmp_path)
    assert not receiver.push([blocks(soft(frames_of(DATA)[:20]))]).files
    assert [status.name for status in receiver.push([]).files] == ["scan.bin"]
    receiver.finish()
    assert not LinkReceiver(WAVEFORM, files_dir=tmp_path).finish().files


def test_a_file_whose_manifest_was_missed_goes_by_its_id():
    (status,) = receive(soft(frames_of(DATA)[:3])).files
    assert (status.name, status.sha256, status.size_bytes) == (status.transfer_id, "", len(DATA))


def test_without_a_key_a_file_comes_again_only_if_it_has_left_the_folder(tmp_path):
    values = soft(frames_of(b"hello"))
    assert [receive(values, files_dir=tmp_path).totals.files for _ in range(2)] == [1, 0]
    (tmp_path / "scan.bin").unlink()
    receive(values, files_dir=tmp_path)
    assert delivered(tmp_path) == {"scan.bin": b"hello"}


@pytest.mark.parametrize(
    ("sent", "kept"),
    [
        (b"../../etc/passwd", "passwd"),
        (b"C:\\data\\scan.bin", "scan.bin"),
        (b"..", "unnamed"),
        (b"", "unnamed"),
        (b".cu-receiver", "cu-receiver"),
        (b"-rf", "rf"),
        (b"a\0b\n\x1b[2J\xff", "a_b__[2J_"),
        ("\u202egpj.exe".encode(), "_gpj.exe"),
        ("vol 3, côte.tif".encode(), "vol 3, côte.tif"),
        ("é".encode() * 125 + b".jpeg", "é" * 112 + ".jpeg"),
    ],
)
def test_names_are_made_harmless(sent, kept):
    assert safe_name(sent) == kept


@pytest.mark.parametrize("links", [True, False])
def test_nothing_is_overwritten_and_no_link_is_followed(tmp_path, monkeypatch, links):
    if not links:
        monkeypatch.setattr(Path, "hardlink_to", failing(errno.EPERM))
    folder, suffix = tmp_path / "files", hashlib.sha256(b"new").hexdigest()[:8]
    folder.mkdir()
    (folder / "a.txt").write_bytes(b"old")
    (folder / f"a-{suffix}.txt").symlink_to(tmp_path / "outside")
    receive(soft(frames_of(b"new", name="../a.txt")), files_dir=folder)
    assert delivered(folder) == {"a.txt": b"old", f"a-{suffix}-2.txt": b"new"}
    assert list(tmp_path.iterdir()) == [folder]


@pytest.mark.parametrize("position", [0, 40, 290])
def test_a_false_symbol_gives_no_file_and_true_ones_still_do(tmp_path, position):
    manifest = Manifest(hashlib.sha256(b"hello").digest(), b"scan.bin")
    true = Symbol(manifest.transfer(5), 0, 0, manifest.pack() + b"hello")
    false = replace(true, data=true.data[:position] + b"\1" + true.data[position + 1 :])
    outcome = receive(soft(frames_carrying([false.pack()])), files_dir=tmp_path)
    assert delivered(tmp_path) == {}
    assert "hash is wrong" in outcome.problems[0]
    assert [status.complete for status in outcome.files] == [False]
    receive(soft(frames_carrying([true.pack()])), files_dir=tmp_path)
    assert delivered(tmp_path) == {"scan.bin": b"hello"}


@pytest.mark.parametrize(("size", "segment"), [(MAX_FILE_BYTES + 1, 0), (2**32 - 1, 0), (10, 1)])
def test_impossible_transfers_are_refused(size, segment):
    symbol = Symbol(Transfer(b"12345678", size), segment, 0, b"")
    outcome = receive(soft(frames_carrying([symbol.pack()])))
    assert (len(outcome.problems), outcome.files) == (1, ())


def test_the_transfers_heard_longest_ago_make_room():
    ids = [0, *range(1, 10), 0, *range(10, 20)]
    symbols = [Symbol(Transfer(i.to_bytes(8), 9999), 0, 1, b"") for i in ids]
    outcome = receive(soft(frames_carrying([symbol.pack() for symbol in symbols])))
    assert len(outcome.files) == MAX_OPEN_TRANSFERS
    assert {int(status.transfer_id, 16) for status in outcome.files} == {0, *range(5, 20)}
    assert len(outcome.problems) == 1


def test_an_unusable_folder_or_store_is_refused_by_name(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot keep files in"):
        LinkReceiver(WAVEFORM, files_dir=tmp_path / "file")
    open_store(tmp_path).close()
    path = tmp_path / STATE_FOLDER / "link.sqlite"
    later = sqlite3.connect(path)
    later.execute("PRAGMA user_version = 2")
    later.close()
    with pytest.raises(InputError, match="later release"):
        LinkReceiver(WAVEFORM, files_dir=tmp_path)
    path.write_bytes(content(5000))
    with pytest.raises(InputError, match="delete it"):
        LinkReceiver(WAVEFORM, files_dir=tmp_path)


def test_progress_rises_until_the_file_is_delivered():
    reports = receive(soft(frames_of(DATA))).reports
    arrival = next(index for index, report in enumerate(reports) if report.files)
    statuses = [status for report in reports[:arrival] for status in report.progress]
    fractions = [status.fraction_done for status in statuses]
    assert len(statuses) == arrival
    assert fractions == sorted(fractions)
    assert 0 <= fractions[0] < 0.05 < 0.95 < fractions[-1] < 1
    assert (statuses[0].name, statuses[-1].name) == (statuses[0].transfer_id, "scan.bin")
    assert not any(report.progress for report in reports[arrival:])
    assert reports[arrival].files[0].fraction_done == 1


@pytest.mark.parametrize("key", [None, KEY])
def test_another_pass_of_a_delivered_file_is_no_problem(tmp_path, key):
    first, second = (frames_of(b"hello", key=key, burst_id=burst_id) for burst_id in (1, 2))
    for files in (1, 0):
        outcome = receive(
            soft(second * 2 if not files else first * 2 + second), files_dir=tmp_path, key=key
        )
        assert (outcome.totals.files, outcome.problems) == (files, ())


def test_dependent_symbols_only_delay_a_file(tmp_path, monkeypatch):
    decode = partial.decode_segment
    monkeypatch.setattr(
        partial, "decode_segment", lambda k, pairs: decode(k, pairs) if len(pairs) > k + 1 else None
    )
    assert not receive(soft(frames_of(DATA)), files_dir=tmp_path).problems
    assert delivered(tmp_path) == {"scan.bin": DATA}
