"""Algorithm 2: the Doppler shifts of the UAV and the jammer, from the peaks of J."""

from itertools import combinations, permutations

import numpy as np

from cu_receiver.reference.cccm import objective_on_grid
from cu_receiver.support.arrays import Array

_GRID_POINTS_PER_BIN = 32  # and a parabola between them, so that the grid costs no accuracy
_SIDE_LOBE_ROOM = 4  # a side lobe that meets noise of its own size doubles in amplitude


def cycle_frequencies(blocks: Array, count: int) -> Array:
    """Step 1: the `count` highest distinct peaks of eq. (39).

    The paper does not say what makes a peak distinct. Here it is no side lobe of a higher one.
    """
    points = 2 ** int(np.ceil(np.log2(_GRID_POINTS_PER_BIN * len(blocks))))
    j = objective_on_grid(blocks, points)
    before, after = np.roll(j, 1), np.roll(j, -1)
    at = np.flatnonzero((j > before) & (j >= after))
    offsets = (before - after)[at] / (2 * (before - 2 * j + after)[at])
    alphas, heights = _wrapped((at + offsets) / points), j[at] - np.median(j)
    found = []
    for _ in range(count):
        top = np.argmax(heights)
        found.append(alphas[top])
        bins = len(blocks) * _wrapped(alphas - alphas[top])
        heights[heights * (np.pi * bins) ** 2 <= _SIDE_LOBE_ROOM * heights[top]] = 0
    return np.array(found)


def sum_matrix(uav_paths: int, jammer_paths: int) -> Array:
    """B of eq. (32): a row for each path, then one for each pair of one emitter's paths."""
    identity = np.eye(uav_paths + jammer_paths)
    pairs = [*combinations(identity[:uav_paths], 2), *combinations(identity[uav_paths:], 2)]
    return np.vstack([2 * identity, *(first + second for first, second in pairs)])


def doppler_shifts(alphas: Array, uav_paths: int, los_nu: float) -> tuple[Array, Array]:
    """Steps 2 to 6: the UAV's shifts and the jammer's. It tries every permutation of `alphas`.

    Measured peaks never meet the equalities of steps 4 and 5, so the nearest to them is taken.
    """
    twice_jammer_peaks = 2 * len(alphas) - uav_paths * (uav_paths + 1)
    jammer_paths = round((np.sqrt(1 + 4 * twice_jammer_peaks) - 1) / 2)  # step 2
    b = sum_matrix(uav_paths, jammer_paths)
    solver = np.linalg.inv(b.T @ b) @ b.T
    permuted = np.array(list(permutations(alphas)))  # step 3: each row is one P^T alpha
    scores = np.einsum("pi,ij,pj->p", permuted, b @ solver, permuted)  # step 4, eq. (35)
    nu = solver @ permuted[np.argmax(scores)]  # step 5, eq. (37)
    order = np.argsort(np.abs(nu[:, None] + los_nu - alphas).min(axis=1))
    return nu[order[:uav_paths]], nu[order[uav_paths:]]  # step 6


def _wrapped(alpha: Array) -> Array:
    return np.asarray((alpha + 0.5) % 1 - 0.5)
