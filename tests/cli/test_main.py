import os
import signal
import sys

import pytest

from cu_receiver.cli.main import main
from cu_receiver.outputs import stderr
from tests.cli.program import complete, started

SILENCE = bytes(80_000)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("nonsense", "No such command"),
        ("decode", "RECORDING"),
        ("decode missing.cf32", "No such file"),
        ("decode \x1b[2J\n.cf32", r"\x1b[2J\n.cf32"),
        ("decode empty.cf32", "empty"),
        ("decode .", "folder"),
        ("decode a.cf32 --los-dopler 3", "--los-doppler"),
        ("decode a.cf32 --los-doppler nan", "not a number"),
        ("decode a.cf32 --subcarriers 12", "power of two"),
        ("decode a.cf32 --detector best", "auto, sic"),
        ("decode a.cf32 --config missing.toml", "missing.toml"),
        ("decode a.cf32 --bits ./a.cf32", "would overwrite the input"),
        ("decode a.cf32 --config a.toml --diagnostics a.toml", "would overwrite the input"),
        ("decode a.cf32 --bits old --diagnostics old", "another output"),
        ("decode a.cf32 --bits - --diagnostics -", "only one"),
        ("decode a.cf32 --bits old --diagnostics missing/lines", "cannot write"),
        ("decode a.cf32 --bits old --offset 5M", "offset"),
        ("decode a.cf32 --bits old --key-file missing", "key file"),
        ("decode a.cf32 --bits old --require-key", "a key is required"),
        ("run a.cf32 --bits old --publish 0 --require-key", "a key is required"),
        ("run a.cf32 --publish 0 --require-key --no-framed", "needs frames"),
        ("decode pluto:ip:127.0.0.1:1", "is a radio"),
        ("run", "no source"),
        ("run a.cf32 --bits old --publish udp://127.0.0.1:1", "tcp://HOST:PORT"),
        ("run a.cf32 --bits old --publish 0 --offset 5M", "offset"),
        ("run a.cf32 --bits old --publish 0 --control ipc://missing/socket", "cannot listen"),
        ("run a.cf32 --bits old --publish 0 --snapshots-dir old/folder", "cannot make"),
        ("run a.cf32 --publish 0 --sample-rate 20M --buffer 60", "12.5 s at this rate"),
        ("run a.cf32 --bits old --publish 0 --on-file true", "needs --files-dir"),
        ("run a.cf32 --publish 0 --files-dir . --on-file ./missing", "not a program"),
        ("run a.cf32 --on-file 'open", "No closing quotation"),
        ("web 1 --listen nowhere", "HOST:PORT"),
        ("web 1 --files-dir old", "not a folder"),
        ("status 1 --curve-key old", "needs both"),
        ("monitor 1 --log old", "not a throughput log"),
        ("monitor 1 --curve-key old", "needs both"),
        ("keygen old/key", "old"),
    ],
)
def test_bad_input_gets_one_line_and_harms_nothing(arguments, words, tmp_path, monkeypatch, capfd):
    files = {"a.cf32": SILENCE, "empty.cf32": b"", "a.toml": b"version = 1", "old": b"precious"}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(stderr, "never_block", lambda: None)
    monkeypatch.setattr(sys, "argv", ["cu-receiver", *arguments.split(" ")])
    with pytest.raises(SystemExit) as ending:
        main()
    (line,) = capfd.readouterr().err.splitlines()
    assert ending.value.code == 2
    assert line.startswith("error: ")
    assert words in line
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == files


@pytest.mark.parametrize("arguments", ["decode - --format cf32_le --diagnostics -", "run --help"])
def test_a_broken_pipe_is_an_error_and_not_a_missing_link(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    result = complete(*arguments.split(), input=SILENCE, stdout=writer)
    os.close(writer)
    assert result.returncode == 2
    assert result.stderr.endswith(b"Broken pipe\n")
    assert b"Traceback" not in result.stderr


def test_ctrl_c_leaves_no_traceback():
    reader, writer = os.pipe()
    with started("decode", "-", "--format", "cf32_le", stdin=reader) as decode:
        while b"cf32_le" not in (line := decode.stderr.readline()):
            assert line
        decode.send_signal(signal.SIGINT)
        assert decode.wait(30) == 130
        assert decode.stderr.read().split() == [b"interrupted"]
    os.close(reader)
    os.close(writer)
