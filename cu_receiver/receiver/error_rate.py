"""The estimated BER: what the soft values say, and what they cannot see."""

from collections.abc import Sequence

import numpy as np

from cu_receiver.detection.bit_errors import expected_errors
from cu_receiver.estimation.estimator import Estimate
from cu_receiver.report import Bits

_DROWNED_SINR = 2.0  # 3 dB; a loop or a fit cannot keep its sign through such blocks
_TURN_CHANCE = 0.25  # of coming out of them inverted; about that with a Rician factor of 0 dB


def estimated_ber(bits: Sequence[Bits], estimate: Estimate, uav_id: int | None) -> float | None:
    locked = [run.soft for run in bits if run.locked]
    if not locked:
        return None
    wrong = sum(map(expected_errors, locked)) / sum(soft.size for soft in locked)
    return wrong + (1 - 2 * wrong) * _inverted_share(estimate, uav_id)


def _inverted_share(estimate: Estimate, uav_id: int | None) -> float:
    """Of the hop's blocks. With no dominant path, inverted symbols fit as well as right ones."""
    fit = estimate.fit
    uav = next((track.channel for track in estimate.state.tracks if track.id == uav_id), None)
    if fit is None or uav is None or not uav.diffuse or uav.has_dominant_path:
        return 0.0
    drowned = (_DROWNED_SINR * fit.left.by_column > uav.power) & fit.window.trusted
    bursts = np.cumsum(
        np.diff(drowned[estimate.columns], prepend=False) & drowned[estimate.columns]
    )
    return float(np.mean(1 - (1 - 2 * _TURN_CHANCE) ** bursts)) / 2 if len(bursts) else 0.0
