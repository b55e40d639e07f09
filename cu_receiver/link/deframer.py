"""One emitter's soft blocks in, frames with a good CRC out."""

from dataclasses import dataclass

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.jit import kernel
from cu_receiver.link import viterbi
from cu_receiver.link.convolutional import CODE_RATES, encode
from cu_receiver.link.frames import is_intact
from cu_receiver.link.layout import FRAME_BITS, RATE_WORDS, SYNC_WORD, Layout, layouts
from cu_receiver.link.results import SoftBlocks
from cu_receiver.waveform import Waveform, rails, turn_back

# At most 12 wrong bits in 64. Random bits pass once in two million blocks, for each rail.
SYNC_THRESHOLD = 40
# Keeps a path's metric finite in single precision, whatever comes in.
_MAX_LLR = 1e30
# Bounds the work that a jammer can cause by sending nothing but sync words.
_ATTEMPTS_PER_FRAME = 4

_SYNC_SYMBOLS = 1 - 2 * SYNC_WORD.astype(np.int64)
_RATE_SYMBOLS = 1 - 2 * np.array([RATE_WORDS[rate] for rate in CODE_RATES], np.float32)


@dataclass(frozen=True, kw_only=True)
class Decoded:
    emitter_id: int
    sample: int
    end_sample: int
    code_rate: str
    corrected_bits: int
    quarter_turns: int
    """How the sync word came turned, by the transmitter and the channel together."""
    frame: bytes


class Deframer:
    """Holds at most one frame's worth of blocks between pushes."""

    def __init__(self, waveform: Waveform, emitter_id: int) -> None:
        self._emitter_id = emitter_id
        self._block_samples = waveform.block_samples
        self._modulation = waveform.modulation
        self._layouts = list(layouts(len(waveform.used), waveform.modulation).values())
        self._sync_patterns = sync_patterns(self._layouts[0])
        self._soft: Floats = np.zeros((0, waveform.bits_per_block), np.float32)
        self._next_block = 0
        self._end_sample = 0

    def push(self, blocks: SoftBlocks) -> list[Decoded]:
        if not len(blocks.soft):
            return []
        found = [] if blocks.first_block == self._next_block else self.flush()
        self._soft = np.concatenate([self._soft, blocks.soft], dtype=np.float32)
        self._next_block = blocks.first_block + len(blocks.soft)
        self._end_sample = blocks.sample + len(blocks.soft) * self._block_samples
        return found + self._scan(ended=False)

    def flush(self) -> list[Decoded]:
        """The stream has broken off. A frame that lacks only its last blocks may still decode."""
        found = self._scan(ended=True)
        self._soft = self._soft[:0]
        return found

    def _scan(self, *, ended: bool) -> list[Decoded]:
        found = []
        while (turns := self._skip_to_sync()) is not None:
            layout = self._signalled_layout(turns)
            if len(self._soft) < layout.blocks and not ended:
                break
            if decoded := self._decode(layout, turns):
                found.append(decoded)
                self._soft = self._soft[layout.blocks :]
            else:
                self._soft = self._soft[layout.blocks // _ATTEMPTS_PER_FRAME :]
        return found

    def _skip_to_sync(self) -> int | None:
        """Drop the blocks before the first sync word. Returns its quarter turns, or None."""
        starts = max(0, len(self._soft) - self._layouts[0].preamble_blocks + 1)
        start, turns = find_sync(self._soft, starts, *self._sync_patterns)
        self._soft = self._soft[start:]
        return turns if start < starts else None

    def _signalled_layout(self, turns: int) -> Layout:
        any_rate = self._layouts[0]
        preamble = turn_back(self._soft[: any_rate.preamble_blocks], self._modulation, turns)
        rate_word = _limited(preamble.ravel()[any_rate.rate_cells])
        return self._layouts[int(np.argmax(_RATE_SYMBOLS @ rate_word))]

    def _decode(self, layout: Layout, turns: int) -> Decoded | None:
        cells = np.zeros((layout.blocks, layout.width), np.float32)
        cells[: len(self._soft)] = self._soft[: layout.blocks]
        soft = _limited(turn_back(cells, self._modulation, turns).ravel()[layout.code_cells])
        bits = viterbi.decode(soft, FRAME_BITS, layout.code_rate)
        frame = np.packbits(bits).tobytes()
        if not is_intact(frame):
            return None
        sample = self._end_sample - len(self._soft) * self._block_samples
        return Decoded(
            emitter_id=self._emitter_id,
            sample=sample,
            end_sample=sample + layout.blocks * self._block_samples,
            code_rate=layout.code_rate,
            corrected_bits=int(np.count_nonzero((soft < 0) != encode(bits, layout.code_rate))),
            quarter_turns=turns,
            frame=frame,
        )


def _limited(soft: Floats) -> Floats:
    """No bit may count for more than the median one.

    A detector that has not yet seen a jammer is sure and wrong. A fixed limit would guard against
    that too, but on a strong link it would level the faded subcarriers with the good ones.

    With four levels, three bits in four lie next to a boundary, so the median is a weak bit's and
    the sign of an outer level is cut down to it. That costs little, since errors fall among the
    weak bits. A limit of their own for sign bits would let a wrong one outvote several right ones.
    """
    soft = np.where(np.isnan(soft), 0, soft)
    middle = len(soft) // 2
    limit = min(np.partition(np.abs(soft), middle)[middle], _MAX_LLR)
    limited: Floats = np.clip(soft, -limit, limit)
    return limited


def sync_patterns(layout: Layout) -> tuple[Array, Array]:
    """The sync word's cells and their signs: as it is, and if circular after a quarter turn too.

    Each is shaped (rails, WORD_BITS). A further half turn only negates the signs.
    """
    preamble = np.zeros(layout.preamble_blocks * layout.width, np.float32)
    preamble[layout.sync_cells] = _SYNC_SYMBOLS
    turned = np.array(
        [
            turn_back(preamble, layout.modulation, -turns)
            for turns in range(rails(layout.modulation))
        ]
    )
    cells = np.array([np.flatnonzero(pattern) for pattern in turned])
    return cells, np.take_along_axis(turned, cells, axis=1).astype(np.int64)


@kernel
def find_sync(soft: Floats, starts: int, cells: Array, symbols: Array) -> tuple[int, int]:
    """The first block below `starts` that opens a sync word, and its quarter turns.

    If there is none, the block is `starts`.
    """
    values = soft.ravel()
    for start in range(starts):
        origin = start * soft.shape[1]
        best_score, best_turns = 0, 0
        for turns in range(len(cells)):
            score = 0
            for i in range(cells.shape[1]):
                value = values[np.uint64(origin + cells[turns, i])]
                score += symbols[turns, i] * ((value > 0) - (value < 0))
            if abs(score) > best_score:
                best_score, best_turns = abs(score), turns if score > 0 else turns + 2
        if best_score >= SYNC_THRESHOLD:
            return start, best_turns
    return starts, 0
