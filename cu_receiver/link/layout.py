"""Where a frame's bits go among the blocks and subcarriers: preamble and interleaver."""

import hashlib
import math
from functools import cache

import numpy as np

from cu_receiver.arrays import Array, Bytes
from cu_receiver.link.convolutional import CODE_RATES, encode, kept_positions
from cu_receiver.link.frames import FRAME_BYTES

FRAME_BITS = 8 * FRAME_BYTES
WORD_BITS = 64


def random_bits(seed: bytes, count: int) -> Bytes:
    """The first `count` bits of SHAKE128(seed)."""
    stream = hashlib.shake_128(seed).digest(math.ceil(count / 8))
    return np.unpackbits(np.frombuffer(stream, np.uint8), count=count)


SYNC_WORD = random_bits(b"sync", WORD_BITS)
RATE_WORDS = {rate: random_bits(f"rate {rate}".encode(), WORD_BITS) for rate in CODE_RATES}


class Layout:
    """The cells of a frame. Cell number c is bit c % width of the frame's block c // width."""

    def __init__(self, width: int, code_rate: str) -> None:
        self.width = width
        self.code_rate = code_rate
        preamble = np.arange(2 * WORD_BITS)
        self.preamble_blocks = math.ceil(len(preamble) / width)
        self.sync_cells, self.rate_cells = np.split(
            preamble // width * width + _columns(preamble, width), 2
        )

        # Neighbours in the code word land far apart in frequency and in time. A dead subcarrier
        # or a short burst then costs evenly spaced bits, which the code repairs best.
        coded = np.arange(len(kept_positions(FRAME_BITS, code_rate)))
        depth = math.ceil(len(coded) / width)
        columns = _columns(coded, width)
        rows = (coded // width + columns * depth // width) % depth
        self.code_cells = (self.preamble_blocks + rows) * width + columns
        self.blocks = self.preamble_blocks + depth

    def arrange(self, frame: bytes) -> Bytes:
        """The frame's bits on the air, shaped (blocks, width). Spare cells get random bits."""
        cells = random_bits(frame, self.blocks * self.width)
        cells[self.sync_cells] = SYNC_WORD
        cells[self.rate_cells] = RATE_WORDS[self.code_rate]
        cells[self.code_cells] = encode(
            np.unpackbits(np.frombuffer(frame, np.uint8)), self.code_rate
        )
        return cells.reshape(self.blocks, self.width)


@cache
def layouts(width: int) -> dict[str, Layout]:
    """The layout at each code rate, for blocks of `width` bits. They share one preamble shape."""
    return {code_rate: Layout(width, code_rate) for code_rate in CODE_RATES}


def _columns(index: Array, width: int) -> Array:
    """Visit every column in turn, by a stride near the golden section: the most even spread."""
    stride = next(n for n in range(3 * width // 8, width) if math.gcd(n, width) == 1)
    return np.asarray(index * stride % width)
