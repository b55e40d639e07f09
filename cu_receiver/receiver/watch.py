"""The operator's view: the state of the lock and of the jammer, and an event for each change."""

import math
from collections.abc import Sequence

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.channel import Channel, Emitter, Role
from cu_receiver.receiver.blocks import runs
from cu_receiver.receiver.estimating import Hop
from cu_receiver.report import Bits, Event, EventKind, JammerKind, Quality, State
from cu_receiver.settings import Settings

# A shorter interruption is flagged in the bits, but is no loss of lock.
_LOSS_SAMPLES = 10_000
_LEAST_BURST_SAMPLES = 500
# Noise is a jammer once it is this many times the floor, and more than the radio's own distortion,
# which grows with the signals, could account for.
_NOISE_RISE = 4.0
_DISTORTION = 0.005
# A soft value larger than this is wrong once in ten million.
_SURE = 16.0


class Watch:
    def __init__(self, settings: Settings) -> None:
        self._period, self._rate_hz = settings.waveform.block_samples, settings.waveform.rate_hz
        floor_db = settings.noise_floor_db
        self._given_floor = None if floor_db is None else 10 ** (floor_db / 10)
        self._floor = self._signal_at_floor = 0.0
        self._state = State.SEARCHING
        self._unlocked_since: int | None = None
        self._jammer: JammerKind | None = None
        self._in_gap = False
        self._doubt: str | None = None
        self._events: list[Event] = []

    def update(
        self, hop: Hop, bits: Sequence[Bits], channel: Channel, jamming: Array, tone_power: float,
        doubt: str | None,
    ) -> tuple[Quality, tuple[Event, ...]]:  # fmt: skip
        """`jamming` says, for each column of the hop, whether a jammer sent our waveform."""
        estimate, window = hop.estimate, hop.estimate.window
        valid = window.valid[estimate.columns]
        self._watch_gaps(hop, valid)
        self._watch_lock(bits)
        jammer_power = 0.0
        if window.trusted.any():
            jammer_power = self._watch_jammer(hop, channel, jamming, valid, tone_power)
        if doubt and not self._doubt:
            self._note(estimate.sample, EventKind.AMBIGUOUS, doubt)
        self._doubt = doubt
        uav = next((emitter for emitter in channel.emitters if emitter.role is Role.UAV), None)
        quality = Quality(
            state=self._state,
            input_power=float(window.power[estimate.columns].sum() / max(1, valid.sum())),
            clipped_fraction=hop.clipped_fraction,
            jammer=self._jammer,
            snr_db=_decibels(uav, channel.noise_power),
            sjr_db=_decibels(uav, jammer_power),
            estimated_ber=_estimated_ber(bits),
            carrier_error_hz=uav.paths[0].doppler_hz if uav else None,
            clock_error_ppm=uav.clock_ppm if uav else None,
        )
        events, self._events = self._events, []
        return quality, tuple(sorted(events, key=lambda event: event.sample))

    def _note(self, sample: int, kind: EventKind, message: str) -> None:
        self._events.append(Event(sample=sample, kind=kind, message=message))

    def _watch_gaps(self, hop: Hop, valid: Array) -> None:
        if hop.follows_break:
            self._note(
                hop.estimate.sample, EventKind.GAP, "an unknown number of samples is missing"
            )
        for start, _, there in runs(valid):
            if not there and not self._in_gap:
                sample = hop.estimate.sample + start * self._period
                self._note(sample, EventKind.GAP, "samples are missing, zero or not numbers")
            self._in_gap = not there

    def _watch_lock(self, bits: Sequence[Bits]) -> None:
        for run in bits:
            if run.locked:
                self._unlocked_since = None
                if self._state is not State.LOCKED:
                    self._state = State.LOCKED
                    self._note(run.sample, EventKind.LOCK, "locked on the UAV")
            elif self._state is State.LOCKED:
                since = run.sample if self._unlocked_since is None else self._unlocked_since
                self._unlocked_since = since
                if run.sample + len(run.soft) * self._period - since > _LOSS_SAMPLES:
                    self._state = State.LOST
                    self._note(since, EventKind.LOSS, "lost the UAV")

    def _watch_jammer(
        self, hop: Hop, channel: Channel, jamming: Array, valid: Array, tone_power: float
    ) -> float:
        """Returns the power of whatever is jamming at the hop's end."""
        others = sum(emitter.power for emitter in channel.emitters if emitter.role is Role.JAMMER)
        powers = {
            JammerKind.TONE: tone_power if tone_power > channel.noise_power else 0.0,
            JammerKind.NOISE: self._excess_noise(channel, tone_power),
        }
        steady = max(powers, key=lambda kind: powers[kind]) if any(powers.values()) else None
        columns = np.flatnonzero(valid)
        for start, stop, on in runs(jamming[valid]):
            kind = JammerKind.OFDM if on else steady
            if kind is not self._jammer and (stop - start) * self._period > _LEAST_BURST_SAMPLES:
                sample = hop.estimate.sample + int(columns[start]) * self._period
                if self._jammer:
                    self._note(sample, EventKind.JAMMER_END, f"the {self._jammer} jammer stopped")
                if kind:
                    self._note(sample, EventKind.JAMMER_ONSET, f"a jammer started: {kind}")
                self._jammer = kind
        return (others if self._jammer is JammerKind.OFDM else 0.0) + sum(powers.values())

    def _excess_noise(self, channel: Channel, tone_power: float) -> float:
        """One antenna cannot tell a noise jammer from a noisy radio, except by the floor's rise."""
        noise, signal = channel.noise_power, tone_power + sum(e.power for e in channel.emitters)
        floor = self._given_floor
        if floor is None:  # a step of the radio's gain raises the signals too
            gain = signal / self._signal_at_floor if self._signal_at_floor else 1.0
            floor = self._floor * max(1.0, gain)
        if floor and noise > max(_NOISE_RISE * floor, _DISTORTION * signal):
            return noise - floor
        self._floor, self._signal_at_floor = noise, signal
        return 0.0


def _decibels(uav: Emitter | None, other_power: float) -> float | None:
    return 10 * math.log10(uav.power / other_power) if uav and other_power else None


def _estimated_ber(bits: Sequence[Bits]) -> float | None:
    """A bit whose log-likelihood ratio is L is wrong with probability 1 / (1 + e^|L|)."""
    sizes = [np.abs(run.soft) for run in bits if run.locked]
    if not sizes:
        return None
    errors = sum(float((1 / (1 + np.exp(size[size < _SURE]))).sum()) for size in sizes)
    return errors / sum(size.size for size in sizes)
