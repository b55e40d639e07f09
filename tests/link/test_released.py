"""What release 0.1.0 (commit e41b329) stored and sent. That commit made the files in released/.

link-v1.sqlite has heard, under KEY: two frames of done.txt, which was delivered; frames 8 to 13 of
half.bin; and all of refused.bin, which the disk refused. burst-v1.bits is one frame at each rate.
"""

import errno
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest

from cu_receiver.link.partial import PartialFile
from cu_receiver.link.store import STATE_FOLDER
from tests.link.bench import KEY, content, delivered, failing, frames_of, receive, soft

RELEASED = Path(__file__).with_name("released")


@pytest.mark.parametrize("full_at_first", [False, True])
def test_a_released_store_keeps_its_partial_files_deliveries_and_frames(
    tmp_path, monkeypatch, full_at_first
):
    path = tmp_path / STATE_FOLDER / "link.sqlite"
    path.parent.mkdir()
    shutil.copy(RELEASED / "link-v1.sqlite", path)
    done = frames_of(b"delivered long ago\n", name="done.txt", key=KEY)
    with monkeypatch.context() as patch:
        if full_at_first:
            patch.setattr(PartialFile, "save", failing(errno.ENOSPC))
        totals = receive(soft(done[:5]), files_dir=tmp_path, key=KEY).totals
    assert (totals.frames, totals.frames_rejected, totals.files) == (3, 2, 0)

    half, refused = content(9000), content(3000, 1)
    rest = frames_of(half, name="half.bin", key=KEY, burst_id=2)[:4]
    rest += frames_of(refused, name="refused.bin", key=KEY, burst_id=3)[:1]
    receive(soft(rest), files_dir=tmp_path, key=KEY)
    assert delivered(tmp_path) == {"half.bin": half, "refused.bin": refused}

    store = sqlite3.connect(path)
    facts = ("PRAGMA page_size", "PRAGMA journal_mode", "SELECT count(*) FROM symbols")
    assert [store.execute(fact).fetchone()[0] for fact in facts] == [1024, "wal", 0]
    store.close()


def test_a_released_burst_delivers_its_file(tmp_path):
    bits = np.unpackbits(np.fromfile(RELEASED / "burst-v1.bits", np.uint8)).reshape(-1, 16)
    outcome = receive(soft([bits]), files_dir=tmp_path, key=KEY)
    assert [frame.code_rate for frame in outcome.frames] == ["1/2", "2/3", "3/4", "5/6", "7/8"]
    assert delivered(tmp_path) == {"scan.bin": content(4000, 2)}
