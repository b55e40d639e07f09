"""Whatever the model leaves is noise, whose power changes in time and across subcarriers."""

from dataclasses import dataclass

import numpy as np

from cu_receiver.detection.decisions import Decisions
from cu_receiver.detection.gram import write_gram, write_overlaps
from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, aligned_empty, aligned_zeros, dot, get, load, put, splat
from cu_receiver.model.grid import MARGIN, column_power, fetch
from cu_receiver.model.ofdm import Ofdm, demodulate
from cu_receiver.model.propagation import match
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats

SMOOTHING_COLUMNS = 7  # over 140 samples, noise alone passes twice its mean once in 10^18
_PROFILE_BLOCKS = 256  # gives each subcarrier's noise to 9%


@dataclass(frozen=True, eq=False)
class ResidualPower:
    by_column: Floats
    """Smoothed over a few columns."""
    weights: Floats
    """How far each column may be believed, from 0 to 1."""
    floor: float
    """The mean over the columns that nothing disturbs."""
    mean: float
    mean_log: float

    @staticmethod
    def of(residual: Floats, trusted: Array, least: float) -> "ResidualPower":
        power, weights = np.empty((2, len(trusted)), np.float32)
        _smooth(column_power(residual), trusted, float(least), power)
        seen = power[trusted]
        if not len(seen):
            return ResidualPower(power, np.zeros_like(power), least, least, 0.0)
        sparse = seen[::SMOOTHING_COLUMNS].copy()
        sparse.partition(len(sparse) // 4)
        floor, mean = _weigh(power, trusted, sparse, weights)
        return ResidualPower(power, weights, floor, mean, float(np.log(seen).sum()) / len(seen))


@lean_kernel
def _smooth(power: Floats, trusted: Array, least: float, smoothed: Floats) -> None:
    """The mean over the trusted columns nearby. The margins have none."""
    reach = SMOOTHING_COLUMNS // 2
    for column in range(reach):
        smoothed[column] = smoothed[len(power) - 1 - column] = least
    for first in range(len(power) - 2 * reach):
        energy = count = np.float32(0)
        for near in range(SMOOTHING_COLUMNS):
            weight = np.float32(trusted[first + near])
            energy, count = energy + weight * power[first + near], count + weight
        smoothed[first + reach] = max(np.float32(least), energy / max(np.float32(1), count))


@lean_kernel
def _weigh(power: Floats, trusted: Array, sparse: Floats, weights: Floats) -> tuple[float, float]:
    """Write the weights, and return the floor and the mean. `sparse` is split at its quartile."""
    ceiling, calm, calm_count = 2 * sparse[len(sparse) // 4], 0.0, 0
    for at in range(len(sparse)):
        calm += sparse[at] * (sparse[at] <= ceiling)
        calm_count += sparse[at] <= ceiling
    energy, count = 0.0, 0
    for column in range(len(power)):
        energy, count = energy + power[column] * trusted[column], count + trusted[column]
    # A rare burst is not believed. What lasts for much of the window is the model's own error.
    believed = np.float32(max(ceiling, 2 * energy / count))
    for column in range(len(power)):
        weights[column] = min(np.float32(1), believed / power[column]) * trusted[column]
    return calm / calm_count, energy / count


def noise_profile(ofdm: Ofdm, response: Response, decisions: Decisions) -> Floats:
    """`Noise.profile`: the matched filter's output on the residual, over what white noise gives.

    Decisions take up some of the noise, so a ratio under 1 means nothing, and is not believed.
    """
    span, width = len(response.place), decisions.active.shape[1]
    sums = aligned_zeros(2, len(decisions.symbols), ofdm.size, LANES)
    _measure(
        ofdm, response, decisions, LANES * max(1, width // _PROFILE_BLOCKS),
        np.empty((len(ofdm.edges) - 1, 2 * span), np.complex64), aligned_empty(ofdm.size, LANES),
        aligned_empty(ofdm.size, 2, LANES), aligned_empty(ofdm.size + ofdm.prefix, 2, LANES),
        aligned_empty(span, 2, LANES), aligned_empty(2 * span, 2, LANES), sums,
    )  # fmt: skip
    measured, expected = sums.sum(axis=3)
    ratio = measured / np.maximum(expected, np.finfo(np.float32).tiny)
    return np.asarray(np.maximum(1, ratio - np.float32((2 / _PROFILE_BLOCKS) ** 0.5)))


@lean_kernel
def _measure(
    ofdm: Ofdm, response: Response, decisions: Decisions, step: int, overlaps: Array, gram: Floats,
    body: Floats, blocks: Floats, air: Floats, taps: Floats, sums: Floats,
) -> None:  # fmt: skip
    first, (emitters, width) = decisions.rails.first, decisions.active.shape
    for emitter in range(emitters):
        write_overlaps(ofdm, response, emitter, emitter, overlaps)
        for column in range(MARGIN, width - MARGIN, step):
            write_gram(ofdm, response, emitter, emitter, overlaps, column, body, taps, gram)
            fetch(decisions.residual, response.place, column, air)
            match(ofdm, response, emitter, column, air, blocks)
            demodulate(ofdm, response.turn[emitter], blocks, body)
            energy, on = splat(1e-36), load(decisions.active, (emitter, column))
            for row in range(len(air)):
                energy += dot(get(air, row), get(air, row))
            weight = on * (2 * len(air) / ofdm.size) / energy
            for rail in range(first[emitter], first[emitter + 1]):
                measured, expected = sums[0, rail], sums[1, rail]
                for carrier in range(ofdm.size):
                    output = get(body, carrier)
                    along = output.real if rail == first[emitter] else output.imag
                    put(measured, carrier, get(measured, carrier) + weight * along * along)
                    put(expected, carrier, get(expected, carrier) + on * get(gram, carrier))
