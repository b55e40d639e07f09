"""Where a frame's bits go among the blocks and subcarriers: preamble and interleaver."""

import hashlib
import math
from functools import cache

import numpy as np

from cu_receiver.link.convolutional import CODE_RATES, encode, kept_positions
from cu_receiver.link.frames import FRAME_BYTES
from cu_receiver.support.arrays import Array, Bytes
from cu_receiver.waveform import Modulation, bits_per_rail, rails, rotations

FRAME_BITS = 8 * FRAME_BYTES
WORD_BITS = 64


def random_bits(seed: bytes, count: int) -> Bytes:
    """The first `count` bits of SHAKE128(seed)."""
    stream = hashlib.shake_128(seed).digest(math.ceil(count / 8))
    return np.unpackbits(np.frombuffer(stream, np.uint8), count=count)


SYNC_WORD = random_bits(b"sync", WORD_BITS)
RATE_WORDS = {rate: random_bits(f"rate {rate}".encode(), WORD_BITS) for rate in CODE_RATES}


class FrameLayout:
    """The cells of a frame. Cell number c is bit c % width of the frame's block c // width."""

    def __init__(self, used_subcarriers: int, modulation: Modulation, code_rate: str) -> None:
        self.modulation = modulation
        self.code_rate = code_rate
        rail_bits = bits_per_rail(modulation)
        symbol_bits = rails(modulation) * rail_bits
        self.width = used_subcarriers * symbol_bits

        # The preamble takes sign bits alone. They are the more reliable, and levels stay random.
        rows, columns, rail = _deal(2 * WORD_BITS, used_subcarriers, rails(modulation))
        self.preamble_blocks = int(rows[-1]) + 1
        self.sync_cells, self.rate_cells = np.split(
            rows * self.width + columns * symbol_bits + rail * rail_bits, 2
        )

        # Neighbours in the code word land far apart in frequency and in time. A dead subcarrier
        # or a short burst then costs evenly spaced bits, which the code repairs best.
        coded_bits = len(kept_positions(FRAME_BITS, code_rate))
        rows, columns, places = _deal(coded_bits, used_subcarriers, symbol_bits)
        depth = int(rows[-1]) + 1
        rows = self.preamble_blocks + (rows + columns * depth // used_subcarriers) % depth
        self.code_cells = rows * self.width + columns * symbol_bits + places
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
def layouts(
    used_subcarriers: int, modulation: Modulation = Modulation.BPSK
) -> dict[str, FrameLayout]:
    """The layout at each code rate. They share one preamble shape."""
    return {rate: FrameLayout(used_subcarriers, modulation, rate) for rate in CODE_RATES}


def frame_turns(sequence: int, modulation: Modulation) -> int:
    """The quarter turns by which a frame is sent: each of the constellation's rotations in turn.

    The preamble then gives no subcarrier a mean, and leaves circular symbols circular.
    """
    choices = rotations(modulation)
    return choices[sequence % len(choices)]


def _deal(count: int, columns: int, places: int) -> tuple[Array, Array, Array]:
    """The row, the column and the place within a symbol of each of `count` bits.

    A round visits every column, by a stride near the golden section: the most even spread. The
    place moves on with each bit and each round, so that strong and weak bits alternate.
    """
    stride = next(n for n in range(3 * columns // 8, columns) if math.gcd(n, columns) == 1)
    rounds, steps = np.divmod(np.arange(count), columns)
    return rounds // places, steps * stride % columns, (rounds + steps) % places
