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
        box = np.ones(SMOOTHING_COLUMNS, np.float32)
        power = np.convolve(column_power(residual) * trusted, box, "same")
        power /= np.maximum(1, np.convolve(trusted, box, "same"))
        power = np.maximum(power, np.float32(least))
        seen = power[trusted]
        if not len(seen):
            return ResidualPower(power, np.zeros_like(power), least, least, 0.0)
        sparse = seen[::SMOOTHING_COLUMNS].copy()
        sparse.partition(len(sparse) // 4)
        ceiling = 2 * sparse[len(sparse) // 4]
        floor, count = float(sparse[sparse <= ceiling].mean()), len(seen)
        mean, mean_log = float(seen.sum()) / count, float(np.log(seen).sum()) / count
        # A rare burst is not believed. What lasts for much of the window is the model's own error.
        weights = np.minimum(1, max(ceiling, 2 * mean) / power) * trusted
        return ResidualPower(power, weights, floor, mean, mean_log)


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
