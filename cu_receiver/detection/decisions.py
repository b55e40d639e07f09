"""What is believed of every emitter's symbols in a window."""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cu_receiver.jit.lanes import aligned_empty, aligned_zeros
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.model.grid import MARGIN, copy_of
from cu_receiver.model.ofdm import Ofdm
from cu_receiver.support.arrays import Array, Floats
from cu_receiver.waveform import Modulation


class Rails(NamedTuple):
    """The emitters' constellations in the form that kernels take."""

    first: Array
    """Emitter e has the rails from first[e] up to first[e + 1]: in-phase, then quadrature."""
    emitter: Array
    levels: Array
    half_step: Floats
    dense: bool
    """Whether any has four levels."""


class Decisions(NamedTuple):
    """The detectors update it in place."""

    rails: Rails
    residual: Floats
    """The grid of samples less every emitter's signal."""
    symbols: Floats
    """Each symbol's mean, shaped (rails, M, width)."""
    soft: Floats
    """The log-likelihood ratio of the upper of its two likeliest levels, shaped the same."""
    precision: Floats
    """With four levels: how much that ratio changes for each half step. It is unset with two."""
    active: Floats
    """1 where an emitter sent a block, else 0, shaped (emitters, width)."""

    @staticmethod
    def undecided(
        ofdm: Ofdm, samples: Floats, modulations: Sequence[Modulation], sending: Sequence[bool]
    ) -> "Decisions":
        rails, width = _rails(tuple(modulations)), samples.shape[2]
        shape = (len(rails.emitter), ofdm.size, width)
        active = np.zeros((len(modulations), width), np.float32)
        for row, on in zip(active, sending, strict=True):
            row[MARGIN:-MARGIN] = on
        symbols, soft = aligned_zeros(*shape), aligned_zeros(*shape)
        precision = (aligned_zeros if rails.dense else aligned_empty)(*shape)
        return Decisions(rails, copy_of(samples), symbols, soft, precision, active)

    def symbols_of(self, emitter: int) -> Floats:
        return self.symbols[self.rails.first[emitter] : self.rails.first[emitter + 1]]

    def soft_bits(self, emitter: int) -> Floats:
        """Each bit's log-likelihood ratio, positive for 0, shaped (M, bits per symbol, width)."""
        bits: list[Floats] = []
        for rail in range(self.rails.first[emitter], self.rails.first[emitter + 1]):
            soft = self.soft[rail]
            if self.rails.levels[rail] == 2:
                bits.append(soft)
                continue
            # In Gray's order the first bit is the sign, and the second is 0 on the outer levels.
            mean = self.symbols[rail] / self.rails.half_step[rail]
            side = np.clip(np.rint((mean - np.copysign(np.float32(0.5), soft)) / 2), -1, 1)
            apart = 2 * self.precision[rail]
            outer = np.where(side, side * soft, np.minimum(np.abs(soft) - apart, -apart / 2))
            sign = np.where(
                side, side * (apart + np.maximum(-apart / 2, outer) + np.maximum(outer, 0)), soft
            )
            bits += [sign, outer]
        return bits[0][:, None] if len(bits) == 1 else np.stack(bits, axis=1)


class Noise(NamedTuple):
    """What the detectors allow for, beside each block's own residual."""

    floor: float
    """The least noise power that any block is taken to have."""
    profile: Floats
    """How many times its block's noise each rail's subcarriers meet, shaped (rails, M)."""


@cache
def _rails(modulations: tuple[Modulation, ...]) -> Rails:
    each = [CONSTELLATIONS[modulation] for modulation in modulations]
    emitter = [index for index, one in enumerate(each) for _ in range(one.rails)]
    return Rails(
        np.array([0, *accumulate(one.rails for one in each)]),
        np.array(emitter, np.int64),
        np.array([each[index].levels for index in emitter], np.int64),
        np.array([each[index].half_step for index in emitter], np.float32),
        any(one.levels > 2 for one in each),
    )
