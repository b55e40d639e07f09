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
from tests.link.bench import delivered, receive, soft

PAGE = (Path(__file__).parents[2] / "docs" / "air-format.md").read_text()
KEY, NAME, DATA = b"0123456789abcdef", b"hello.txt", b"Hello, ground.\n"
BURST_ID, SEQUENCE = 1_700_000_000_000_000, 1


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


def make_frame():
    body = b"\1" + BURST_ID.to_bytes(8) + SEQUENCE.to_bytes(4) + make_payload()
    tag = hmac.digest(KEY, body, "sha256")[:16]
    mask = hashlib.shake_128(tag).digest(len(body))
    frame = tag + bytes(a ^ b for a, b in zip(body, mask, strict=True))
    return frame + zlib.crc32(frame).to_bytes(4)


def make_blocks(frame, rate, width):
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
    head, depth = math.ceil(128 / width), math.ceil(len(coded) / width)
    filler = bits_of(hashlib.shake_128(frame).digest((head + depth) * width))
    cells = np.array(filler[: (head + depth) * width], np.uint8).reshape(-1, width)
    sync_word = re.search(r"sync word `(\w+)`", PAGE)[1]
    for i, bit in enumerate(bits_of(bytes.fromhex(sync_word + rate_word))):
        cells[i // width, i * stride % width] = bit
    for i, bit in enumerate(coded):
        column = i * stride % width
        cells[head + (i // width + column * depth // width) % depth, column] = bit
    return cells ^ SEQUENCE % 2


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


@pytest.mark.parametrize("width", [5, 16, 52, 256])
@pytest.mark.parametrize("rate", CODE_RATES)
def test_our_transmitter_follows_the_page(rate, width):
    body = Body(burst_id=BURST_ID, sequence=SEQUENCE, payload=make_payload())
    ours = frame_blocks(body, layouts(width)[rate], KEY)
    assert np.array_equal(ours, make_blocks(make_frame(), rate, width))
