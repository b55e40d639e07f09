"""The headers of GNU Radio, SDRangel and SatDump.

The File Meta Sink of GNU Radio 3.10.5 wrote the files in recorded/: RAMP at 2.5 MS/s and 915 MHz,
in segments of 100 samples, with a timestamp that says 1,000 were lost after the first 130.
"""

import os
import random
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cu_receiver.errors import InputError

RECORDED = Path(__file__).with_name("recorded")
RAMP = (np.arange(250) * (1 - 1j) / 256).astype(np.complex64)
INLINE = (RECORDED / "inline.dat").read_bytes()
PAIRS = np.arange(-100, 100)


def sdriq(bits=16, dtype="<i2"):
    header = struct.pack("<IQQII", 2_000_000, 2_400_000_000, 1_700_000_000_000, bits, 0)
    return header + struct.pack("<I", zlib.crc32(header)) + PAIRS.astype(dtype).tobytes()


def ziq(bits=16, dtype="<i2", compressed=False):
    header = struct.pack("<4s?BQQ", b"ZIQ_", compressed, bits, 2_000_000, 3)
    return header + b"{ }" + PAIRS.astype(dtype).tobytes()


def piped(load, data, **options):
    reader, writer = os.pipe()
    os.write(writer, data)
    os.close(writer)
    try:
        return load(f"/dev/fd/{reader}", **options)
    finally:
        os.close(reader)


@pytest.mark.parametrize("format", [None, "cf32"])
@pytest.mark.parametrize("name", ["inline.dat", "detached.dat"])
def test_gnu_radios_headers_give_the_settings_and_the_gaps(load, name, format):
    recording = load(RECORDED / name, format=format)
    assert_array_equal(recording.samples, RAMP)
    assert (recording.rate_hz, recording.frequency_hz) == (2.5e6, 915e6)
    assert (recording.gaps, recording.warnings) == ([(130, 1000)], [])


def test_a_gnu_radio_sink_that_was_killed_or_cut_is_read_to_its_end(load, tmp_path):
    path, size = tmp_path / "a.cfile", b"bytes\x0b" + (160).to_bytes(8)
    assert INLINE.count(size) == 1
    path.write_bytes(INLINE.replace(size, b"bytes\x0b" + bytes(8)))
    assert_array_equal(load(path).samples, RAMP)
    path.write_bytes(INLINE[:-80])
    cut = load(path)
    assert_array_equal(cut.samples, RAMP[:-10])
    assert "shorter" in cut.warnings[0]


@pytest.mark.parametrize(
    "data", [sdriq(), sdriq(24, "<i4"), ziq(), ziq(8, "i1"), ziq(32, "<f4")], ids=range(5)
)
def test_sdrangel_and_satdump_are_read_under_any_name_and_from_a_pipe(load, tmp_path, data):
    (tmp_path / "a.cu8").write_bytes(data)
    for recording in (load(tmp_path / "a.cu8"), piped(load, data)):
        assert_array_equal(recording.samples, PAIRS[::2] + 1j * PAIRS[1::2])
        assert (recording.rate_hz, recording.warnings) == (2e6, [])


@pytest.mark.parametrize(
    ("name", "data", "reason"),
    [
        ("a.ziq", ziq(compressed=True), r"tail -c \+26 .* --format ci16_le --sample-rate 2000000"),
        ("a.ziq", b"ZIQ2\x1a\xcf\xfc\x1d" + bytes(99), "ZIQ2"),
        ("a.sdriq", b"\1" + sdriq()[1:], "SDRangel header is damaged"),
        ("a.cfile", INLINE.replace(b"cplx\0", b"cplx\1"), "real-valued"),
        ("a.cfile", INLINE[:100], "GNU Radio header is damaged"),
        ("a.dat.hdr", INLINE[:171], "only GNU Radio's headers"),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_is_refused_by_name(load, tmp_path, name, data, reason):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=reason):
        load(tmp_path / name)


@pytest.mark.parametrize(
    ("data", "named"),
    [(INLINE, "GNU Radio"), (sdriq(), "SDRangel"), (ziq(), "SatDump")],
    ids=range(3),
)
def test_a_header_in_a_pipe_of_raw_samples_is_named(load, data, named):
    with pytest.raises(InputError, match=named):
        piped(load, data, format="cf32")


@pytest.mark.parametrize("data", [INLINE, sdriq(), ziq()], ids=range(3))
def test_any_damage_gives_samples_or_a_refusal(load, tmp_path, data):
    rng, outcomes = random.Random(0), set()
    for _ in range(300):
        damaged = bytearray(data[: rng.choice([len(data), rng.randrange(1, len(data))])])
        for _ in range(rng.randrange(4)):
            damaged[rng.randrange(min(len(damaged), rng.choice([32, 171, 9999])))] = rng.randrange(
                256
            )
        (tmp_path / "a.dat").write_bytes(damaged)
        try:
            assert 0 < len(load(tmp_path / "a.dat").samples) <= len(data)
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
