"""Whatever the model leaves is noise, whose power changes in time and across subcarriers."""

import math
from dataclasses import dataclass

import numpy as np

from cu_receiver.detection.bands import NARROW_SUBCARRIERS
from cu_receiver.detection.decisions import Decisions
from cu_receiver.detection.gram import write_gram, write_overlaps
from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import LANES, get, load, put, total
from cu_receiver.jit.linear import order_statistic
from cu_receiver.jit.stack import complex_rows, complexes, real_rows, reals
from cu_receiver.model.grid import MARGIN, column_power, fetch
from cu_receiver.model.ofdm import Ofdm, demodulate
from cu_receiver.model.propagation import SPARE_ROWS, match
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats

SMOOTHING_COLUMNS = 7  # over 140 samples, noise alone passes twice its mean once in 10^18
# These give each subcarrier's noise to 9% and 18%. The second is a quarter of a wide window.
_PROFILE_BLOCKS, _WIDE_PROFILE_BLOCKS = 256, 64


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
        levels = _levels(column_power(residual), trusted, float(least), power, weights)
        return ResidualPower(power, weights, *levels)

    @property
    def typical(self) -> float:
        """The geometric mean, which a short burst hardly moves."""
        return math.exp(self.mean_log)

    @property
    def has_bursts(self) -> bool:
        return self.mean > 2 * self.floor


@subroutine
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
def _levels(
    raw: Floats, trusted: Array, least: float, power: Floats, weights: Floats
) -> tuple[float, float, float]:
    """Write the smoothed power and the weights. Returns the floor, the mean and the mean log."""
    _smooth(raw, trusted, least, power)
    sparse = reals(len(power) // SMOOTHING_COLUMNS + 1)
    count, energy, logs, product = 0, 0.0, 0.0, 1.0
    for column in range(len(power)):
        if trusted[column]:
            if count % SMOOTHING_COLUMNS == 0:  # one logarithm serves a product of so many
                sparse[count // SMOOTHING_COLUMNS] = power[column]
                logs, product = logs + math.log(product), 1.0
            count, energy, product = count + 1, energy + power[column], product * power[column]
    sparse = sparse[: -(-count // SMOOTHING_COLUMNS)]
    ceiling, calm, calm_count = (
        2 * order_statistic(sparse, len(sparse) // 4) if count else 0.0,
        0.0,
        0,
    )
    for at in range(len(sparse)):
        calm += sparse[at] * (sparse[at] <= ceiling)
        calm_count += sparse[at] <= ceiling
    # A rare burst is not believed. What lasts for much of the window is the model's own error.
    believed = np.float32(max(ceiling, 2 * energy / max(1, count)))
    for column in range(len(power)):
        weights[column] = min(np.float32(1), believed / power[column]) * trusted[column]
    if not count:
        return least, least, 0.0
    return calm / calm_count, energy / count, (logs + math.log(product)) / count


def noise_profile(ofdm: Ofdm, response: Response, decisions: Decisions) -> Floats:
    """`Noise.profile`: the matched filter's output on the residual, over what white noise gives.

    Decisions take up some of the noise, so a ratio under 1 means nothing, and is not believed.
    """
    profile = np.empty(decisions.soft.shape[:2], np.float32)
    _measure(ofdm, response, decisions, profile)
    return profile


@lean_kernel
def _measure(ofdm: Ofdm, response: Response, decisions: Decisions, profile: Floats) -> None:
    first = decisions.rails.first
    (emitters, width) = decisions.active.shape
    span = len(response.place)
    wanted = _PROFILE_BLOCKS if ofdm.size <= NARROW_SUBCARRIERS else _WIDE_PROFILE_BLOCKS
    step, sums = LANES * max(1, width // wanted), real_rows((2, len(profile), ofdm.size))
    overlaps, gram = complexes((len(response.edges) - 1, 2 * span)), real_rows(ofdm.size)
    body, blocks = complex_rows(ofdm.size), complex_rows(ofdm.size + ofdm.prefix)
    air, taps = complex_rows(span + SPARE_ROWS), complex_rows(2 * span)
    for emitter in range(emitters):
        write_overlaps(ofdm, response, emitter, emitter, overlaps)
        for column in range(MARGIN, width - MARGIN, step):
            write_gram(ofdm, response, emitter, emitter, overlaps, column, body, taps, gram)
            power = fetch(decisions.residual, response.place, column, air)
            match(response, emitter, column, air, blocks)
            demodulate(ofdm, response.turn[emitter], blocks, body)
            on = load(decisions.active, (emitter, column))
            weight = on * (2 / ofdm.size) / (power + 1e-36)
            for rail in range(first[emitter], first[emitter + 1]):
                measured, expected = sums[0, rail], sums[1, rail]
                for carrier in range(ofdm.size):
                    output = get(body, carrier)
                    along = output.real if rail == first[emitter] else output.imag
                    put(measured, carrier, get(measured, carrier) + weight * along * along)
                    put(expected, carrier, get(expected, carrier) + on * get(gram, carrier))
    for rail in range(len(profile)):
        for carrier in range(ofdm.size):
            ratio = total(get(sums[0, rail], carrier)) / max(
                total(get(sums[1, rail], carrier)), 1e-38
            )
            profile[rail, carrier] = max(1.0, ratio - (2 / wanted) ** 0.5)
