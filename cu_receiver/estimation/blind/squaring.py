"""Deciding slowly fading BPSK without a loop, from the squares of its subcarriers.

Squaring takes the symbols off, so the root of a mean square is the response, but for its sign. That
is carried on from tile to tile. It slips in more fades than a loop's, so paths must mend it later.
"""

import numpy as np

from cu_receiver.estimation.blind.bins import subcarrier_bins
from cu_receiver.estimation.blind.follower import Followed
from cu_receiver.estimation.tracking.band_edge import fft_timing
from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, aligned_zeros, dot, larger, load, pair, root, signed, store
from cu_receiver.jit.linear import complex_total
from cu_receiver.jit.stack import complex_floats
from cu_receiver.model.grid import MARGIN
from cu_receiver.model.taps import Taps
from cu_receiver.support.arrays import Array, Floats


def follow_by_squares(window: Window, samples: Floats, usual: Taps, weights: Floats) -> Followed:
    """As `follow`, with each subcarrier's first sign left to chance."""
    row, middle_lag = fft_timing(usual, window.waveform.prefix)
    bins = subcarrier_bins(window, samples, usual.carrier, row)
    rails = aligned_zeros(1, *bins.shape)
    _decide(bins, window.waveform.used, weights, 1 / window.peak_power, rails[0])
    return Followed(rails, bins, row, middle_lag, MARGIN, LANES // 2)


@lean_kernel
def _decide(bins: Array, used: Array, weights: Floats, scale: float, symbols: Floats) -> None:
    """The `scale` of the squares keeps their own squares within the range of a float32."""
    tiles = len(weights) // LANES
    squares, roots = complex_floats(tiles + LANES + 2), complex_floats(tiles + LANES)
    for carrier in used:
        for tile in range(tiles):
            heard = load(bins, (carrier, tile * LANES))
            squares[tile + 1] = (
                complex_total(heard * heard * load(weights, (tile * LANES,))) * scale
            )
        for tile in range(0, tiles, LANES):
            # Over three tiles, the square of a response that is steady enough turns by 1.4 radians.
            mean = (
                load(squares, (tile,)) + 2 * load(squares, (tile + 1,)) + load(squares, (tile + 2,))
            )
            size = root(dot(mean, mean))
            real, imag = root(larger(0, size + mean.real)), root(larger(0, size - mean.real))
            store(roots, (tile,), pair(real, signed(imag, mean.imag)))
        sign, last = np.float32(1), roots[0]
        for tile in range(tiles):
            response, column = roots[tile], tile * LANES
            sign *= np.copysign(np.float32(1), (response * last.conjugate()).real)
            matched = dot(pair(0, 0) + response, load(bins, (carrier, column))) * sign
            store(symbols, (carrier, column), signed(load(weights, (column,)), matched))
            last = response
