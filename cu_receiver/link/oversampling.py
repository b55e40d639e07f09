"""A burst at the higher sample rate that a transmitting radio needs."""

from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.support.arrays import Samples
from cu_receiver.support.units import format_hz
from cu_receiver.waveform import MAX_RATE_HZ, PULSES

# A radio clips at 1. OFDM of unit power needs 12 dB of room for its peaks.
BACK_OFF = 0.25
_PULSE = PULSES["sinc"]
# Bounds the filter's length. What the fraction misses is a clock error, held below a crystal's.
_MAX_NUMERATOR = 32_000
_MAX_RATE_ERROR = 1e-6


def rate_ratio(waveform_rate_hz: float, rate_hz: float) -> Fraction:
    """`rate_hz` in units of the waveform's rate."""
    exact = rate_hz / waveform_rate_hz
    if not waveform_rate_hz <= rate_hz <= MAX_RATE_HZ:
        lowest, highest = format_hz(waveform_rate_hz), format_hz(MAX_RATE_HZ)
        raise InputError(f"the sample rate must be from {lowest} to {highest}")
    ratio = Fraction(exact).limit_denominator(int(_MAX_NUMERATOR / exact))
    if abs(ratio / exact - 1) > _MAX_RATE_ERROR:
        raise InputError("the sample rate is no simple multiple of the waveform's: round it")
    return ratio


def interpolate(chunks: Iterable[Samples], ratio: Fraction) -> Iterator[Samples]:
    """Interpolate by overlap-add. The output keeps both of the filter's tails."""
    from scipy.signal import upfirdn

    up, down = ratio.as_integer_ratio()
    reach = _PULSE.reach_samples * up
    taps = (BACK_OFF * _PULSE.shape(np.arange(-reach, reach + 1) / up)).astype(np.float32)
    tail: Samples = np.zeros(0, np.complex64)
    for piece in _in_multiples(chunks, down):
        output = upfirdn(taps, piece, up, down)
        output[: len(tail)] += tail
        ready, tail = np.split(output, [len(piece) // down * up])
        yield ready
    yield tail


def _in_multiples(chunks: Iterable[Samples], size: int) -> Iterator[Samples]:
    """Recut a stream so that every piece starts on a multiple of `size`."""
    rest: Samples = np.zeros(0, np.complex64)
    for chunk in chunks:
        joined = np.concatenate([rest, chunk])
        whole, rest = np.split(joined, [len(joined) // size * size])
        if len(whole):
            yield whole
    if len(rest):
        yield rest
