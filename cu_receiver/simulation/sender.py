"""One simulated emitter: what it sends in each block, and the paths that carry it."""

import math
from dataclasses import dataclass

import numpy as np

from cu_receiver.arrays import Array, Bytes, Samples
from cu_receiver.simulation.scene import Jammer, Ray, Spans
from cu_receiver.waveform import Waveform

FADE_S = 0.1
"""How long a path takes to appear or vanish."""

# Each page of blocks has a generator of its own, so any block can be had without those before it.
_PAGE_BLOCKS = 256


@dataclass(frozen=True, kw_only=True, eq=False)
class Sender:
    """Block 0 is the one whose prefix starts at a ray's `delay_samples`; earlier ones exist too."""

    waveform: Waveform
    signal: Jammer
    rays: tuple[Ray, ...]
    clock_ppm: float
    on: Spans | None
    seed: int
    given_bits: Bytes | None
    """Sent from block 0 on. The bits before and after them are random."""

    @property
    def clock(self) -> float:
        """How many of its samples go by in one of ours."""
        return 1 + self.clock_ppm * 1e-6

    def block_start_s(self, blocks: Array) -> Array:
        samples = blocks * self.waveform.block_samples + self.rays[0].delay_samples
        return np.asarray(samples / (self.clock * self.waveform.rate_hz))

    def is_on(self, seconds: Array) -> Array:
        if self.on is None:
            return np.ones(seconds.shape, bool)
        return np.asarray(np.searchsorted(np.ravel(self.on), seconds, side="right") % 2 == 1)

    def bits(self, first: int, end: int) -> Bytes:
        """The bits of blocks `first` up to `end`, whether or not it is on then."""
        width = self.waveform.bits_per_block
        pages = [page.bytes(_PAGE_BLOCKS * width // 8) for page in self._pages(first, end)]
        bits = np.unpackbits(np.frombuffer(b"".join(pages), np.uint8)).reshape(-1, width)
        bits = bits[first % _PAGE_BLOCKS :][: end - first]
        if self.given_bits is not None:
            given = self.given_bits[max(first, 0) : max(end, 0)]
            bits[max(-first, 0) :][: len(given)] = given
        return bits

    def samples(self, first: int, end: int) -> Samples:
        """What goes to its DAC in blocks `first` up to `end`."""
        period = self.waveform.block_samples
        if self.signal == Jammer.OFDM:
            blocks = self.waveform.modulate(self.bits(first, end)).reshape(-1, period)
        elif self.signal == Jammer.NOISE:
            pages = [gaussian(page, _PAGE_BLOCKS * period) for page in self._pages(first, end)]
            blocks = np.concatenate(pages).reshape(-1, period)[first % _PAGE_BLOCKS :][
                : end - first
            ]
        else:  # A tone's frequency is in its rays.
            blocks = np.ones((end - first, period), np.complex64)
        blocks[~self.is_on(self.block_start_s(np.arange(first, end)))] = 0
        return blocks.ravel()

    def _pages(self, first: int, end: int) -> list[np.random.Generator]:
        pages = range(first // _PAGE_BLOCKS, end // _PAGE_BLOCKS + 1)
        return [np.random.default_rng([self.seed, page % 2**32]) for page in pages]


def gaussian(rng: np.random.Generator, count: int) -> Samples:
    """Circular white noise of unit power."""
    return (rng.standard_normal(2 * count, np.float32) * math.sqrt(0.5)).view(np.complex64)


def visibility(ray: Ray, seconds: Array) -> Array:
    """The share of a path's amplitude that arrives at each of the given times, in rising order."""
    if ray.visible is None:
        return np.ones(len(seconds))
    share = np.zeros(len(seconds))
    for start, end in ray.visible:
        if start < seconds[-1] and end > seconds[0]:
            share += np.clip(np.minimum(seconds - start, end - seconds) / FADE_S, 0, 1)
    return share


def phase_cycles(ray: Ray, seconds: float) -> float:
    return (ray.doppler_hz + ray.drift_hz_per_s * seconds / 2) * seconds
