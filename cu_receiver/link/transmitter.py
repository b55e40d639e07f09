"""A file in, one burst of blocks out."""

import hashlib
import itertools
import math
import random
import time
from collections.abc import Iterable, Iterator

from cu_receiver.errors import InputError
from cu_receiver.link.convolutional import CODE_RATES, DEFAULT_CODE_RATE
from cu_receiver.link.frames import Body, seal
from cu_receiver.link.keys import check_key
from cu_receiver.link.layout import FrameLayout, frame_turns, layouts, random_bits
from cu_receiver.link.transfers import (
    MAX_FILE_BYTES,
    MAX_NAME_BYTES,
    SYMBOL_BYTES,
    SYMBOL_IDS,
    Manifest,
    Symbol,
    encode_segment,
)
from cu_receiver.support.arrays import Bytes
from cu_receiver.waveform import Waveform, turn_bits

# At the default code rate this leaves just over 60% of the raw rate for the file.
DEFAULT_REPAIR = 0.25
MAX_REPAIR = 3.0

# However small the file, a burst can lose this much while the receiver acquires it.
_MIN_SPARE_FRAMES = 20
_MIN_SPARE_S = 0.4
# Random symbols ahead of the first sync word, for filters and gain control to settle on.
_LEAD_IN_SYMBOLS = 1024
# The manifest is inside the erasure code. Plain copies of it let an incomplete file be named.
_FIRST_MANIFEST_FRAME = 12
_MANIFEST_PERIOD_FRAMES = 64
# Each burst draws its symbols from a pool this many times larger, so that a second pass brings
# mostly new ones even if it is cut short at the same place.
_POOL_FACTOR = 4


def file_blocks(
    name: str,
    data: bytes,
    waveform: Waveform,
    *,
    key: bytes | None = None,
    code_rate: str = DEFAULT_CODE_RATE,
    repair: float = DEFAULT_REPAIR,
    burst_id: int | None = None,
) -> Iterator[Bytes]:
    """The bits of one burst, as arrays shaped (blocks, bits_per_block): a lead-in, then frames.

    `repair` is the number of spare frames for each one that the file needs. `burst_id` is the
    present time unless given; the same id gives the same burst, which a keyed receiver takes for
    a replay.
    """
    check_key(key)
    encoded_name = name.encode(errors="replace")
    if len(encoded_name) > MAX_NAME_BYTES:
        raise InputError(f"the file's name must fit in {MAX_NAME_BYTES} bytes")
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"the link carries files of up to {MAX_FILE_BYTES >> 20} MiB")
    if code_rate not in CODE_RATES:
        raise InputError(f"the code rate must be one of {', '.join(CODE_RATES)}: {code_rate!r}")
    if not 0 <= repair <= MAX_REPAIR:
        raise InputError(f"repair must be from 0 to {MAX_REPAIR:g}, not {repair:g}")
    if burst_id is None:
        burst_id = time.time_ns() // 1000

    layout = layouts(len(waveform.used), waveform.modulation)[code_rate]
    frame_s = layout.blocks * waveform.block_samples / waveform.rate_hz
    min_spare = max(_MIN_SPARE_FRAMES, math.ceil(_MIN_SPARE_S / frame_s))
    symbols = file_symbols(encoded_name, data, repair, min_spare, random.Random(burst_id))
    lead_in_blocks = math.ceil(_LEAD_IN_SYMBOLS / len(waveform.used))
    return _burst(symbols, layout, lead_in_blocks, burst_id, key)


def frame_blocks(body: Body, layout: FrameLayout, key: bytes | None) -> Bytes:
    turns = frame_turns(body.sequence, layout.modulation)
    return turn_bits(layout.arrange(seal(body, key)), layout.modulation, turns)


def _burst(
    symbols: Iterable[Symbol],
    layout: FrameLayout,
    lead_in_blocks: int,
    burst_id: int,
    key: bytes | None,
) -> Iterator[Bytes]:
    yield random_bits(burst_id.to_bytes(8), lead_in_blocks * layout.width).reshape(-1, layout.width)
    for sequence, symbol in enumerate(symbols):
        body = Body(burst_id=burst_id, sequence=sequence, payload=symbol.pack())
        yield frame_blocks(body, layout, key)


def file_symbols(
    name: bytes, data: bytes, repair: float, min_spare: int, rng: random.Random
) -> Iterator[Symbol]:
    """The segments take turns, so that an outage costs each of them the same."""
    manifest = Manifest(hashlib.sha256(data).digest(), name)
    transfer = manifest.transfer(len(data))
    whole = (manifest.pack() + data).ljust(sum(transfer.segment_symbols) * SYMBOL_BYTES, b"\0")
    segments, start = [], 0
    for segment, needed in enumerate(transfer.segment_symbols):
        count = needed + max(math.ceil(repair * needed), min_spare)
        ids = rng.sample(range(1, min(_POOL_FACTOR * count, SYMBOL_IDS)), count)
        coded = encode_segment(whole[start : start + needed * SYMBOL_BYTES], ids)
        segments.append([Symbol(transfer, segment, *pair) for pair in zip(ids, coded, strict=True)])
        start += needed * SYMBOL_BYTES

    in_turn = filter(None, itertools.chain.from_iterable(itertools.zip_longest(*segments)))
    for index, symbol in enumerate(in_turn):
        if index % _MANIFEST_PERIOD_FRAMES == _FIRST_MANIFEST_FRAME:
            yield Symbol(transfer, 0, 0, whole[:SYMBOL_BYTES])
        yield symbol
