"""How a block's residual is spread over bands of subcarriers.

A few stuck symbols hardly raise the residual of a block of hundreds. Judged by that alone, they
would harden with the rest, and look as sure.
"""

from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import Lanes, dot, get, pair, put, splat, unsigned
from cu_receiver.support.arrays import Floats

BAND_SUBCARRIERS = 8
NARROW_SUBCARRIERS = 16
"""A block with more is *wide*, and has enough samples to give each band its own power."""

_OWN_WEIGHT = 4.0  # over that of each band beside it, which gives a power to about a quarter
_TINY = 1e-30


@subroutine
def band_of(carrier: int) -> int:
    return unsigned(carrier) // unsigned(BAND_SUBCARRIERS)


@subroutine
def write_band_powers(
    power: Lanes, outputs: Floats, gram: Floats, trust: Floats, used: Floats, sums: Floats,
    powers: Floats,
) -> None:  # fmt: skip
    """Spread the blocks' `power` over the bands, as the `outputs` of a matched filter show it.

    Noise alone would give each output a power in proportion to `gram` / `trust`. The outputs are
    overwritten, and `sums` is room for a complex row to each band.
    """
    bands = len(powers)
    if len(used) <= NARROW_SUBCARRIERS:
        for band in range(bands):
            put(powers, band, power)
        return
    # An output's square could leave the range of a float32. The compiler may reorder a product, so
    # the scaling has a loop of its own.
    unit = 1 / power
    for carrier in range(len(used)):
        put(outputs, carrier, unit * get(outputs, carrier))
    for band in range(bands):
        put(sums, band, pair(_TINY, _TINY))
    for carrier in range(len(used)):
        output, weight = get(outputs, carrier), trust[unsigned(carrier)] * used[unsigned(carrier)]
        both = pair(weight * dot(output, output), unit * get(gram, carrier))
        put(sums, band_of(carrier), get(sums, band_of(carrier)) + both)
    for band in range(bands):
        beside = get(sums, (band - 1) & (bands - 1)) + get(sums, (band + 1) & (bands - 1))
        both = _OWN_WEIGHT * get(sums, band) + beside
        put(powers, band, both.real / both.imag)
    summed, count = splat(_TINY), 0.0
    for carrier in range(len(used)):
        summed += used[unsigned(carrier)] * get(powers, band_of(carrier))
        count += used[unsigned(carrier)]
    scale = power * (count / summed)
    for band in range(bands):
        put(powers, band, scale * get(powers, band))
