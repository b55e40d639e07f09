"""The choice of detector. Each starts from soft cancellation's tentative decisions."""

import numpy as np

from cu_receiver.detection.decisions import Decisions, Noise, Rails
from cu_receiver.detection.local_search import search_doubtful
from cu_receiver.detection.noise import noise_profile
from cu_receiver.detection.wl_mmse_sic import detect_blocks
from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, absolute, aligned_empty, load, store
from cu_receiver.model.grid import ALL_COLUMNS, column_power, copy_of
from cu_receiver.model.ofdm import Ofdm, modulated
from cu_receiver.model.propagation import subtract_arrival
from cu_receiver.model.response import Response
from cu_receiver.settings import Detector
from cu_receiver.support.arrays import Floats


def decide(
    detector: Detector, ofdm: Ofdm, response: Response, tentative: Decisions, used: Noise,
    noise_power: float, uav: int | None, search: bool = True, tiles: slice = ALL_COLUMNS,
) -> tuple[Decisions, Floats]:  # fmt: skip
    """The final decisions, and each emitter's mean SDNR in each block. They hold in these `tiles`.

    `used` is the noise that the tentative decisions allowed for, and `uav` is the UAV's slot.
    Without `search`, the default detector keeps the tentative decisions.
    """
    noise = Noise(noise_power, noise_profile(ofdm, response, tentative))
    decisions = tentative._replace(
        symbols=copy_of(tentative.symbols), soft=aligned_empty(*tentative.soft.shape)
    )
    sdnr = np.zeros_like(tentative.active)
    _rescale(
        tentative.soft,
        used.profile / noise.profile,
        tentative.rails,
        int(np.count_nonzero(ofdm.used)),
        decisions.soft,
        sdnr,
    )
    if tentative.rails.dense:
        decisions = decisions._replace(precision=copy_of(tentative.precision))
    if detector is Detector.AUTO:
        if search:
            pairs = zip(
                sdnr.sum(axis=1).tolist(), tentative.active.sum(axis=1).tolist(), strict=True
            )
            least_sdnr = min((each / blocks for each, blocks in pairs if blocks), default=0.0)
            search_doubtful(ofdm, response, decisions, noise, least_sdnr, tiles)
        return decisions, sdnr
    if detector is Detector.UNAWARE and uav is not None:
        decisions = _with_others_as_noise(ofdm, response, decisions, uav)
        power = float(column_power(decisions.residual)[ALL_COLUMNS].mean())
        noise = Noise(max(noise_power, power), np.ones_like(noise.profile))
    return decisions, detect_blocks(
        ofdm, response, decisions, noise, detector is not Detector.MMSE, uav, tiles
    )


@lean_kernel
def _rescale(
    soft: Floats, factors: Floats, rails: Rails, used: int, scaled: Floats, sdnr: Floats
) -> None:
    """It also sums the SDNR, which with two levels is half the mean size of a soft value."""
    for rail in range(len(soft)):
        emitter, levels = rails.emitter[rail], rails.levels[rail]
        share = (levels * levels - 1) / (6 * used) * (rail == rails.first[emitter])
        for carrier in range(soft.shape[1]):
            for column in range(0, soft.shape[2], LANES):
                value = factors[rail, carrier] * load(soft, (rail, carrier, column))
                store(scaled, (rail, carrier, column), value)
                store(
                    sdnr, (emitter, column), load(sdnr, (emitter, column)) + share * absolute(value)
                )


def _with_others_as_noise(ofdm: Ofdm, response: Response, known: Decisions, uav: int) -> Decisions:
    decisions = known._replace(residual=copy_of(known.residual), active=known.active.copy())
    for slot in set(range(len(known.active))) - {uav}:
        sent = modulated(ofdm, decisions.symbols_of(slot))
        subtract_arrival(response, slot, -sent, decisions.residual)
        decisions.symbols_of(slot)[...] = decisions.active[slot] = 0
    return decisions
