"""A jammer of constant envelope that has been followed: a sweep, a hopper, FM or FSK."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cu_receiver.interference.following import Followed, follow
from cu_receiver.report import Interference, JammerKind
from cu_receiver.support.arrays import Array, Floats, Samples
from cu_receiver.waveform import Waveform

MIN_GAIN_NATS = 0.25  # OFDM and noise give under 0.02, and a carrier as loud as the rest 0.3

_PRECISION = 1e-6  # of the follower's running sums, over the loudest power
_PIECES = 12
_PIECE_SAMPLES = 320  # each join then spoils under a tenth
_ON_SHARE = 0.03  # of its upper power; an echo 3 dB down fades it no further
_SPIKE = 6.0  # over the power nearby, which one sample of OFDM in 400 passes
_MAX_ENVELOPE_CHANGE = 0.2  # over two columns; a fading carrier gives under 0.15, and noise 0.35
_MIN_SPREAD = 0.02  # radians a sample, between quartiles; with less it is a tone, which is fitted
_WIDE_SPREAD = 1.0  # likewise; a notch for it would take a third of the band
_SLOPE_COLUMNS = 3  # enough to show a slow sweep, and few enough for a fast one not to wrap


@dataclass(frozen=True, eq=False)
class Carrier:
    waveform: Waveform
    samples: Samples
    absorbed: Floats
    """For each sample, the share of any other signal's power that is subtracted with it."""
    trusted: Array
    """The columns that it is judged by."""
    gain_nats: float
    """How far subtracting it lowers the logarithm of the power, less the penalty."""

    @staticmethod
    def find(
        waveform: Waveform, samples: Samples, power: Floats, trusted: Array,
        tolerable_power: float, expected: bool = False,
    ) -> "Carrier | None":  # fmt: skip
        """`power` and `trusted` are by column."""
        rows = samples.reshape(len(power), -1)

        def followed(columns: Array | slice) -> tuple[Followed, float]:
            occupied = len(waveform.used) / waveform.subcarriers
            found = follow(rows[columns].ravel(), tolerable_power, occupied)
            before = power[columns][trusted[columns]] + np.float32(tolerable_power)
            after = _column_means(found.score, rows.shape[1])[trusted[columns]]
            least = _PRECISION * before.max()
            return found, float(np.log((before + least) / (after + least)).mean())

        # Nearly every search for a carrier finds none, which a few pieces are enough to show.
        if not expected:
            pieces = _pieces(power, trusted, rows.shape[1])
            if 2 * len(pieces) < len(rows) and followed(pieces)[1] < MIN_GAIN_NATS / 2:
                return None
        found, gain = followed(slice(None))
        if gain < MIN_GAIN_NATS:
            return None
        _take_spikes(rows, found.carrier.reshape(rows.shape))
        carrier = Carrier(waveform, found.carrier, found.absorbed, trusted, gain)
        _, lower, upper, _ = carrier._frequencies
        return carrier if upper - lower > _MIN_SPREAD else None

    def lost(self, omega: Floats, lag: int) -> Floats:
        """The share of each symbol's energy that went with it, shaped (subcarriers, columns).

        The subcarriers are at `omega`, and a block starts `lag` samples into its column. The loss
        is a bell about the jammer's frequency, as wide as the smoothing, the jammer's movement
        within the block and a subcarrier's own spectrum together.
        """
        period = self.waveform.block_samples
        blocks = np.roll(self.samples, -lag).reshape(-1, period)
        step = _mean_steps(blocks)
        later, middle = divmod(lag + period // 2, period)
        absorbed = math.tau * np.roll(self.absorbed[middle::period], -later)
        coherence = np.minimum(1, np.abs(step) / (row_power(blocks) + np.float32(1e-36)))
        variance = (absorbed**2 + (math.tau / period) ** 2) / math.tau + 2 * (1 - coherence)
        nearness = np.cos(omega[:, None] - np.angle(step)) - 1
        return np.asarray(absorbed / np.sqrt(math.tau * variance) * np.exp(nearness / variance))

    def describe(self, left_power: Floats) -> Interference:
        """`left_power` is the residual's, by column."""
        (low, _, _, high), to_hz = self._frequencies, self.waveform.rate_hz / math.tau
        return Interference(
            kind=self._kind(),
            power=self.power,
            bandwidth_hz=(high - low) * to_hz,
            centre_hz=(high + low) / 2 * to_hz,
            duty=float(self._on.sum() / self.trusted.sum()),
            cancelled_db=max(0.0, 10 * math.log10(self.power / left_power[self._on].mean())),
        )

    @cached_property
    def power(self) -> float:
        """While it is on."""
        return float(np.abs(self._column_steps[self._on]).mean())

    @property
    def wide(self) -> bool:
        """It moves over too much of the band for a notch to be the better cure."""
        _, lower, upper, _ = self._frequencies
        return upper - lower > _WIDE_SPREAD

    @property
    def steady(self) -> bool:
        """Its envelope changes slowly, as that of noise does not."""
        power, on = np.abs(self._column_steps), self._on[2:] & self._on[:-2]
        early, late = power[:-2][on], power[2:][on]
        return bool(np.abs(late - early).sum() < _MAX_ENVELOPE_CHANGE * (late + early).sum())

    @property
    def absorbed_share(self) -> float:
        return float(self.absorbed[:: self.waveform.block_samples][self.trusted].mean())

    def _kind(self) -> JammerKind:
        """A sweep's frequency moves at one pace, and a hopper's moves in rare jumps."""
        step, on, apart = self._column_steps, self._on, _SLOPE_COLUMNS
        moves = np.abs(np.angle(step[apart:]) - np.angle(step[:-apart]))[on[apart:] & on[:-apart]]
        if not len(moves):
            return JammerKind.FM
        moves = np.minimum(moves, math.tau - moves)
        lower, middle, upper = np.quantile(moves, [0.25, 0.5, 0.75])
        if upper - lower < middle / 2:
            return JammerKind.SWEEP
        return JammerKind.HOPPER if upper < moves.mean() / 2 else JammerKind.FM

    @cached_property
    def _column_steps(self) -> Samples:
        return _mean_steps(self.samples.reshape(len(self.trusted), -1))

    @cached_property
    def _on(self) -> Array:
        power = np.abs(self._column_steps)
        upper = np.square(power[self.trusted], dtype=float).sum() / power[self.trusted].sum()
        return np.asarray(self.trusted & (power > _ON_SHARE * upper))

    @cached_property
    def _frequencies(self) -> list[float]:
        """Below these lie 1%, 25%, 75% and 99% of its power. In radians a sample."""
        steps = self._column_steps[self._on]
        order = np.argsort(np.angle(steps))
        shares = np.cumsum(np.abs(steps[order]), dtype=float)
        places = np.searchsorted(shares / shares[-1], [0.01, 0.25, 0.75, 0.99])
        return [float(omega) for omega in np.angle(steps[order[places]])]


def row_power(rows: Samples) -> Floats:
    parts = rows.view(np.float32)
    return np.asarray(np.einsum("ij,ij->i", parts, parts) / rows.shape[1])


def _pieces(power: Floats, trusted: Array, period: int) -> Array:
    """Runs of trusted columns, evenly spread from the quietest to the loudest.

    A jammer that comes and goes gets its true share. Fixed places could all fall in its pauses.
    """
    columns, length = np.flatnonzero(trusted), -(-_PIECE_SAMPLES // period)
    runs = np.resize(columns, (-(-len(columns) // length), length))
    ranks = (2 * np.arange(_PIECES) + 1) * len(runs) // (2 * _PIECES)
    return np.ravel(runs[power[runs].sum(axis=1).argsort()[ranks]])


def _take_spikes(samples: Samples, carrier: Samples) -> None:
    """No smoothing follows a hop, so the few samples that it misses go into `carrier` whole.

    Both have a row for each column.
    """
    left = samples - carrier
    power = row_power(left)
    beside = np.maximum(np.roll(power, 2), np.roll(power, -2))
    rows = np.flatnonzero(power > 2 * beside)
    carrier[rows] += left[rows] * (np.abs(left[rows]) ** 2 > _SPIKE * beside[rows, None])


def _mean_steps(rows: Samples) -> Samples:
    """Each sample times the conjugate of the last: the power, at the angle of the frequency."""
    return np.asarray(np.vecdot(rows[:, :-1], rows[:, 1:]) / np.float32(rows.shape[1] - 1))


def _column_means(series: Array, period: int) -> Array:
    return np.asarray(series.reshape(-1, period) @ np.full(period, 1 / period, series.dtype))
