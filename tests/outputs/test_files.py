import errno
import os

import pytest

from cu_receiver.errors import InputError
from cu_receiver.outputs.files import OutputFiles
from cu_receiver.outputs.messages import Message


def bits(payload):
    return [Message({"type": "bits"}, payload)]


def test_a_refused_run_leaves_no_trace(tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    old.write_bytes(b"precious")
    for path in (old, new):
        with pytest.raises(InputError, match="No such file"):
            OutputFiles(path, tmp_path / "missing" / "diagnostics")
    with OutputFiles(old, new):
        pass
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_bytes() == b"precious"


def test_the_first_write_replaces_an_old_file(tmp_path):
    (tmp_path / "bits").write_bytes(b"a longer, older run")
    with OutputFiles(tmp_path / "bits", None) as files:
        assert files.write(bits(b"new")) == []
    assert (tmp_path / "bits").read_bytes() == b"new"


def test_after_a_full_disk_bits_keep_their_place_and_lines_stay_whole(tmp_path, monkeypatch):
    write = os.write

    def write_one_byte_and_fail(fd, data):
        write(fd, data[:1])
        raise OSError(errno.ENOSPC, "No space left on device")

    with OutputFiles(tmp_path / "bits", tmp_path / "lines") as files:
        files.write(bits(b"aa"))
        with monkeypatch.context() as patch:
            patch.setattr(os, "write", write_one_byte_and_fail)
            problems = files.write(bits(b"bbb")) + files.write(bits(b"c"))
        files.write(bits(b"dd"))
    assert problems[0] == f"cannot write {tmp_path / 'bits'}: No space left on device"
    assert (tmp_path / "bits").read_bytes() == b"aa\0\0\0\0dd"
    assert (tmp_path / "lines").read_bytes() == b'{"type":"bits"}\n' * 2
