"""One simulated emitter: what it sends in each block, and the paths that carry it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cu_receiver.simulation.jamming import Jamming, gaussian
from cu_receiver.simulation.resampling import OVERSAMPLING, oversample
from cu_receiver.simulation.scene import Jammer, Ray, Spans
from cu_receiver.simulation.transmitter import Amplifier, Transmitter
from cu_receiver.support.arrays import Array, Bytes, Samples
from cu_receiver.support.decibels import decibels
from cu_receiver.waveform import PULSES, Modulation, Waveform

FADE_S = 0.1
"""How long a path takes to appear or vanish."""

# Each page of blocks has a generator of its own, so any block can be had without those before it.
_PAGE_BLOCKS = 256
_CALIBRATION_SAMPLES = 1 << 16  # enough peaks to give an amplifier's distortion to about 0.2 dB


@dataclass(frozen=True, kw_only=True, eq=False)
class Sender:
    """Block 0 is the one whose prefix starts at a ray's `delay_samples`; earlier ones exist too.

    A tick is one period of its DAC's clock, counted from that start. Ticks go on in a pause.
    """

    waveform: Waveform
    """The link's numerology, with this emitter's own modulation."""
    pulse: str
    signal: Jammer
    transmitter: Transmitter
    rays: tuple[Ray, ...]
    """The sharp paths. The first is the line of sight."""
    scatter: tuple[Ray, ...]
    clock_ppm: float
    on: Spans | None
    pauses: tuple[tuple[int, int], ...]
    """Its underruns, each as its first tick and the tick at which it carries on."""
    seed: int
    given_bits: Bytes | None
    """Sent from block 0 on. The bits before and after them are random."""
    jamming: Jamming | None = None
    """What it sends, if that is not made in blocks."""
    repeats: "Sender | None" = None
    """A repeater sends in each block what this one sent `delay_blocks` before."""
    delay_blocks: int = 0
    bearings_deg: tuple[float, ...] = ()
    """With two antennas: one for each of `rays` and then of `scatter`."""
    turn_deg_per_s: float = 0.0

    @property
    def modulation(self) -> Modulation:
        return self.waveform.modulation

    @property
    def clock(self) -> float:
        """How many of its samples go by in one of ours."""
        return 1 + self.clock_ppm * 1e-6

    @cached_property
    def amplifier(self) -> Amplifier | None:
        if self.transmitter.backoff_db is None:
            return None
        drive = self._steady().amplifier_input(0, _CALIBRATION_SAMPLES)
        return Amplifier.driven_by(drive, self.transmitter.backoff_db)

    @property
    def distortion_db(self) -> float | None:
        """Image, leak and compression within the waveform's band, over the signal. None if none."""
        share = abs(self.transmitter.image) ** 2 + abs(self.transmitter.leak) ** 2
        if self.amplifier:
            share += self.amplifier.in_band_distortion * (1 + share)
        return decibels(share) if share else None

    def tick_at(self, seconds: float) -> float:
        """The tick that arrives by the line of sight at that time."""
        return seconds * self.waveform.rate_hz * self.clock - self.rays[0].delay_samples

    def paused_ticks(self, tick: float) -> float:
        """How many ticks before this one carried nothing."""
        return sum(min(end, tick) - start for start, end in self.pauses if start < tick)

    def is_paused(self, tick: float) -> bool:
        return any(start <= tick < end for start, end in self.pauses)

    def block_lag_ticks(self, blocks: Array) -> Array:
        """How late the pauses make each block."""
        starts, ends = np.array(self.pauses, np.int64).reshape(-1, 2).T
        lags = np.concatenate([[0], np.cumsum(ends - starts)])
        held_samples = starts - lags[:-1]
        passed = np.searchsorted(held_samples, blocks * self.waveform.block_samples, side="right")
        return np.asarray(lags[passed])

    def block_start_s(self, blocks: Array) -> Array:
        return self._arrival_s(blocks * self.waveform.block_samples + self.block_lag_ticks(blocks))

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
        elif self.repeats:
            ticks = ((block - self.delay_blocks) * period for block in (first, end))
            blocks = self.repeats.mixer_output(*ticks).reshape(-1, period)
        elif self.signal == Jammer.NOISE:
            pages = [gaussian(page, _PAGE_BLOCKS * period) for page in self._pages(first, end)]
            blocks = np.concatenate(pages).reshape(-1, period)[first % _PAGE_BLOCKS :][
                : end - first
            ]
        else:  # A tone's frequency is in its rays.
            blocks = np.ones((end - first, period), np.complex64)
        blocks[~self.is_on(self.block_start_s(np.arange(first, end)))] = 0
        return blocks.ravel()

    def mixer_output(self, first_tick: int, end_tick: int) -> Samples:
        """What its mixer makes of its blocks, one sample a tick."""
        samples = self._dac_output(first_tick, end_tick)
        leak_rms: float | Array = 1.0
        if self.transmitter.leak:
            if self.signal == Jammer.OFDM:
                leak_rms = math.sqrt(len(self.waveform.used) / self.waveform.subcarriers)
            # The oscillator runs on through a pause, and stops when the transmitter is off.
            leak_rms = leak_rms * self.is_on(self._arrival_s(np.arange(first_tick, end_tick)))
        return self.transmitter.mix(samples, first_tick, self.waveform.rate_hz, leak_rms)

    def amplifier_input(self, first_tick: int, end_tick: int) -> Samples:
        """What goes to its amplifier, `OVERSAMPLING` samples a tick."""
        if self.jamming is None:
            reach = PULSES[self.pulse].reach_samples
            return oversample(self.mixer_output(first_tick - reach, end_tick + reach), self.pulse)
        first, end = first_tick * OVERSAMPLING, end_tick * OVERSAMPLING
        on = self.is_on(self._arrival_s(np.arange(first, end) / OVERSAMPLING))
        samples = self.jamming.samples(first, end) * on
        return self.transmitter.mix(samples, first, self.jamming.rate_hz, on)

    def _steady(self) -> "Sender":
        """As it would be if it sent random bits all the time."""
        repeats = self.repeats and self.repeats._steady()
        return replace(self, on=None, pauses=(), given_bits=None, repeats=repeats)

    def _dac_output(self, first_tick: int, end_tick: int) -> Samples:
        first, end = (tick - int(self.paused_ticks(tick)) for tick in (first_tick, end_tick))
        period = self.waveform.block_samples
        sent = self.samples(first // period, end // period + 1)[first % period :][: end - first]
        if len(sent) == end_tick - first_tick:
            return sent
        running = np.ones(end_tick - first_tick, bool)
        for start, stop in self.pauses:
            running[max(start - first_tick, 0) : max(stop - first_tick, 0)] = False
        output = np.zeros(len(running), np.complex64)
        output[running] = sent
        return output

    def _arrival_s(self, ticks: Array) -> Array:
        samples = ticks + self.rays[0].delay_samples
        return np.asarray(samples / (self.clock * self.waveform.rate_hz))

    def _pages(self, first: int, end: int) -> list[np.random.Generator]:
        pages = range(first // _PAGE_BLOCKS, end // _PAGE_BLOCKS + 1)
        return [np.random.default_rng([self.seed, page % 2**32]) for page in pages]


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


def power(rays: Sequence[Ray]) -> float:
    return sum(abs(ray.gain) ** 2 for ray in rays)


def scattered_share(paths: Sequence[Ray], scatter: Sequence[Ray]) -> float:
    return power(scatter) / (power([*paths, *scatter]) or 1.0)


def doppler_spread_hz(rays: Sequence[Ray]) -> float:
    """The root-mean-square width of their Dopplers, about the power-weighted mean."""
    weights = np.array([abs(ray.gain) ** 2 for ray in rays]) / (power(rays) or 1.0)
    dopplers_hz = np.array([ray.doppler_hz for ray in rays])
    return math.sqrt(weights @ (dopplers_hz - weights @ dopplers_hz) ** 2)
