"""Undoing a tracking loop's slips.

In a fade, a loop can come out with part of the band turned, and stay so. The response that its
symbols imply then has a step across the band, which short echoes cannot make. Where the whole band
is turned, the response has a step in time, and disagrees with the steady paths.
"""

import math

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.support.arrays import Array, Floats

_MIN_STEP_NATS = 8.0  # a smooth response passes for a step once in 3,000 at the most
_MAX_STEPS = 3  # one fade makes two at the most
_MIN_COHERENCE = 0.7  # between two knots, for their phases to be compared
# In blocks of full agreement. A patch that scatter truly inverts disagrees by under half of it.
_SLIP_BLOCKS = 15.0
_DRIFT_BLOCKS = 1024  # the scatter's phase averages out over these, and the prediction's error not


def turns_across_band(responses: Array, precision: Array, ways: int) -> Array:
    """The turn for each response that leaves no step across the band.

    They are shaped (subcarriers in rising frequency, knots), `precision` is the inverse of their
    covariance, and there are so many `ways` to turn the symbols.
    """
    rotations = _rotations(ways)
    above, below = np.triu(precision, 1), np.tril(precision, -1)
    turns, knots = np.ones_like(responses), np.arange(responses.shape[1])
    for _ in range(_MAX_STEPS):
        h = responses[:, knots] * turns[:, knots]
        # The terms of h^H precision h that join the subcarriers up to each one with the rest.
        joining = np.cumsum(h.conj() * (above @ h) - h * (below @ h).conj(), axis=0)[:-1]
        gains = (2 * (1 - rotations[1:, None, None].conj()) * joining).real.reshape(-1, len(knots))
        stepped = gains.max(axis=0) > _MIN_STEP_NATS
        if not stepped.any():
            break
        way, last = np.divmod(gains[:, stepped].argmax(axis=0), len(joining))
        knots = knots[stepped]
        turns[:, knots] *= np.where(np.arange(len(turns))[:, None] <= last, rotations[1 + way], 1)
    # Nothing says which side of a step is right, so the stronger is taken to be.
    stronger = (np.square(np.abs(responses)) * turns).sum(axis=0)
    return np.asarray(turns * rotations[_nearest(ways, stronger.conj())])


def joined_in_time(turns: Array, responses: Array, ways: int, start: int) -> Array:
    """These turns, with whole knots turned where they made a step in time. Knot `start` is right.

    Any other step is the channel's own, as it passes through a flat fade.
    """
    size, turned = np.sqrt(np.square(np.abs(responses)).sum(axis=0)), responses * turns
    onward = (turned[:, :-1] * turned[:, 1:].conj()).sum(axis=0)
    onward *= (turns[:, :-1] != turns[:, 1:]).any(axis=0)
    onward *= np.abs(onward) > _MIN_COHERENCE * size[:-1] * size[1:]
    steps = np.concatenate([[0], np.cumsum(_nearest(ways, onward))])
    return np.asarray(turns * _rotations(ways)[(steps - steps[start]) % ways])


def turns_by_paths(along: Array, ways: int, blocks_each: int) -> Array:
    """The turn for each response, given its product with the conjugate of the paths' prediction.

    Both are shaped (subcarriers, knots), and a right product is about 1. The paths say which turn
    is right on the whole, though scatter outweighs them here and there.
    """
    along = along / np.maximum(1, np.abs(along) / 2)  # a burst of interference is no evidence
    # This power shows how the paths' phase drifts from the prediction, whatever the turns are.
    powers = along * along if ways == 2 else np.square(along * along)
    sums = np.concatenate([[0], np.cumsum(powers.sum(axis=0), dtype=complex)])
    knots, reach = np.arange(along.shape[1]), _DRIFT_BLOCKS // (2 * blocks_each)
    near = sums.take(knots + reach, mode="clip") - sums.take(knots - reach, mode="clip")
    along *= np.exp(-1j / ways * np.unwrap(np.angle(near))).astype(np.complex64)
    if ways == 2:
        return _signs(along.real, blocks_each)
    # Seen from 45 degrees, the four turns are a sign for each of two axes.
    diagonal = along * np.complex64(1 + 1j)
    corners = _signs(diagonal.real, blocks_each) + 1j * _signs(diagonal.imag, blocks_each)
    return np.asarray((corners * (0.5 - 0.5j)).conj(), np.complex64)


def _signs(agreement: Array, blocks_each: int) -> Floats:
    signs = np.array(agreement.T, np.float32, order="C")
    _best_signs(signs, np.float32(_SLIP_BLOCKS / blocks_each))
    return signs.T


def _rotations(ways: int) -> Array:
    return np.array([1, 1j, -1, -1j], np.complex64)[:: 4 // ways]


def _nearest(ways: int, values: Array) -> Array:
    return np.asarray(np.rint(np.angle(values + 0.0) * (ways / math.tau)).astype(int) % ways)


@lean_kernel
def _best_signs(agreement: Floats, limit: np.float32) -> None:
    """A two-state Viterbi search along each subcarrier, in place. A row is a knot."""
    knots, carriers = agreement.shape
    for knot in range(1, knots):  # the lead of the best run that ends in +1
        for carrier in range(carriers):
            agreement[knot, carrier] += min(limit, max(-limit, agreement[knot - 1, carrier]))
    for knot in range(knots - 1, -1, -1):
        for carrier in range(carriers):
            later = agreement[knot + 1, carrier] if knot + 1 < knots else 0
            agreement[knot, carrier] = 1 if agreement[knot, carrier] + limit * later >= 0 else -1
