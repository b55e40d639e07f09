"""The bit errors that soft values imply. A log-likelihood ratio L is wrong once in 1 + e^|L|."""

import numpy as np

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import LANES, Lanes, absolute, larger, load, smaller, splat, total
from cu_receiver.model.grid import MARGIN
from cu_receiver.support.arrays import Array, Floats

_SURE_LLR = 16.0  # a bit with more is wrong once in ten million, and is counted as right


def expected_errors(soft: Floats) -> float:
    """Among all of these bits."""
    flat = np.ascontiguousarray(soft, np.float32).ravel()
    if spare := -len(flat) % LANES:
        flat = np.pad(flat, (0, spare), constant_values=_SURE_LLR)
    return _expected_errors(flat)


@subroutine
def _error_chance(ratio: Lanes) -> Lanes:
    """Taylor's series of e^(-|L| / 32) is good to 3e-4, and five squarings follow."""
    size = smaller(_SURE_LLR, absolute(ratio))
    x = size * (-1 / 32)
    odds = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))
    for _ in range(5):
        odds *= odds
    return odds / (1 + odds) * larger(0, smaller(1, (_SURE_LLR - size) * 1e6))


@lean_kernel
def _expected_errors(soft: Floats) -> float:
    errors = splat(0)
    for at in range(0, len(soft), LANES):
        errors += _error_chance(load(soft, (at,)))
    return float(total(errors))


@lean_kernel
def worst_error_rate(
    soft: Floats, emitters: Array, active: Floats, weights: Floats, used: Floats
) -> float:
    """Of any rail of `Decisions.soft`, from every third tile. `weights` are by column."""
    worst = 0.0
    for rail in range(len(soft)):
        errors = counted = splat(0)
        for carrier in range(len(used)):
            for column in range(MARGIN, len(weights) - MARGIN, 3 * LANES):
                sent = used[carrier] * load(active, (emitters[rail], column))
                weight = sent * load(weights, (column,))
                errors += weight * _error_chance(load(soft, (rail, carrier, column)))
                counted += weight
        worst = max(worst, total(errors) / max(1.0, total(counted)))
    return worst
