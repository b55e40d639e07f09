"""The choice of detector. Each starts from the estimator's tentative decisions."""

import numpy as np

from cu_receiver.arrays import Floats
from cu_receiver.detection.cancellation import Decisions, explain
from cu_receiver.detection.grid import MARGIN, column_power, copy_of
from cu_receiver.detection.response import Ofdm, Response
from cu_receiver.detection.search import search_doubtful
from cu_receiver.detection.sic import detect_blocks
from cu_receiver.settings import Detector


def detect(
    detector: Detector, ofdm: Ofdm, response: Response, samples: Floats, tentative: Decisions,
    noise_power: float, uav: int | None,
) -> tuple[Decisions, Floats]:  # fmt: skip
    """The final decisions, and each emitter's mean SDNR in each block. `uav` is the UAV's slot."""
    decisions = tentative._replace(symbols=copy_of(tentative.symbols), soft=copy_of(tentative.soft))
    if detector is Detector.AUTO:
        search_doubtful(ofdm, response, decisions, noise_power)
        # A soft value's mean size is twice the SDNR.
        return decisions, np.abs(decisions.soft).sum(axis=1) / (2 * ofdm.used.sum())
    if detector is Detector.UNAWARE and uav is not None:
        decisions = tentative.copy()
        decisions.symbols[1 - uav] = decisions.present[1 - uav] = 0
        explain(ofdm, response, samples, decisions)
        noise_power = max(noise_power, column_power(decisions.residual)[MARGIN:-MARGIN].mean())
    cancelling = detector is not Detector.MMSE
    return decisions, detect_blocks(ofdm, response, decisions, float(noise_power), cancelling)
