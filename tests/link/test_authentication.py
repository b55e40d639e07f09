"""Keys, impostors and replays."""

import numpy as np
import pytest

from cu_receiver.errors import InputError
from cu_receiver.link import replay
from cu_receiver.link.keys import read_key
from cu_receiver.link.receiver import LinkReceiver
from cu_receiver.link.store import open_store
from tests.link.bench import KEY, WAVEFORM, content, delivered, frames_of, receive, soft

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


def test_a_repeater_delivers_nothing_twice():
    frames = frames_of(DATA, key=KEY)
    outcome = receive(delayed(soft(frames), 50), soft(frames), key=KEY)
    assert [frame.sequence for frame in outcome.frames] == list(range(len(frames)))
    assert (outcome.uav_id, outcome.impostor_ids, outcome.totals.files) == (1, {0}, 1)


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
