"""When a round of soft cancellation is a tile's last."""

import math

import numpy as np

from cu_receiver.detection.decisions import Decisions
from cu_receiver.detection.soft_decisions import DOUBTFUL_LLR, INTERFERENCE_SHARE, Tile
from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import Lanes, absolute, get, larger, least, put, smaller, splat, unsigned
from cu_receiver.model.grid import fetch
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Floats

_NOISE_DEVIATIONS = 3.3  # noise alone gives a block more power than this about once in 400
_HARMLESS_GAIN = 1.5  # the most that a doubtful symbol's soft value may be scaled up by


@subroutine
def settle(
    ofdm: Ofdm, response: Response, decisions: Decisions, floor: float, moved: Lanes, tile: Tile,
    air: Floats,
) -> bool:  # fmt: skip
    """Whether the tile needs no further round. `moved` is the energy of each block's last change.

    Each block must have hardly changed, or else have no doubtful symbol and a residual at the noise
    floor. Another round would then only scale the soft values to that floor, which is done here.
    `still`, `sure` and `clean` hold where they are not negative, so `larger` stands for "or".
    """
    still = INTERFERENCE_SHARE * (ofdm.size + ofdm.prefix) * tile.variance - moved
    if least(still) >= 0:
        return True
    sure = _least_llr(ofdm, tile.soft) - DOUBTFUL_LLR
    if decisions.rails.dense or least(larger(still, sure)) < 0:
        return False
    left = fetch(decisions.residual, response.place, tile.column, air)
    clean = floor * (1 + _NOISE_DEVIATIONS / math.sqrt(len(response.place))) - left
    # A block's residual also falls when its neighbour's tail is cancelled, so it is scaled too.
    gain = larger(1, tile.variance / larger(floor, INTERFERENCE_SHARE * left))
    if least(larger(still, clean)) < 0 or least(larger(_HARMLESS_GAIN - gain, sure)) < 0:
        return False
    for rail in range(len(tile.soft)):
        for carrier in range(ofdm.size):
            put(tile.soft[rail], carrier, gain * get(tile.soft[rail], carrier))
    return True


@subroutine
def _least_llr(ofdm: Ofdm, soft: Floats) -> Lanes:
    """The least magnitude on the used subcarriers of each block, up to DOUBTFUL_LLR."""
    weakest = splat(DOUBTFUL_LLR)
    for rail in range(len(soft)):
        for carrier in range(ofdm.size):
            unused = (1 - ofdm.used[unsigned(carrier)]) * np.float32(DOUBTFUL_LLR)
            weakest = smaller(weakest, absolute(get(soft[rail], carrier)) + unused)
    return weakest
