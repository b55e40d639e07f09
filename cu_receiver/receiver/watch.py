"""The operator's view: the state of the lock and of the jammer, and an event for each change."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from cu_receiver.channel import Channel, Emitter, Role
from cu_receiver.estimation.interference import excision_of
from cu_receiver.receiver.blocks import runs
from cu_receiver.receiver.error_rate import estimated_ber
from cu_receiver.receiver.estimating import Hop
from cu_receiver.receiver.jammers import Jammers
from cu_receiver.report import Bits, Event, EventKind, Interference, JammerKind, Quality, State
from cu_receiver.settings import Settings
from cu_receiver.support.arrays import Array

# A shorter interruption is flagged in the bits, but is no loss of lock.
_LOSS_SAMPLES = 10_000
_LEAST_BURST_SAMPLES = 500


class Watch:
    def __init__(self, settings: Settings) -> None:
        self._period, self._jammers = settings.waveform.block_samples, Jammers(settings)
        self._state = State.SEARCHING
        self._unlocked_since: int | None = None
        self._emitter_kinds: set[JammerKind] = set()
        self._other_kinds: set[JammerKind] = set()
        self._interference: tuple[Interference, ...] = ()
        self._in_gap = False
        self._undecided = self._guessing = False
        self._events: list[Event] = []

    def update(
        self, hop: Hop, bits: Sequence[Bits], channel: Channel, jamming: Array,
        repeater_ids: Collection[int], doubt: str | None,
    ) -> tuple[Quality, tuple[Event, ...]]:  # fmt: skip
        """`jamming` says, for each column of the window, whether a jammer sent our waveform."""
        estimate, window, columns = hop.estimate, hop.estimate.window, hop.estimate.columns
        valid = window.valid[columns]
        self._watch_gaps(hop, valid)
        self._watch_lock(bits)
        if window.trusted_samples:
            self._watch_jammers(hop, channel, jamming, repeater_ids)
        uav = next((emitter for emitter in channel.emitters if emitter.role is Role.UAV), None)
        self._watch_roles(estimate.sample, uav, doubt)
        quality = Quality(
            state=self._state,
            input_power=float(window.power[columns].sum()) / max(1, int(np.count_nonzero(valid))),
            clipped_fraction=hop.clipped_fraction,
            jammer=self._chief_kind(),
            snr_db=_decibels(uav, channel.noise_power),
            sjr_db=_decibels(uav, sum(jammer.power for jammer in self._interference)),
            estimated_ber=estimated_ber(bits, estimate, uav.id if uav else None),
            carrier_error_hz=uav.paths[0].doppler_hz if uav else None,
            clock_error_ppm=uav.clock_ppm if uav else None,
            interference=self._interference,
            antennas=hop.combining.antennas,
            live_antennas=hop.combining.live_antennas,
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
        for sample in hop.short_gap_samples:
            # One that borders on a longer gap belongs to that gap's event.
            column = hop.estimate.window.index_of(sample // self._period)
            if hop.estimate.window.valid[column - 1 : column + 2].all():
                self._note(sample, EventKind.GAP, "a few samples are missing")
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

    def _watch_roles(self, sample: int, uav: Emitter | None, doubt: str | None) -> None:
        """Having no UAV and having guessed one are two doubts, and each has its own event."""
        if doubt and not (self._guessing if uav else self._undecided):
            self._note(sample, EventKind.AMBIGUOUS, doubt)
        self._undecided, self._guessing = bool(doubt and not uav), bool(doubt and uav)

    def _watch_jammers(
        self, hop: Hop, channel: Channel, jamming: Array, repeater_ids: Collection[int]
    ) -> None:
        """An emitter's bursts are timed to the block, and the other jammers to the hop."""
        estimate, excision = hop.estimate, excision_of(hop.estimate.window)
        others = self._jammers.others(hop, channel)
        kinds = {jammer.kind for jammer in others}
        self._switch(estimate.sample, self._other_kinds, kinds)
        self._other_kinds = kinds
        emitters = self._jammers.emitters(hop, channel, repeater_ids)
        kinds = {jammer.kind for jammer in emitters} or self._emitter_kinds or {JammerKind.OFDM}
        columns = estimate.columns
        heard = estimate.window.valid[columns]
        if excision and excision.pulses:
            heard = heard & ~excision.pulses.hit[columns]
        for start, stop, on in runs(jamming[columns][heard]):
            now = kinds if on else set()
            if now != self._emitter_kinds and (stop - start) * self._period > _LEAST_BURST_SAMPLES:
                sample = estimate.sample + int(np.flatnonzero(heard)[start]) * self._period
                self._switch(sample, self._emitter_kinds, now)
                self._emitter_kinds = now
        found = others + (emitters if self._emitter_kinds else [])
        self._interference = tuple(sorted(found, key=lambda jammer: -jammer.power))

    def _switch(self, sample: int, before: set[JammerKind], after: set[JammerKind]) -> None:
        for kind in sorted(before - after):
            self._note(sample, EventKind.JAMMER_END, f"the {kind} jammer stopped")
        for kind in sorted(after - before):
            self._note(sample, EventKind.JAMMER_ONSET, f"a jammer started: {kind}")

    def _chief_kind(self) -> JammerKind | None:
        strongest = (jammer.kind for jammer in self._interference)
        return next(strongest, min(self._emitter_kinds, default=None))


def _decibels(uav: Emitter | None, other_power: float) -> float | None:
    return 10 * math.log10(uav.power / other_power) if uav and other_power else None
