"""Fuzz the frame and file parsers: `python tools/fuzz_link.py --seconds 180`.

Each case damages a real burst at every layer, mostly behind a valid CRC, and feeds it to the link
receiver. Nothing may be raised, and only the file that was sent may appear, inside the folder.
A failure names its seed; `--first-seed N --seconds 0` runs that case alone.
"""

import argparse
import hashlib
import random
import resource
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from cu_receiver.link.convolutional import CODE_RATES
from cu_receiver.link.frames import Body, seal
from cu_receiver.link.layout import layouts
from cu_receiver.link.receiver import LinkReceiver
from cu_receiver.link.results import LinkReport, SoftBlocks
from cu_receiver.link.store import STATE_FOLDER
from cu_receiver.link.transfers import MANIFEST_BYTES, MAX_FILE_BYTES, SYMBOL_BYTES
from cu_receiver.link.transmitter import file_symbols
from cu_receiver.support.arrays import Floats
from cu_receiver.waveform import Modulation, Waveform, rotations, turn_back

KEY = b"the fuzzer's own key"
BYSTANDER = b"a file that was there before"
NAME_PARTS = [b"..", b"/", b"\\", b".", b"\0", b"\n", b"\xff", b"-", b"old", STATE_FOLDER.encode()]
EDGE_SIZES = [0, 1, SYMBOL_BYTES - MANIFEST_BYTES, 4 << 20, MAX_FILE_BYTES, 2**32 - 1]
WILD_VALUES = [0.0, np.nan, np.inf, -np.inf, 3e38, -1e-40]


def run_case(seed: int) -> Counter[str]:
    """One burst, over two runs of the receiver. Returns counts of what was reached."""
    rng = random.Random(seed)
    size = rng.choice([8, 16, 64, 256])
    unused = tuple(range(rng.randint(0, size // 2)))
    waveform = Waveform(subcarriers=size, unused=unused, modulation=rng.choice(list(Modulation)))
    key = rng.choice([None, KEY])
    name = b"".join(rng.choices([*NAME_PARTS, rng.randbytes(60)], k=rng.randint(0, 4)))
    data = rng.randbytes(rng.choice([0, rng.randint(1, 2000), rng.randint(1, 30_000)]))
    soft = damaged_burst(rng, name, data, waveform, key)

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "outer", "files")
        folder.mkdir(parents=True)
        (folder / "old").write_bytes(BYSTANDER)
        reports = []
        for part in (soft[: rng.randrange(len(soft))], soft):
            receiver = LinkReceiver(waveform, key=key, files_dir=folder)
            reports += receive(rng, receiver, part, waveform.modulation)
        whole = [status for report in reports for status in report.files if status.complete]
        stored = {path for path in Path(scratch).rglob("*") if path.is_file()}
        stored -= set((folder / STATE_FOLDER).glob("partial-v1/*/*"))
        expected = {folder / "old", folder / STATE_FOLDER / "link.sqlite"}
        assert stored == expected | {status.path for status in whole}, "a stray file"
        assert (folder / "old").read_bytes() == BYSTANDER, "a file was overwritten"
        assert len(whole) <= 1, "delivered twice"
        for status in whole:
            assert status.path.parent == folder, "a file left the folder"
            assert status.path.read_bytes() == data, "a wrong file"
            assert status.sha256 == hashlib.sha256(data).hexdigest(), "a wrong hash"

    problems = [text.partition(": ")[2] for report in reports for text in report.problems]
    frames = sum(len(report.frames) for report in reports)
    return Counter(problems) + Counter(cases=1, frames=frames, files=len(whole))


def damaged_burst(
    rng: random.Random, name: bytes, data: bytes, waveform: Waveform, key: bytes
) -> Floats:
    odds = rng.choice([0.02, 0.1, 0.6, 0.9])
    frames, by_rate = [], layouts(len(waveform.used), waveform.modulation)
    for sequence, symbol in enumerate(file_symbols(name, data, 0.5, 20, rng)):
        if rng.random() < odds:
            sized = replace(symbol.transfer, size_bytes=rng.choice(EDGE_SIZES))
            symbol = rng.choice(
                [
                    replace(symbol, transfer=sized, segment=rng.randrange(20)),
                    replace(symbol, id=rng.choice([0, 1, 0xFFFF, rng.getrandbits(16)])),
                    replace(symbol, data=bytes(SYMBOL_BYTES)),
                ]
            )
        body = Body(burst_id=1, sequence=sequence, payload=mutate(rng, symbol.pack(), odds))
        if rng.random() < odds:
            field, bits = rng.choice([("version", 8), ("burst_id", 64), ("sequence", 32)])
            body = replace(body, **{field: rng.choice([0, 2**bits - 1, rng.getrandbits(bits)])})
        frame = mutate(rng, seal(body, None if rng.random() < odds else key), odds / 4)
        frames.append(by_rate[rng.choice(CODE_RATES)].arrange(frame))
    frames = rng.choices(frames, k=len(frames)) if rng.random() < 0.3 else frames

    soft = 8 - 16 * np.concatenate(frames).astype(np.float32)
    noise = np.random.default_rng(rng.getrandbits(32)).standard_normal(soft.shape, np.float32)
    soft += rng.uniform(0, 4) * noise
    for _ in range(rng.randrange(8)):
        soft[rng.randrange(len(soft)) :][: rng.randrange(100)] = rng.choice(WILD_VALUES)
    return soft


def mutate(rng: random.Random, data: bytes, odds: float) -> bytes:
    """Change a few bytes, most often in the header."""
    changed = bytearray(data)
    while rng.random() < odds:
        changed[rng.randrange(rng.choice([16, 64, len(data)]))] = rng.getrandbits(8)
    return bytes(changed)


def receive(
    rng: random.Random, receiver: LinkReceiver, soft: Floats, modulation: Modulation
) -> list[LinkReport]:
    """Push in random hops, from an emitter that now and then changes its id, count or turn."""
    reports, start, emitter_id, jump, turns = [], 0, 0, 0, 0
    while start < len(soft):
        if rng.random() < 0.05:
            emitter_id, jump = rng.randrange(3), rng.randint(-9, 9)
            turns = rng.choice(rotations(modulation))
        hop = soft[start : start + rng.choice([0, 1, rng.randrange(3000)])]
        hop = turn_back(hop, modulation, turns)
        blocks = SoftBlocks(emitter_id=emitter_id, first_block=start + jump, sample=start, soft=hop)
        echo = [replace(blocks, emitter_id=9)] if jump > 5 else []
        reports.append(receiver.push([blocks, *echo]))
        start += len(hop)
    return [*reports, receiver.finish()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    deadline, reached = time.monotonic() + arguments.seconds, Counter()
    while not reached or time.monotonic() < deadline:
        seed = arguments.first_seed + reached["cases"]
        try:
            reached += run_case(seed)
        except BaseException as error:  # a panic in the RaptorQ library is no Exception
            error.add_note(f"in the case with seed {seed}")
            raise
    for what, count in reached.most_common():
        print(f"{count:9,} {what}")
    print(
        f"No failure. Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB."
    )


if __name__ == "__main__":
    main()
