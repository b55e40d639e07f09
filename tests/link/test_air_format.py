"""A transmitter written from docs/air-format.md alone, that page's test vector, and our own."""

import hashlib
import hmac
import math
import re
import zlib
from pathlib import Path

import numpy as np
import pytest

from cu_receiver.link.convolutional import CODE_RATES
from cu_receiver.link.frames import Body
from cu_receiver.link.layout import layouts
from cu_receiver.link.transmitter import frame_blocks
from cu_receiver.waveform import Modulation, Waveform
from tests.link.bench import delivered, receive, soft

PAGE = (Path(__file__).parents[2] / "docs" / "air-format.md").read_text()
KEY, NAME, DATA = b"0123456789abcdef", b"hello.txt", b"Hello, ground.\n"
BURST_ID, SEQUENCE = 1_700_000_000_000_000, 1
RAILS_AND_BITS = {"bpsk": (1, 1), "4pam": (1, 2), "qpsk": (2, 2), "16qam": (2, 4)}


def row(label):
    """The values in backticks on the table row with this label."""
    return re.findall(r"`([^`]*)`", re.search(rf"^\| {label} \|(.*)", PAGE, re.MULTILINE)[1])


def bits_of(data):
    return [byte >> shift & 1 for byte in data for shift in range(7, -1, -1)]


def make_payload():
    manifest = hashlib.sha256(DATA).digest() + bytes([len(NAME)]) + NAME.ljust(255, b"\0")
    size = len(DATA).to_bytes(4)
    transfer_id = hashlib.sha256(size + manifest).digest()[:8]
    return transfer_id + size + bytes(3) + (manifest + DATA).ljust(1024, b"\0")


def make_frame(sequence=SEQUENCE):
    body = b"\1" + BURST_ID.to_bytes(8) + sequence.to_bytes(4) + make_payload()
    tag = hmac.digest(KEY, body, "sha256")[:16]
    mask = hashlib.shake_128(tag).digest(len(body))
    frame = tag + bytes(a ^ b for a, b in zip(body, mask, strict=True))
    return frame + zlib.crc32(frame).to_bytes(4)


def make_blocks(frame, rate, width, modulation="bpsk", sequence=SEQUENCE):
    *patterns, rate_word = row(rate)
    coded, register = [], 0
    for step, bit in enumerate(bits_of(frame) + [0] * 6):
        register = bit << 6 | register >> 1
        for generator, pattern in zip((0o171, 0o133), patterns, strict=True):
            if pattern[step % len(pattern)] == "1":
                coded.append((register & generator).bit_count() % 2)

    stride = 3 * width // 8
    while math.gcd(stride, width) != 1:
        stride += 1
    rails, size = RAILS_AND_BITS[modulation]
    head, depth = math.ceil(128 / (width * rails)), math.ceil(len(coded) / (width * size))
    count = (head + depth) * width * size
    filler = bits_of(hashlib.shake_128(frame).digest(count))
    cells = np.array(filler[:count], np.uint8).reshape(-1, width, size)
    sync_word = re.search(r"sync word `(\w+)`", PAGE)[1]
    for i, bit in enumerate(bits_of(bytes.fromhex(sync_word + rate_word))):
        q, r = divmod(i, width)
        cells[q // rails, r * stride % width, (q + r) % rails * size // rails] = bit
    for i, bit in enumerate(coded):
        q, r = divmod(i, width)
        column = r * stride % width
        cells[head + (q // size + column * depth // width) % depth, column, (q + r) % size] = bit
    for _ in range(sequence):
        cells = np.roll(cells, size // rails, axis=2)  # The rails change places, if there are two.
        cells[..., 0] ^= 1
    return cells.reshape(head + depth, -1)


def test_the_vector(tmp_path):
    frame = make_frame()
    cells = make_blocks(frame, "5/6", 16)
    air = np.packbits(cells).tobytes()
    assert row("payload, bytes 0 to 14") == [make_payload()[:15].hex()]
    assert row("tag") == [frame[:16].hex()]
    assert row("whitened body, bytes 0 to 15") == [frame[16:32].hex()]
    assert row("CRC") == [frame[-4:].hex()]
    assert row("blocks 0 to 7") == [air[:16].hex()]
    assert row("blocks 8 to 15") == [air[16:32].hex()]
    assert row(f"SHA-256 of all {len(cells)} blocks") == [hashlib.sha256(air).hexdigest()]
    receive(soft([cells]), key=KEY, files_dir=tmp_path)
    assert delivered(tmp_path) == {NAME.decode(): DATA}


@pytest.mark.parametrize("modulation", ["4pam", "qpsk", "16qam"])
def test_the_vectors_of_the_other_constellations(tmp_path, modulation):
    cells = make_blocks(make_frame(), "5/6", 16, modulation)
    air = np.packbits(cells).tobytes()
    assert row(f"{modulation}, bytes 0 to 15") == [air[:16].hex()]
    assert row(f"{modulation}, bytes 32 to 47") == [air[32:48].hex()]
    digest = hashlib.sha256(air).hexdigest()
    assert row(f"{modulation}, SHA-256 of all {len(cells)} blocks") == [digest]
    waveform = Waveform(modulation=modulation)
    first_symbols = np.fft.fft(waveform.modulate(cells[:1])[4:], norm="ortho")[:4]
    listed, root = row(f"{modulation}, bins 0 to 3 of block 0")
    expected = np.array(list(map(complex, listed.split()))) / math.sqrt(int(root.lstrip("√")))
    assert first_symbols == pytest.approx(expected, abs=1e-6)
    receive(soft([cells]), key=KEY, files_dir=tmp_path, waveform=waveform)
    assert delivered(tmp_path) == {NAME.decode(): DATA}


@pytest.mark.parametrize("modulation", RAILS_AND_BITS)
@pytest.mark.parametrize("width", [5, 16, 52, 256])
def test_our_transmitter_follows_the_page(width, modulation):
    for sequence, rate in enumerate(CODE_RATES):
        body = Body(burst_id=BURST_ID, sequence=sequence, payload=make_payload())
        ours = frame_blocks(body, layouts(width, Modulation(modulation))[rate], KEY)
        theirs = make_blocks(make_frame(sequence), rate, width, modulation, sequence)
        assert np.array_equal(ours, theirs)
