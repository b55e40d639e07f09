"""One emitter's soft blocks in, frames with a good CRC out."""

from dataclasses import dataclass, replace

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import unsigned
from cu_receiver.link import viterbi
from cu_receiver.link.convolutional import CODE_RATES, encode
from cu_receiver.link.frames import is_intact
from cu_receiver.link.layout import (
    FRAME_BITS,
    RATE_WORDS,
    SYNC_WORD,
    FrameLayout,
    frame_turns,
    layouts,
)
from cu_receiver.link.results import SoftBlocks
from cu_receiver.support.arrays import Array, Floats
from cu_receiver.waveform import Waveform, rails, turn_back

# At most 12 wrong bits in 64. Random bits pass once in two million blocks, for each rail.
SYNC_THRESHOLD = 40
# Keeps a path's metric finite in single precision, whatever comes in.
_MAX_LLR = 1e30
# Bounds the work that a jammer can cause by sending nothing but sync words.
_ATTEMPTS_PER_FRAME = 4
# After this many failures in a row the burst has most likely ended.
_FLYWHEEL_FRAMES = 4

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


@dataclass(frozen=True, kw_only=True)
class _Place:
    """Where a frame starts, by the emitter's count of blocks, and how it is to be read."""

    block: int
    layout: FrameLayout
    quarter_turns: int
    misses: int = 0
    """The frames that have failed since the good one that foretold it."""

    def following(self, misses: int) -> "_Place":
        step = frame_turns(1, self.layout.modulation)
        block, turns = self.block + self.layout.blocks, (self.quarter_turns + step) % 4
        return replace(self, block=block, quarter_turns=turns, misses=misses)


class Deframer:
    """Holds at most one frame's worth of blocks between pushes.

    Frames follow each other with no gap. So after a good one the next is tried in its place, even
    if a pulse has taken its preamble: a flywheel synchroniser.
    """

    def __init__(self, waveform: Waveform, emitter_id: int) -> None:
        self._emitter_id = emitter_id
        self._block_samples = waveform.block_samples
        self._modulation = waveform.modulation
        self._layouts = list(layouts(len(waveform.used), waveform.modulation).values())
        self._sync_patterns = sync_patterns(self._layouts[0])
        self._soft: Floats = np.zeros((0, waveform.bits_per_block), np.float32)
        self._next_block = 0
        self._end_sample = 0
        self._due: _Place | None = None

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
        self._soft, self._due = self._soft[:0], None
        return found

    def _scan(self, *, ended: bool) -> list[Decoded]:
        found = []
        while place := self._skip_to_frame():
            layout = place.layout
            if len(self._soft) < layout.blocks and not ended:
                break
            if decoded := self._decode(layout, place.quarter_turns):
                found.append(decoded)
                self._due = place.following(misses=0)
                self._soft = self._soft[layout.blocks :]
            else:
                # A place that was only foretold must not hide a sync word just behind it.
                skipped = 1 if place is self._due else layout.blocks // _ATTEMPTS_PER_FRAME
                self._soft = self._soft[skipped:]
                self._pass_missed_place()
        return found

    @property
    def _first_block(self) -> int:
        return self._next_block - len(self._soft)

    def _skip_to_frame(self) -> _Place | None:
        """Drop the blocks before the first sync word, or before the place that is due."""
        due = self._due
        starts = max(0, len(self._soft) - self._layouts[0].preamble_blocks + 1)
        until_due = due.block - self._first_block if due else starts
        start, turns = find_sync(self._soft, min(starts, until_due + 1), *self._sync_patterns)
        self._soft = self._soft[min(start, until_due) :]
        if start > until_due:
            return due
        if start == starts:
            return None
        layout, is_clear = self._signalled_layout(turns)
        if due and start == until_due and not is_clear:
            layout = due.layout
        return _Place(block=self._first_block, layout=layout, quarter_turns=turns)

    def _pass_missed_place(self) -> None:
        while (due := self._due) and due.block < self._first_block:
            misses = due.misses + 1
            self._due = due.following(misses) if misses < _FLYWHEEL_FRAMES else None

    def _signalled_layout(self, turns: int) -> tuple[FrameLayout, bool]:
        """The likeliest, and whether its rate word came as clearly as a sync word must."""
        any_rate = self._layouts[0]
        preamble = turn_back(self._soft[: any_rate.preamble_blocks], self._modulation, turns)
        rate_word = _limited(preamble.ravel()[any_rate.rate_cells])
        best = int(np.argmax(_RATE_SYMBOLS @ rate_word))
        return self._layouts[best], _RATE_SYMBOLS[best] @ np.sign(rate_word) >= SYNC_THRESHOLD

    def _decode(self, layout: FrameLayout, turns: int) -> Decoded | None:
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


def sync_patterns(layout: FrameLayout) -> tuple[Array, Array]:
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


def find_sync(soft: Floats, starts: int, cells: Array, symbols: Array) -> tuple[int, int]:
    """The first block below `starts` that opens a sync word, and its quarter turns.

    If there is none, the block is `starts`.
    """
    return _find_sync(soft.ravel(), soft.shape[1], starts, cells, symbols)


@lean_kernel
def _find_sync(
    values: Floats, width: int, starts: int, cells: Array, symbols: Array
) -> tuple[int, int]:
    for start in range(starts):
        origin = start * width
        best_score, best_turns = 0, 0
        for turns in range(len(cells)):
            score = 0
            for i in range(cells.shape[1]):
                value = values[unsigned(origin + cells[turns, i])]
                score += symbols[turns, i] * ((value > 0) - (value < 0))
            if abs(score) > best_score:
                best_score, best_turns = abs(score), turns if score > 0 else turns + 2
        if best_score >= SYNC_THRESHOLD:
            return start, best_turns
    return starts, 0
