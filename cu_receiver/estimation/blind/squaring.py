"""Deciding slowly fading symbols without a loop, from the squares of its subcarriers.

Squaring takes the phase of real symbols off, and squaring again that of QPSK. So the root of the
mean is the response, but for a turn, which is carried on from tile to tile. That slips in more
fades than a loop does, so paths must mend it later.
"""

import math

import numpy as np

from cu_receiver.estimation.blind.bins import subcarrier_bins
from cu_receiver.estimation.blind.follower import Followed
from cu_receiver.estimation.blind.slips import nearest_turn
from cu_receiver.estimation.tracking.band_edge import fft_timing
from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    Lanes,
    absolute,
    aligned_zeros,
    dot,
    larger,
    load,
    pair,
    root,
    signed,
    store,
    total,
)
from cu_receiver.jit.linear import complex_total, squared
from cu_receiver.jit.stack import complex_floats
from cu_receiver.model.constellation import Constellation
from cu_receiver.model.grid import MARGIN
from cu_receiver.model.taps import Taps
from cu_receiver.support.arrays import Array, Floats


def suits_squares(constellation: Constellation) -> bool:
    """The fourth power of 16-QAM is too noisy, over the few blocks that a response holds for."""
    return constellation.rails == 1 or constellation.levels == 2


def follow_by_squares(
    window: Window, samples: Floats, usual: Taps, constellation: Constellation, weights: Floats
) -> Followed:
    """As `follow`, with each subcarrier's first turn left to chance."""
    row, middle_lag = fft_timing(usual, window.waveform.prefix)
    bins = subcarrier_bins(window, samples, usual.carrier, row)
    rails = aligned_zeros(constellation.rails, *bins.shape)
    levels = (constellation.levels, constellation.half_step)
    _decide(bins, window.waveform.used, weights, window.peak_power**-0.5, *levels, rails)
    return Followed(rails, bins, row, middle_lag, MARGIN, LANES // 2)


@subroutine
def _half_phase(value: Lanes) -> Lanes:
    """The principal square root of twice the value."""
    size = root(dot(value, value))
    real, imag = root(larger(0, size + value.real)), root(larger(0, size - value.real))
    return pair(real, signed(imag, value.imag))


@lean_kernel
def _decide(
    bins: Array, used: Array, weights: Floats, scale: float, levels: int, half_step: float,
    rails: Floats,
) -> None:  # fmt: skip
    """The `scale` of the bins keeps their fourth powers within the range of a float32."""
    tiles, qpsk = len(weights) // LANES, len(rails) == 2
    powers, roots = complex_floats(tiles + LANES + 2), complex_floats(tiles + LANES)
    # Over three tiles, the square of a response that is steady enough turns by 1.4 radians. Its
    # fourth power would turn too far.
    beside = 0.0 if qpsk else 0.5
    for carrier in used:
        for tile in range(tiles):
            heard = load(bins, (carrier, tile * LANES)) * scale
            power = heard * heard
            if qpsk:  # Viterbi and Viterbi: four times the phase, weighted by the power
                power = power * power / (-1e-30 - dot(heard, heard))
            powers[tile + 1] = complex_total(power * load(weights, (tile * LANES,)))
        for tile in range(0, tiles, LANES):
            near = load(powers, (tile,)) + load(powers, (tile + 2,))
            halved = _half_phase(load(powers, (tile + 1,)) + beside * near)
            store(roots, (tile,), _half_phase(halved) if qpsk else halved)
        turn, last = np.complex64(1), roots[0]
        for tile in range(tiles):
            response, column = roots[tile], tile * LANES
            turn *= np.complex64(nearest_turn(2 * len(rails), response * last.conjugate()))
            matched = load(bins, (carrier, column)) * (turn * response.conjugate())
            size, last = half_step * load(weights, (column,)), response
            if levels == 4:  # |response|^2 is twice the squares summed over two tiles' weight
                blocks = 2 * total(load(weights, (column,))) + 1e-9
                boundary = 2 * half_step * squared(response) / (scale * math.sqrt(2 * blocks))
                size *= 2 + signed(1, absolute(matched.real) - boundary)
            # With one rail, the real part is written last.
            store(rails, (len(rails) - 1, carrier, column), signed(size, matched.imag))
            store(rails, (0, carrier, column), signed(size, matched.real))
