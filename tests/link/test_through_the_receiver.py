"""Frames through a simulated channel and the whole receiver, with no Doppler hint."""

from dataclasses import replace

import numpy as np
import pytest

from cu_receiver.errors import InputError
from cu_receiver.receiver import Receiver
from cu_receiver.settings import Settings
from cu_receiver.simulation import SCENES, bit_error_rate, simulate
from tests.link.bench import KEY, Outcome, content, delivered, frames_of, receive, soft

DATA = content(20_000)
SCENE = replace(SCENES["cold-start"], seconds=0.9, sjr_db=-10.0)


def run(uav_frames, jammer_frames, folder, key=KEY):
    jammer_bits = np.concatenate(jammer_frames) if jammer_frames else None
    sent = simulate(SCENE, 1, uav_bits=np.concatenate(uav_frames), jammer_bits=jammer_bits)
    receiver = Receiver(Settings(framed=True, files_dir=folder, key=key))
    reports = receiver.push(sent.samples) + receiver.finish()
    return sent.truth, reports, Outcome([report.link for report in reports])


def test_a_file_arrives_through_a_louder_jammer(tmp_path):
    run(frames_of(DATA), None, tmp_path, key=None)
    assert delivered(tmp_path) == {"scan.bin": DATA}


def test_a_louder_impostor_is_cancelled_and_delivers_nothing(tmp_path):
    forged = frames_of(content(20_000, 1), name="forged.bin", burst_id=2)
    truth, reports, link = run(frames_of(DATA, key=KEY), forged, tmp_path)
    assert delivered(tmp_path) == {"scan.bin": DATA}
    assert link.totals.frames_rejected >= 30
    assert all(frame.authenticated for frame in link.frames)
    bits = np.concatenate([run.hard for report in reports for run in report.bits])
    assert bit_error_rate(bits, truth) < 0.05


def test_a_louder_replay_after_a_restart_delivers_nothing_twice(tmp_path):
    earlier = frames_of(b"earlier", name="earlier.txt", key=KEY)
    *_, first = run(earlier, None, tmp_path)
    (tmp_path / "earlier.txt").unlink()
    *_, second = run(frames_of(DATA, key=KEY, burst_id=2), earlier * 2, tmp_path)
    assert delivered(tmp_path) == {"scan.bin": DATA}
    assert second.totals.frames_rejected >= 30
    assert not {f.payload for f in first.frames} & {f.payload for f in second.frames}


@pytest.mark.parametrize(("key", "delay_s"), [(KEY, 1e-4), (None, 1e-3)])
def test_a_louder_repeater_loses_no_file_and_is_not_the_uav(tmp_path, key, delay_s):
    scene = replace(SCENES["repeater"], seconds=0.25, jammer_delay_s=delay_s)
    sent = simulate(scene, 1, uav_bits=np.concatenate(frames_of(DATA[:5000], key=key)))
    receiver = Receiver(Settings(framed=True, files_dir=tmp_path, key=key))
    last = (receiver.push(sent.samples) + receiver.finish())[-1]
    assert delivered(tmp_path) == {"scan.bin": DATA[:5000]}
    uav, repeater = sorted(last.channel.emitters, key=lambda emitter: emitter.power)
    assert (uav.role, repeater.role, last.link.repeater_ids) == ("uav", "jammer", {repeater.id})


def test_leaving_a_with_block_closes_the_store_and_keeps_what_was_heard(tmp_path):
    frames = frames_of(DATA)
    settings = Settings(framed=True, files_dir=tmp_path)
    with Receiver(settings) as receiver:
        reports = receiver.push(settings.waveform.modulate(np.concatenate(frames[:15])))
    (status,) = reports[-1].link.progress
    assert not list(tmp_path.rglob("*-wal"))
    receiver.close()
    with pytest.raises(InputError, match="finished"):
        receiver.push(np.zeros(10, complex))
    receive(soft(frames[15:][: status.missing_bytes // 1024 + 2]), files_dir=tmp_path)
    assert status.fraction_done > 0.2
    assert delivered(tmp_path) == {"scan.bin": DATA}
