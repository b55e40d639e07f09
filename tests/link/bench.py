"""A link with no radio in it: bits become soft values and go straight to the receiver."""

import os
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cu_receiver.link.frames import Body
from cu_receiver.link.layout import layouts
from cu_receiver.link.receiver import LinkReceiver
from cu_receiver.link.results import LinkReport, SoftBlocks
from cu_receiver.link.transmitter import file_blocks, frame_blocks
from cu_receiver.waveform import Waveform

WAVEFORM = Waveform()
KEY = b"a key that both ends share"


def content(size, seed=0):
    return np.random.default_rng(seed).bytes(size)


def frames_of(data, name="scan.bin", waveform=WAVEFORM, burst_id=1, **options):
    """A burst's frames, without its lead-in."""
    return list(file_blocks(name, data, waveform, burst_id=burst_id, **options))[1:]


def frames_carrying(payloads, key=None, **header):
    layout = layouts(WAVEFORM.bits_per_block)["1/2"]
    return [
        frame_blocks(Body(burst_id=1, sequence=sequence, payload=payload, **header), layout, key)
        for sequence, payload in enumerate(payloads)
    ]


def soft(frames, sigma=0.25, seed=0):
    """Calibrated soft values after Gaussian noise. A sigma of 0.39 is a BER of 5e-3."""
    symbols = 1 - 2 * np.concatenate(frames).astype(np.float32)
    noise = np.random.default_rng(seed).standard_normal(symbols.shape, np.float32)
    return (symbols + sigma * noise) * (2 / sigma**2)


def blocks(values, emitter_id=0, first_block=0, waveform=WAVEFORM):
    sample = first_block * waveform.block_samples
    return SoftBlocks(emitter_id=emitter_id, first_block=first_block, sample=sample, soft=values)


@dataclass
class Outcome:
    reports: list[LinkReport]

    def __getattr__(self, name):
        """A tuple field of all the reports joined; any other field of the last one."""
        values = [getattr(report, name) for report in self.reports]
        return sum(values, ()) if isinstance(values[-1], tuple) else values[-1]


def receive(*streams, files_dir=None, key=None, waveform=WAVEFORM, cuts=None):
    """Run a fresh receiver over one stream for each emitter, with ids from 0."""
    receiver = LinkReceiver(waveform, key=key, files_dir=files_dir)
    length = max(map(len, streams))
    edges = [0, *(range(1000, length, 1000) if cuts is None else cuts), length]
    reports = [
        receiver.push([blocks(s[a:b], i, a, waveform) for i, s in enumerate(streams)])
        for a, b in pairwise(edges)
    ]
    return Outcome([*reports, receiver.finish()])


def delivered(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def failing(code):
    def fail(*args):
        raise OSError(code, os.strerror(code))

    return fail


class Uav:
    """Feeds one receiver a frame a hop, with no noise."""

    def __init__(self, receiver):
        self.receiver, self.emitter_id, self._block = receiver, 0, 0

    def send(self, frames):
        reports = []
        for bits in frames:
            values = 8 - 16 * bits.astype(np.float32)
            reports.append(self.receiver.push([blocks(values, self.emitter_id, self._block)]))
            self._block += len(bits)
        return Outcome(reports)
