"""The front end: from the source's rate and band to the waveform's, keeping time true."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.frontend import carrier
from cu_receiver.frontend.levels import DcMeter, clipped_fraction
from cu_receiver.frontend.resampler import Resampler
from cu_receiver.support.arrays import Array, Samples
from cu_receiver.support.units import format_hz, format_rate
from cu_receiver.waveform import MAX_RATE_HZ, Waveform

_RATE_TOLERANCE = 1e-3  # a radio substitutes the nearest rate that it can make
_OVERHANG = 1 / 16  # of the link may lie outside the band, as with any carrier error

# Work is done in frames that are counted from the stream's start or its last gap. So chunking
# cannot matter, and each frame's DC and carrier are known before it is converted.
_FRAME_S = 0.05
_FRAME_OUTPUTS = (4096, 32768)
_MAX_FRAME_SAMPLES = 1 << 20


@dataclass(frozen=True)
class Baseband:
    """Samples at the waveform's rate. Where the source is dead they are zero or NaN."""

    samples: Samples
    """May be a view of the input."""
    shift_hz: float
    """The carrier error that was taken out, beyond the offset."""
    clipped_fraction: float | None = None
    """Among the source's samples behind these. None if these are the source's own."""

    def copy(self) -> Self:
        return replace(self, samples=self.samples.copy())


@dataclass(frozen=True)
class Missing:
    """A gap, in samples at the waveform's rate."""

    samples: int


class FrontEnd:
    """Output k is the source times exp(-j 2 pi (offset_hz + shift_hz) t) at t = k / rate."""

    def __init__(
        self,
        waveform_rate_hz: float,
        source_rate_hz: float | None = None,
        offset_hz: float = 0.0,
        los_doppler_hz: float | None = None,
        *,
        waveform: Waveform | None = None,
    ) -> None:
        """`waveform` tells the search for the carrier which subcarriers are unused."""
        source_rate_hz = waveform_rate_hz if source_rate_hz is None else source_rate_hz
        check_band(waveform_rate_hz, source_rate_hz, offset_hz)
        self._waveform_rate_hz = waveform_rate_hz
        self._source_rate_hz = Fraction(source_rate_hz)
        self._offset_hz = Fraction(offset_hz)
        self._ratio = ratio = self._source_rate_hz / Fraction(waveform_rate_hz)
        self._passes_through = ratio == 1 and not offset_hz
        self._resampler = Resampler(ratio)
        self._dc_meter = DcMeter()
        self._shift_hz = 0.0
        self.seeks_carrier = True
        """While this is False the shift is held: the band is known to hold no link to find."""
        self._watch = None
        if los_doppler_hz is not None and ratio != 1:
            self._shift_hz = carrier.on_grid(los_doppler_hz / waveform_rate_hz) * waveform_rate_hz
        elif ratio >= carrier.MIN_RATIO:
            offset = offset_hz / waveform_rate_hz
            self._watch = carrier.CarrierWatch(float(ratio), offset, waveform or Waveform())
        outputs = min(max(_FRAME_S * waveform_rate_hz, _FRAME_OUTPUTS[0]), _FRAME_OUTPUTS[1])
        self._frame_samples = min(round(outputs * ratio), _MAX_FRAME_SAMPLES)
        # The window is a margin of the past, the frame, and a margin of the future.
        self._margin = self._resampler.margin
        self._window = np.empty(self._frame_samples + 2 * self._margin, np.complex64)
        self._frame_start = self._filled = 0
        self._restart(0)

    def push(self, samples: Array) -> list[Baseband]:
        """Take any number of the source's samples. Up to a frame of them is held back."""
        if self._passes_through:
            return [Baseband(np.asarray(samples, np.complex64), 0.0)] if len(samples) else []
        results = []
        while len(samples):
            room = self._window[self._filled :][: len(samples)]
            room[:], samples = samples[: len(room)], samples[len(room) :]
            self._filled += len(room)
            if self._filled == len(self._window):
                results += self._convert(self._frame_samples)
                self._window[: 2 * self._margin] = self._window[self._frame_samples :]
                self._filled = 2 * self._margin
        return results

    def gap(self, source_samples: int) -> list[Baseband | Missing]:
        """All that was held back, and then the gap. Zero marks a break of unknown length."""
        results: list[Baseband | Missing] = [*self.finish()]
        missing = self._outputs(source_samples)
        self._restart(self._frame_start + source_samples)
        return [*results, Missing(missing.stop - missing.start)] if missing else results

    def finish(self) -> list[Baseband]:
        """All that was held back."""
        held = self._filled - self._margin
        results = []
        while held:  # twice, if the samples reach into the last margin
            count = min(held, self._frame_samples)
            self._window[self._margin + held :][: self._margin] = np.nan
            results += self._convert(count)
            held -= count
            self._window[: self._margin + held] = self._window[count:][: self._margin + held]
        self._restart(self._frame_start)
        return results

    def _restart(self, source_sample: int) -> None:
        self._frame_start = int(source_sample)
        self._window[: self._margin] = np.nan
        self._filled = self._margin

    def _outputs(self, source_samples: int) -> range:
        """The outputs whose times fall within so many source samples from the frame's start."""
        ends = (self._frame_start, self._frame_start + int(source_samples))
        return range(*(math.ceil(end / self._ratio) for end in ends))

    def _convert(self, count: int) -> list[Baseband]:
        window = self._window[: count + 2 * self._margin]
        frame = window[self._margin : -self._margin]
        if self._watch and self.seeks_carrier:
            self._shift_hz = self._watch.update(frame) * self._waveform_rate_hz
        turns = (self._offset_hz + Fraction(self._shift_hz)) / self._source_rate_hz
        # Unshifted DC stays DC, which the receiver removes, but shifted it would be a tone.
        dc = self._dc_meter.update(frame) if turns else 0j
        first_sample = self._frame_start - self._margin
        samples = self._resampler.convert(window, first_sample, self._outputs(count), turns, dc)
        self._frame_start += count
        return [Baseband(samples, self._shift_hz, clipped_fraction(frame))] if len(samples) else []


def check_band(waveform_rate_hz: float, source_rate_hz: float, offset_hz: float) -> None:
    """Raise InputError unless a source at this rate holds the link at this offset."""
    rate, needed = format_rate(source_rate_hz), format_rate(waveform_rate_hz)
    if not source_rate_hz >= waveform_rate_hz * (1 - _RATE_TOLERANCE):
        raise InputError(
            f"a sample rate of {rate} is too low for a link of {needed}: check --sample-rate"
        )
    if source_rate_hz > MAX_RATE_HZ * (1 + _RATE_TOLERANCE):
        raise InputError(
            f"a sample rate of {rate} is over the limit of {format_rate(MAX_RATE_HZ)}: "
            "decimate first, or check --sample-rate"
        )
    room_hz = (source_rate_hz - waveform_rate_hz) / 2 + _OVERHANG * waveform_rate_hz
    if source_rate_hz == waveform_rate_hz:
        room_hz = waveform_rate_hz / 2  # at its own rate the link wraps round, and none is lost
    if not abs(offset_hz) <= room_hz:
        raise InputError(
            f"at {rate} the link does not fit the band with an offset of {format_hz(offset_hz)}: "
            f"--offset can be at most {format_hz(round(room_hz))} either way"
        )


def warm_up() -> None:
    """Load or compile the kernels."""
    front_end = FrontEnd(1e3, 1e3, 1.0)
    front_end.push(np.ones(1, np.complex64))
    front_end.finish()
