"""Short bursts that are not of our waveform: pulses, and other people's packets."""

import math
from dataclasses import dataclass

import numpy as np

from cu_receiver.report import Interference, JammerKind
from cu_receiver.support.arrays import Array, Floats, Samples
from cu_receiver.waveform import Waveform

MAX_PULSE_SAMPLES = 6400
"""10 ms at 625 kS/s. A longer burst is a change of the air, and gets windows of its own."""

_LOUD = 4.0  # over the lower quartile, which noise passes in one column of 10^10
_EDGE_COLUMNS = 2  # one that a pulse only touches, and the rest of the block that is in that one
_MIN_PULSES = 2  # one alone may be the edge of a change
_MIN_CLEAR_SHARE = 0.2  # of the columns; a tone's beat may leave none, and nothing could be fitted
_QUIET_BESIDE = 2.0  # over the lower quartile; beside a fade's peak the power is still near _LOUD
_MIN_PREFIX_CORRELATION = 0.45  # an OFDM burst gives 0.6 to 1, by its echoes, and noise gives 0


@dataclass(frozen=True, eq=False)
class Pulses:
    waveform: Waveform
    hit: Array
    """For each column: a pulse is in it or beside it."""
    inside: Samples
    """The columns that are within a pulse, a row each."""
    power: float
    duty: float

    @staticmethod
    def find(
        waveform: Waveform, samples: Samples, power: Floats, trusted: Array, tolerable_power: float
    ) -> "Pulses | None":
        """`power` and `trusted` are by column. The first and last columns must not be trusted."""
        period, seen = waveform.block_samples, power[trusted]
        quiet = float(np.partition(seen, len(seen) // 4)[len(seen) // 4]) + tolerable_power
        loud = _loudest_pulses(waveform, samples, power, trusted, quiet)
        if loud is None:
            return None
        # A pulse's first and last columns are only partly filled.
        inner = loud & np.roll(loud, 1) & np.roll(loud, -1)
        inner = inner if 4 * inner.sum() > loud.sum() else loud
        on_power = float(power[inner].mean())
        duty = min(1.0, float(power[loud].sum(dtype=float)) / on_power / len(seen))
        # Now that there are pulses, any weaker burst that is as short is taken for one too.
        edges = np.flatnonzero(loud[1:] != loud[:-1])
        reach = int((edges[1::2] - edges[::2]).max())
        level = _opened(np.where(trusted, power, np.inf), reach) + tolerable_power
        loud |= trusted & (power > _LOUD * np.maximum(level, quiet / 2))
        hit = np.convolve(loud, np.ones(2 * _EDGE_COLUMNS + 1), "same") > 0
        if np.count_nonzero(trusted & ~hit) < _MIN_CLEAR_SHARE * len(seen):
            return None
        return Pulses(waveform, hit, samples.reshape(-1, period)[inner], on_power - quiet, duty)

    def describe(self) -> Interference:
        """Flat noise of width B has a correlation of sinc(B) between one sample and the next."""
        inside, rate_hz = self.inside / np.float32(math.sqrt(self.power)), self.waveform.rate_hz
        step = np.vdot(inside[:, :-1], inside[:, 1:]) / np.vdot(inside[:, 1:], inside[:, 1:])
        widths = np.linspace(1, 0, 65)
        width = float(np.interp(abs(step), np.sinc(widths), widths))
        return Interference(
            kind=JammerKind.PULSED,
            power=self.power,
            bandwidth_hz=width * rate_hz,
            centre_hz=float(np.clip(np.angle(step) / math.pi, width - 1, 1 - width)) * rate_hz / 2,
            duty=self.duty,
            cancelled_db=0.0,
        )


def _loudest_pulses(
    waveform: Waveform, samples: Samples, power: Floats, trusted: Array, quiet: float
) -> Array | None:
    """The columns of those within 10 dB of the loudest, so that a fading UAV is not among them."""
    seen = power[trusted].astype(float)
    if seen.max() < _LOUD * quiet:
        return None
    upper = float(seen @ seen / seen.sum())
    loud = trusted & (power > max(_LOUD * quiet, upper / 10))
    starts, stops = (np.flatnonzero(loud[1:] != loud[:-1]) + 1).reshape(-1, 2).T
    lengths = stops - starts
    short = lengths * waveform.block_samples <= MAX_PULSE_SAMPLES
    whole = short & trusted[starts - 1] & trusted[stops]
    if whole.sum() < _MIN_PULSES:
        return None
    # A burst that the window cuts off is taken for a pulse if it is about as short as the others.
    for start, stop in np.c_[starts, stops][lengths > 2 * lengths[whole].max()].tolist():
        loud[start:stop] = False
    beside = float(np.median(power[np.r_[starts[whole] - 2, stops[whole] + 1]]))
    sharp = beside < max(_QUIET_BESIDE * quiet, upper / 20)
    if not sharp or power[loud].sum(dtype=float) < quiet * len(seen):
        return None
    return None if _has_prefix(waveform, samples, np.flatnonzero(loud), power) else loud


def _opened(power: Array, reach: int) -> Array:
    """The morphological opening: it follows fades and steps, but no peak under 2 `reach` long."""
    for extreme in (np.min, np.max):
        spans = np.lib.stride_tricks.sliding_window_view(np.pad(power, reach, "edge"), len(power))
        power = extreme(spans, axis=0)
    return power


def _has_prefix(waveform: Waveform, samples: Samples, columns: Array, power: Floats) -> bool:
    """Whether these columns repeat themselves after a body, at one timing and not at the others."""
    period, size, prefix = waveform.block_samples, waveform.subcarriers, waveform.prefix
    if not prefix:
        return False
    early = samples.reshape(-1, period)[columns]
    late = samples[size : size - period].reshape(-1, period)[columns]
    by_row = (
        (1 / np.maximum(power[columns], power[columns + 1])) @ (late * early.conj()) / len(columns)
    )
    by_timing = np.convolve(np.r_[by_row, by_row[: prefix - 1]], np.ones(prefix) / prefix, "valid")
    contrast = float(np.abs(by_timing - by_row.mean()).max()) * period / size
    return contrast > max(_MIN_PREFIX_CORRELATION, 3 / math.sqrt(len(columns) * prefix))
