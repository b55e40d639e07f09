"""Keys, impostors and replays."""

import numpy as np
import pytest

from cu_receiver.errors import InputError
from cu_receiver.link import files, replay
from cu_receiver.link.keys import read_key
from cu_receiver.link.receiver import LinkReceiver
from cu_receiver.link.store import open_store
from tests.link.bench import (
    KEY,
    WAVEFORM,
    Uav,
    blocks,
    content,
    delivered,
    frames_of,
    receive,
    soft,
)

DATA = content(10_000)


def delayed(values, blocks):
    return np.concatenate([np.zeros((blocks, 16), np.float32), values])


@pytest.mark.parametrize("other_key", [None, b"another key, just as long"])
def test_an_earlier_and_surer_impostor_delivers_nothing(tmp_path, other_key):
    impostor = soft(frames_of(content(10_000, 1), key=other_key), sigma=0.01)
    frames = frames_of(DATA, key=KEY)
    outcome = receive(impostor, delayed(soft(frames), 2000), files_dir=tmp_path, key=KEY)
    assert delivered(tmp_path) == {"scan.bin": DATA}
    assert (outcome.uav_id, outcome.impostor_ids) == (1, {0})
    assert all(report.uav_id != 0 for report in outcome.reports)
    assert [frame.authenticated for frame in outcome.frames] == [True] * len(frames)
    assert outcome.totals.frames_rejected == len(frames)
    assert len(outcome.problems) == 1


@pytest.mark.parametrize("key", [KEY, None])
def test_a_repeater_is_named_and_delivers_nothing_twice(key):
    frames = frames_of(DATA, key=key)
    outcome = receive(delayed(soft(frames), 50), soft(frames), key=key)
    assert [frame.sequence for frame in outcome.frames] == list(range(len(frames)))
    assert (outcome.uav_id, outcome.impostor_ids, outcome.totals.files) == (1, {0}, 1)
    assert outcome.repeater_ids == {0}
    (problem,) = outcome.problems
    assert problem.startswith("emitter 0, 1.60 ms behind 1: it is a repeater")


@pytest.mark.parametrize("key", [KEY, None])
def test_a_repeater_that_is_heard_first_yields_at_once_and_fills_the_uavs_holes(key):
    frames = frames_of(DATA, key=key)
    direct, length = -soft(frames), len(frames[0])
    direct[: 5 * length] = direct[9 * length : 12 * length] = 0
    outcome = receive(delayed(soft(frames), 3), direct, key=key)
    assert [frame.sequence for frame in outcome.frames] == list(range(len(frames)))
    assert {report.uav_id for report in outcome.reports[:3]} == {0}
    later = {(r.uav_id, r.inverted, r.repeater_ids) for r in outcome.reports[3:]}
    assert later == {(1, True, frozenset({0}))}
    assert (outcome.totals.frames_lost, len(outcome.problems)) == (0, 1)


def test_a_uav_whose_loop_follows_a_repeaters_is_not_taken_for_the_repeater():
    once = soft(frames_of(DATA))
    outcome = receive(delayed(np.concatenate([once, once]), 50), delayed(once, len(once)))
    assert (outcome.uav_id, outcome.repeater_ids) == (1, {0})
    assert all(1 not in report.repeater_ids for report in outcome.reports)


def test_a_replay_after_a_crash_delivers_nothing(tmp_path, monkeypatch):
    values = soft(frames_of(DATA, key=KEY))
    with monkeypatch.context() as patch:
        patch.setattr(LinkReceiver, "finish", lambda self: None)
        receive(values, files_dir=tmp_path, key=KEY)
    (tmp_path / "scan.bin").unlink()
    outcome = receive(values, files_dir=tmp_path, key=KEY)
    assert (outcome.frames, outcome.files, delivered(tmp_path)) == ((), (), {})
    assert (outcome.uav_id, outcome.impostor_ids) == (None, {0})


def test_frames_missed_the_first_time_do_not_deliver_a_file_again(tmp_path):
    frames = frames_of(b"one frame is enough", key=KEY)
    assert receive(soft(frames[:5]), files_dir=tmp_path, key=KEY).totals.files == 1
    (tmp_path / "scan.bin").unlink()
    outcome = receive(soft(frames[5:]), files_dir=tmp_path, key=KEY)
    assert (outcome.files, delivered(tmp_path)) == ((), {})


def test_a_burst_played_in_a_loop_fills_its_own_holes():
    frames = frames_of(DATA, key=KEY)
    outcome = receive(soft(frames[-5:] + frames), key=KEY)
    assert (outcome.totals.frames, outcome.totals.files) == (len(frames), 1)
    assert (outcome.uav_id, outcome.impostor_ids) == (0, set())


def test_a_looping_uav_that_is_found_again_is_the_uav_with_its_new_polarity():
    frames, uav = frames_of(DATA, key=KEY), Uav(LinkReceiver(WAVEFORM, key=KEY))
    assert not uav.send(frames).inverted
    uav.emitter_id = 1
    again = uav.send([bits ^ 1 for bits in frames])
    assert {(r.uav_id, r.inverted, r.impostor_ids) for r in again.reports} == {
        (1, True, frozenset())
    }
    assert (again.frames, again.problems, again.totals.frames_repeated) == ((), (), len(frames))


def test_after_a_restart_only_a_loop_of_the_latest_burst_is_the_uav(tmp_path):
    old, latest = (frames_of(DATA, key=KEY, burst_id=burst_id) for burst_id in (1, 2))
    receive(soft(old + latest), files_dir=tmp_path, key=KEY)
    stale = receive(soft(old * 2), files_dir=tmp_path, key=KEY)
    assert (stale.uav_id, stale.impostor_ids, len(stale.problems)) == (None, {0}, 1)
    loop = receive(soft(latest[-3:] + latest[:3]), files_dir=tmp_path, key=KEY)
    assert (loop.uav_id, loop.impostor_ids, loop.problems) == (0, set(), ())


def test_a_replay_that_stood_in_for_the_uav_yields_to_its_first_new_frame():
    frames, uav = frames_of(DATA, key=KEY), Uav(LinkReceiver(WAVEFORM, key=KEY))
    uav.send(frames[:10])
    copy, fresh = soft(frames[:10]), delayed(soft(frames[10:18]), 2 * len(frames[0]))
    roles = [
        uav.receiver.push(
            [blocks(values[start : start + 700], emitter_id, 10_000 + start)
             for emitter_id, values in ((1, copy), (2, fresh))]
        )
        for start in range(0, len(copy), 700)
    ]  # fmt: skip
    assert [report.uav_id for report in roles[:4]] == [1, 1, 2, 2]
    assert (roles[-1].uav_id, roles[-1].impostor_ids) == (2, {1})


def test_a_repeater_does_not_take_the_role_of_a_uav_that_loops():
    frames = frames_of(DATA, key=KEY) * 3
    outcome = receive(delayed(soft(frames), 50), soft(frames), key=KEY)
    assert {report.uav_id for report in outcome.reports} == {1}


def test_replays_of_files_that_were_dropped_push_no_open_file_out(monkeypatch):
    monkeypatch.setattr(files, "MAX_OPEN_TRANSFERS", 1)
    old, new = (frames_of(content(9000, seed), key=KEY, burst_id=seed) for seed in (1, 2))
    outcome = receive(soft(old[:3] + new[:5] + old[:3] + new[5:11]), key=KEY)
    assert [status.complete for status in outcome.files] == [True]


def test_a_recording_of_an_unheard_burst_yields_to_the_uav():
    old, new = (soft(frames_of(DATA, key=KEY, burst_id=burst_id)) for burst_id in (1, 2))
    assert receive(old, delayed(new[:3000], 2000), key=KEY).uav_id == 1


def test_without_a_key_the_first_keeps_the_role_and_both_files_are_kept(tmp_path):
    first = soft(frames_of(DATA, key=KEY))
    second = delayed(soft(frames_of(b"other", name="b", burst_id=2, repair=0) * 3), 1000)
    outcome = receive(first, second, files_dir=tmp_path)
    assert delivered(tmp_path) == {"scan.bin": DATA, "b": b"other"}
    assert {report.uav_id for report in outcome.reports[1 : len(first) // 1000]} == {0}
    assert outcome.uav_id == 1
    assert not any(frame.authenticated for frame in outcome.frames)
    assert "key" in outcome.problems[0]


def test_a_guard_that_has_to_forget_never_admits_a_frame_twice(monkeypatch):
    monkeypatch.setattr(replay, "MAX_PAGES", 5)
    rng, store, admitted = np.random.default_rng(0), open_store(None), []
    for step in range(1500):
        if step % 7 == 0:
            guard = replay.ReplayGuard(store)
        frame = (step // 50 + int(rng.integers(4)), int(rng.choice([0, 1, 4096, 2**32 - 1])))
        if guard.admit(*frame):
            admitted.append(frame)
        guard.save()
    assert len(set(admitted)) == len(admitted) > 50
    assert store.execute("SELECT count(*) FROM seen_frames").fetchone() == (5,)


@pytest.mark.parametrize("ending", ["", "\n", " \r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_key_is_the_same_however_it_was_saved(tmp_path, encoding, ending):
    (tmp_path / "key").write_bytes((KEY.decode() + ending).encode(encoding))
    assert read_key(tmp_path / "key") == KEY


def test_a_binary_key_is_taken_as_it_is(tmp_path):
    (tmp_path / "key").write_bytes(key := b" " + content(30) + b"\n")
    assert read_key(tmp_path / "key") == key


def test_the_systemd_credential(tmp_path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert read_key(None) is None
    (tmp_path / "link-key").write_bytes(KEY)
    assert read_key(None) == KEY


@pytest.mark.parametrize("text", [None, "", "secret\n", "secret" * 1000])
def test_a_bad_key_is_refused_without_being_shown(tmp_path, text):
    path = tmp_path / "secret"
    if text is not None:
        path.write_text(text)
    with pytest.raises(InputError, match="key") as error:
        read_key(path)
    assert "secret" not in str(error.value)


def test_an_empty_key_does_not_turn_authentication_off():
    with pytest.raises(InputError, match="at least"):
        LinkReceiver(WAVEFORM, key=b"")
