"""Cuts two antennas' samples into frames, and makes one stream of them with no delay.

Frames are counted from the stream's start or its last gap, so chunking cannot matter. Each frame's
weights come from that same frame, so a jammer is nulled from its first sample.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.frontend.levels import clipped_fraction
from cu_receiver.interference.antennas.result import Combining
from cu_receiver.interference.antennas.steering import Choice, Steering
from cu_receiver.interference.antennas.stft import Stft
from cu_receiver.settings import Settings
from cu_receiver.support.arrays import Array, Samples
from cu_receiver.support.units import format_rate

MAX_RATIO = 64
"""Of the source's rate to the waveform's. It keeps a frame's spectra near 100 MB."""

_FRAME_SAMPLES = 32768  # at the waveform's rate, with a prefix of a fifth of the block or more
_MAX_STRETCH = 4  # a shorter prefix needs a longer frame to show as well
_MARGIN_CELLS = 2  # on each side, so that the weights are fitted well up to the frame's ends
_CLIPPING_SAMPLES = 4096  # of each antenna in a frame: enough to see one in a thousand clip
_MAX_LEVEL = 1e11  # a larger sample's power does not fit single precision, and is a glitch


@dataclass(frozen=True)
class Combined:
    samples: Samples
    """At the source's rate. Zero where both antennas give nothing."""
    combining: Combining
    clipped_fraction: float
    """Of the antenna that clips more."""
    stepped: bool
    """The link's channel jumps where these samples start, or the link first shows in them."""
    residue_only: bool
    """They hold what a null leaves of a jammer, and no link to speak of."""


class Combiner:
    def __init__(self, settings: Settings) -> None:
        waveform = settings.waveform
        ratio = (settings.source_rate_hz or waveform.rate_hz) / waveform.rate_hz
        if ratio > MAX_RATIO:
            raise InputError(
                f"two antennas are combined at up to {format_rate(MAX_RATIO * waveform.rate_hz)} "
                "for this waveform: lower the sample rate, or give --channels 0"
            )
        offset = settings.offset_hz / waveform.rate_hz
        hint = (settings.los_doppler_hz or 0.0) / waveform.rate_hz if ratio != 1 else 0.0
        self._stft = stft = Stft(waveform, ratio, offset + hint)
        self._steering = Steering(waveform, stft, offset)
        stretch = waveform.block_samples / 5 / (waveform.prefix or waveform.block_samples)
        stretch = max(1, min(stretch, _MAX_STRETCH, MAX_RATIO / ratio))
        cells = round(_FRAME_SAMPLES * stretch * ratio / stft.cell_samples)
        self._frame_samples = cells * stft.cell_samples
        self._margin = _MARGIN_CELLS * stft.cell_samples
        # The window is a margin of the past, the frame, and a margin and a ramp of the future.
        length = self._frame_samples + 2 * self._margin + stft.ramp
        self._window = np.zeros((2, length), np.complex64)
        self._filled = self._margin

    def push(self, samples: Array) -> Iterator[Combined]:
        """Take any number of samples, shaped (samples, 2). About a frame of them is held back."""
        while len(samples):
            room = self._window[:, self._filled :][:, : len(samples)]
            count = room.shape[1]
            room[:], samples = samples[:count].T, samples[count:]
            self._filled += count
            if self._filled == self._window.shape[1]:
                yield self._next_frame(self._frame_samples)

    def flush(self) -> Iterator[Combined]:
        """All that was held back, as the stream breaks or ends here. The steering is kept."""
        while held := self._filled - self._margin:
            self._window[:, self._filled :] = 0
            yield self._next_frame(min(held, self._frame_samples))
        self._window[:, : self._margin] = 0

    def _next_frame(self, count: int) -> Combined:
        stft, margin = self._stft, self._margin
        cells = -(-count // stft.cell_samples)
        window = self._window[:, : cells * stft.cell_samples + 2 * margin + stft.ramp]
        _zero_glitches(window)
        frame = window[:, margin : margin + count]
        before = self._steering.state
        choice = self._steering.choose(stft.analyse(window), cells)
        if choice.nulled_spectra is None:
            samples = _weighed(frame, choice)
        else:
            samples = stft.synthesise(choice.nulled_spectra)[margin:][:count]
            # The core knows missing samples by their exact zeros.
            if not frame[0, :: stft.ramp // 2].all():
                samples[~frame.any(axis=0)] = 0
        clipped = max(map(clipped_fraction, frame[:, :: count // _CLIPPING_SAMPLES | 1].copy()))
        stepped = self._steering.state != before
        combined = Combined(samples, choice.combining, clipped, stepped, choice.residue_only)
        self._filled -= count
        self._window[:, : self._filled] = self._window[:, count : count + self._filled]
        return combined


def combine(samples: Array, settings: Settings) -> Samples:
    """A whole recording of two antennas at once."""
    combiner = Combiner(settings)
    pieces = [*combiner.push(samples), *combiner.flush()]
    return np.concatenate([np.zeros(0, np.complex64), *(piece.samples for piece in pieces)])


def warm_up() -> None:
    """Load or compile the kernels. Noise from one side, long enough to be nulled, calls all."""
    noise = np.random.default_rng(0).standard_normal(_FRAME_SAMPLES // 2).view(complex)
    combine(np.column_stack([noise, noise]), Settings())


def _zero_glitches(window: Samples) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        if not all(np.vdot(row, row).real < _MAX_LEVEL**2 for row in window):
            window[~(np.abs(window) < _MAX_LEVEL)] = 0


def _weighed(frame: Samples, choice: Choice) -> Samples:
    """w^H y, with weights that go from the choice's start to its end in a straight line."""
    start, end = choice.start.conj().astype(np.complex64), choice.end.conj().astype(np.complex64)
    samples: Samples = start[0] * frame[0] + start[1] * frame[1]
    if (change := end - start).any():
        ramp = np.arange(frame.shape[1], dtype=np.float32) / np.float32(frame.shape[1])
        samples += ramp * (change[0] * frame[0] + change[1] * frame[1])
    return samples
