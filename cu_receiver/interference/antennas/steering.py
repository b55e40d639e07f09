"""Chooses, for each frame, among one antenna, a beam at the link and a null on a jammer.

Every choice is judged by the link's share of its output, as the cyclic prefix shows it. Power alone
would null a UAV that has no jammer.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from cu_receiver.interference.antennas.null import Null, steer_null
from cu_receiver.interference.antennas.prefix import LinkShares, PrefixMeter
from cu_receiver.interference.antennas.result import Combining, Nulled
from cu_receiver.interference.antennas.stft import Stft, as_matrix
from cu_receiver.support.arrays import Array, Floats, Samples
from cu_receiver.waveform import Waveform

# Shares are S / (S + I + N), and are measured to about 0.04.
_CLEAR_LEAD = 0.25  # a second antenna's 3 dB add at most 0.17, so more than this is a jammer gone
_HYSTERESIS = 0.1
_MAX_DEVIATION = 0.15  # with more, as in a short frame, even a clean link might not show
_SECOND_EMITTER = 0.5  # in the other beam, 0 dB over the noise: enough to be a UAV that decodes
_DEAD_LEVEL = 1e-8  # of the other antenna's power: under a 12-bit converter's own noise
_MIN_POWER = 1e-22  # the estimator too takes less for silence
_LOADING = 0.01  # of the link's power; without it a clean link's beam wanders with the estimate
_BEAM_STEP = 0.25  # of the way to each frame's own estimate
_GAIN_SLACK = 2**0.5  # a null's gains are held within 3 dB, since a step moves the link's channel
_MIN_REMOVED = 2.0  # the input's power over the output's, for a jammer to be spoken of
_MIN_DEPTH_UNHEARD = 10.0  # the same, for a null while no link is heard
_MIN_HEARD_TIME = 0.25  # of a frame, for the link's spectrum to stand out in it
_MIN_RESIDUE = 0.1  # of the output: a smaller share of noise cannot be measured


class Mode(Enum):
    ANTENNA = auto()
    BEAM = auto()
    NULL = auto()


@dataclass(frozen=True)
class Choice:
    combining: Combining
    start: Array
    end: Array
    """One pair of weights for the whole band, at each end of the frame."""
    nulled_spectra: Samples | None = None
    """In their place, the output of a null."""
    residue_only: bool = False
    """That output is the jammer's remains, with the link in little of it or none."""


@dataclass(frozen=True)
class _Stretch:
    spectra: Samples
    by_cell: Floats
    covariance: Array
    link: LinkShares

    @property
    def powers(self) -> Array:
        return np.asarray(self.covariance.diagonal().real)

    def share(self, weights: Array) -> float:
        total = _power(weights, self.covariance)
        return _power(weights, self.link.covariance) / total if total > 0 else 0.0


class Steering:
    def __init__(self, waveform: Waveform, stft: Stft, centre: float) -> None:
        """`centre` is the link's nominal place, over the waveform's rate."""
        self.mode = Mode.ANTENNA
        self._stft, self._meter = stft, PrefixMeter(waveform, stft)
        self._rate_hz, self._centre = waveform.rate_hz, centre
        self._reference = 0
        """The antenna in whose units the output is."""
        self._gains = np.ones(2)
        self._weights: Array = np.array([1, 0], complex)
        self._link: Array = np.zeros((2, 2), complex)
        """The link's covariance when it last showed."""
        self._awaits_link = False
        """A null is in place, and no link has been heard yet."""

    @property
    def state(self) -> tuple[Mode, int, bool]:
        """While this stays as it is, the output is one channel that only follows the air."""
        return self.mode, self._reference, self._awaits_link

    def choose(self, spectra: Samples, next_cell: int) -> Choice:
        """The next frame's spectra will start at this cell of these."""
        by_cell = self._stft.covariance(spectra)
        in_band = by_cell[..., self._stft.band].sum(axis=2, dtype=float)
        covariance = as_matrix(in_band.mean(axis=1))
        link = self._meter.measure(spectra, covariance, _extent(in_band[0] + in_band[1]))
        frame = _Stretch(spectra, by_cell, covariance, link)
        alive = frame.powers > max(_DEAD_LEVEL * frame.powers.max(), _MIN_POWER)
        if not alive.any():
            return Choice(Combining(antennas=2, live_antennas=0), self._weights, self._weights)
        shares = np.array([frame.share(weights) for weights in np.eye(2)]) * alive
        other = 1 - self._reference
        better = shares[other] > shares[self._reference] + _CLEAR_LEAD
        if not alive[self._reference] or (better and self.mode is not Mode.NULL):
            self._reference = other
        antenna = np.eye(2, dtype=complex)[self._reference]
        # Which of two emitters of our waveform is the UAV only the core can tell, and it can
        # subtract the other.
        slack = _HYSTERESIS if self.mode is Mode.ANTENNA else 0.0
        if not alive.all() or link.shares.min() > _SECOND_EMITTER - slack:
            return self._point(frame, Mode.ANTENNA, antenna, int(alive.sum()))
        if link.deviation > _MAX_DEVIATION and self.mode is not Mode.NULL:
            held = self._weights if self.mode is Mode.BEAM else antenna
            return self._point(frame, self.mode, held, 2)
        self._level(frame)
        beam = self._beam(frame) if link.shares.any() else None
        beam_share = 0.0 if beam is None else frame.share(beam)
        if shares.max() < 1 - _CLEAR_LEAD:
            choice = self._null(frame, float(shares.max()), beam_share, next_cell)
            if choice:
                return choice
        if beam is not None:
            deaf = shares.max() > _SECOND_EMITTER and shares.min() < _HYSTERESIS * shares.max()
            return self._point(frame, Mode.BEAM, beam, 1 if deaf else 2)
        if self.mode is Mode.BEAM:  # The link is silent, and will be back from the same side.
            return self._point(frame, Mode.BEAM, self._weights, 2)
        return self._point(frame, Mode.ANTENNA, antenna, 2)

    def _level(self, frame: _Stretch) -> None:
        """Gains that make the antennas equally loud, so that no choice depends on the radio's."""
        gains = np.sqrt(frame.powers[self._reference] / frame.powers)
        moved = np.abs(np.log(gains / self._gains)).max() > math.log(_GAIN_SLACK)
        if moved or self.mode is not Mode.NULL:
            self._gains = gains

    def _beam(self, frame: _Stretch) -> Array:
        """The weights with the best ratio of the link to everything else, for the whole band."""
        link, metric = frame.link.covariance, np.diag(self._gains**-2.0)
        loading = _LOADING * float(link.diagonal().real @ self._gains**2)
        values, vectors = np.linalg.eig(np.linalg.solve(frame.covariance + loading * metric, link))
        beam = vectors[:, np.argmax(values.real)]
        return np.asarray(beam / math.sqrt(_power(beam, metric)))

    def _point(self, frame: _Stretch, mode: Mode, weights: Array, live_antennas: int) -> Choice:
        """A beam glides. Any other change is one step, which leaves the link's phase as it was."""
        if frame.link.shares.any():
            self._link = frame.link.covariance
        start, end = self._weights, weights * self._turn(weights)
        lead = frame.share(end) - frame.share(start)
        if mode is self.mode is Mode.BEAM and lead < _HYSTERESIS:
            end = start + _BEAM_STEP * (end - start)
        else:
            start = end
        self.mode, self._weights, self._awaits_link = mode, end, False
        nulled = None
        if mode is Mode.BEAM and frame.share(end) > frame.share(np.eye(2)[self._reference]):
            cross = 2 * end[0].conjugate() * end[1]
            parts = np.array([*np.abs(end) ** 2, cross.real, -cross.imag], np.float32)
            nulled = self._describe(frame, np.tensordot(parts, frame.by_cell, 1), frame.share(end))
        return Choice(Combining(antennas=2, live_antennas=live_antennas, nulled=nulled), start, end)

    def _turn(self, weights: Array) -> complex:
        """The turn of new weights that leaves the link's phase, and so its polarity, as it was."""
        overlap = np.vdot(weights, self._link @ self._weights) or np.vdot(weights, self._weights)
        return complex(overlap / abs(overlap)) if overlap else 1

    def _null(
        self, frame: _Stretch, antenna_share: float, beam_share: float, next_cell: int
    ) -> Choice | None:
        """A null, if it shows a jammer and does about as well against it as the beam."""
        stft = self._stft
        null = steer_null(stft, frame.by_cell, frame.link.covariance, self._gains, self._weights)
        if self.mode is not Mode.NULL:
            turn = self._turn(null.anchors[0])
            null = Null(null.weights * np.complex64(turn), null.anchors * turn, null.power)
        combined = stft.combine(frame.spectra, null.weights)
        left = null.power[:, stft.band].sum(axis=1, dtype=float)
        link = self._meter.measure(combined, np.array([[left.mean()]]), _extent(left))
        share, slack = float(link.shares[0]), 0.0
        if self.mode is Mode.NULL:
            slack = max(_HYSTERESIS, min(3 * frame.link.deviation, 1.0))
        better = share + slack > max(antenna_share + _CLEAR_LEAD, beam_share)
        # With a null in place beforehand, a link that starts later is heard from its first block.
        foreign = beam_share < _CLEAR_LEAD
        deep = frame.powers[self._reference] > _MIN_DEPTH_UNHEARD * left.mean()
        if not (better or (foreign and deep)):
            return None
        residue_only = not share or _extent(left) < _MIN_HEARD_TIME * len(left)
        if self.mode is not Mode.NULL:
            self._awaits_link = not self._link.any()
        self._awaits_link &= residue_only
        self.mode, self._weights = Mode.NULL, null.anchors[min(next_cell, len(null.anchors) - 1)]
        nulled = self._describe(frame, null.power, share)
        combining = Combining(antennas=2, live_antennas=2, nulled=nulled)
        return Choice(combining, self._weights, self._weights, combined, residue_only)

    def _describe(self, frame: _Stretch, left: Floats, share: float) -> Nulled | None:
        """What the reference antenna hears and the output does not."""
        band = self._stft.band
        heard = frame.by_cell[self._reference, :, band]
        there = heard.any(axis=1)  # Missing samples are no pause of the jammer's.
        heard, left = heard[there], left[there, band]
        heard_power, left_power = (
            float(each.sum(dtype=float)) / len(left) for each in (heard, left)
        )
        if not heard_power > _MIN_REMOVED * left_power > 0:
            return None
        removed = heard.astype(float) - left
        by_time, by_bin = (np.maximum(removed.sum(axis=axis), 0) for axis in (1, 0))
        duty = _extent(by_time) / len(by_time)
        centre = np.average(self._stft.frequencies[band], weights=by_bin) - self._centre
        residue = left_power * max(1 - share, _MIN_RESIDUE)
        return Nulled(
            power=(heard_power - left_power) / duty,
            bandwidth_hz=_extent(by_bin) / len(by_bin) * self._rate_hz,
            centre_hz=float(centre) * self._rate_hz,
            duty=duty,
            depth_db=10 * math.log10((heard_power - left_power) / residue),
        )


def _power(weights: Array, covariance: Array) -> float:
    return float(np.vdot(weights, covariance @ weights).real)


def _extent(powers: Array) -> float:
    """How many of these places the power fills, as if it were even where it is present."""
    squares = float(np.square(powers).sum())
    return float(powers.sum()) ** 2 / squares if squares else 1.0
