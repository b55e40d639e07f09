"""The estimated BER: what the soft values say, and what they cannot see."""

from collections.abc import Sequence

import numpy as np

from cu_receiver.detection.bit_errors import expected_errors
from cu_receiver.estimation.estimate import Estimate
from cu_receiver.report import Bits

_TURN_CHANCE = 0.25  # of coming out of a burst inverted; about that with a Rician factor of 0 dB


def estimated_ber(bits: Sequence[Bits], estimate: Estimate, uav_id: int | None) -> float | None:
    locked = [run.soft for run in bits if run.locked]
    if not locked:
        return None
    wrong = sum(map(expected_errors, locked)) / sum(soft.size for soft in locked)
    return wrong + (1 - 2 * wrong) * _inverted_share(estimate, uav_id)


def _inverted_share(estimate: Estimate, uav_id: int | None) -> float:
    """Of the hop's blocks. With no dominant path, inverted symbols fit as well as right ones."""
    fit, tracks = estimate.fit, estimate.state.tracks
    slot = next((slot for slot, track in enumerate(tracks) if track.id == uav_id), None)
    if fit is None or slot is None:
        return 0.0
    risks = fit.sign_risks(slot)[estimate.columns]
    if not np.count_nonzero(risks):
        return 0.0
    bursts = np.cumsum(np.diff(risks, prepend=False) & risks)
    return float(np.mean(1 - (1 - 2 * _TURN_CHANCE) ** bursts)) / 2
