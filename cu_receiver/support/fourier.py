"""FFTs that stay in single precision. scipy's are a little faster, but take 0.1 s to import."""

from functools import cache
from itertools import count

import numpy as np

from cu_receiver.support.arrays import Array


def transform(series: Array, length: int) -> Array:
    """The FFT along the last axis."""
    # Unless it is asked to scale, numpy works in double precision, and takes much longer.
    spectrum = np.fft.fft(series, length, norm="forward")
    spectrum *= length
    return spectrum


def inverse(spectrum: Array) -> Array:
    """The inverse FFT along the last axis."""
    return np.fft.ifft(spectrum)


@cache
def fast_length(least: int) -> int:
    """The next length that has no prime factor over 5."""
    # A number has no other prime factor exactly when it divides a high power of 30 = 2 * 3 * 5.
    return next(length for length in count(least) if 30 ** length.bit_length() % length == 0)
