"""One explanation of a window: a channel state, and the decisions that go with it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np

from cu_receiver.detection.bit_errors import worst_error_rate
from cu_receiver.detection.decisions import Decisions, Noise
from cu_receiver.detection.noise import ResidualPower, noise_profile
from cu_receiver.detection.soft_cancellation import cancel
from cu_receiver.estimation.tones import without_tones
from cu_receiver.estimation.tracking.beats import with_beat_resolved
from cu_receiver.estimation.tracking.image import without_image
from cu_receiver.estimation.tracking.state import ChannelState, Track
from cu_receiver.estimation.window import Window
from cu_receiver.jit.lanes import aligned_zeros
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.model.grid import copy_of
from cu_receiver.model.ofdm import modulated
from cu_receiver.model.propagation import subtract_arrival
from cu_receiver.model.response import Response, response_of
from cu_receiver.model.transmitter import add_distortion
from cu_receiver.support.arrays import Array, Floats
from cu_receiver.waveform import Modulation

MIN_SAMPLES = 1000
"""An emitter heard for less than this in a window is not fitted, but coasts."""

_MIN_NOISE = 1e-7  # of the input's power; float32 arithmetic supports no less
_HARMLESS_SHARE = 0.004  # 24 dB under the weakest emitter, where even its fades lose 1 bit in 10^4
_TOLERABLE_SHARE = 0.02  # 17 dB under it, where they lose about 1 bit in 10^3
_MAX_NOISE_FALL = 4.0  # 6 dB; soft symbols in a null leave less than `undecided_power` counts
_INVERSION_SHARE = 0.03  # of its power, is left where a filtered channel has to change its sign


class Start(NamedTuple):
    """One emitter's part of `Decisions`."""

    symbols: Floats
    active: Floats
    left: Floats | None = None
    """The cleaned samples less this emitter and those before it, if that is known already."""


@dataclass(frozen=True, eq=False)
class Fit:
    window: Window
    state: ChannelState
    samples: Floats
    """The window's grid, less tones and the radio's image."""
    response: Response
    decisions: Decisions
    noise: Noise
    left: ResidualPower
    detected: ChannelState
    """What the response and the residual were made with. `state` may be a small step ahead."""
    expected_noise: float
    """The noise power of the state that it was detected with."""
    heard_samples: Array
    """How long each emitter was on the air."""
    heard_slots: list[int]
    pending_power: float = 0.0
    """What `state` will take out of the residual, if detecting with it is left to the detector."""

    def as_detected(self) -> "Fit":
        """Without any step that `state` is ahead."""
        if self.state is self.detected:
            return self
        return replace(self, state=self.detected, pending_power=0.0)

    def with_pending(self, state: ChannelState, change_power: float) -> "Fit":
        """With a detection under this state still to come, and the noise that it should leave."""
        floor = self.left.floor
        noise_power = max(floor - change_power - self.undecided_power, floor / _MAX_NOISE_FALL)
        return replace(
            self, state=replace(state, noise_power=noise_power), pending_power=change_power
        )

    @cached_property
    def heard(self) -> tuple[Track, ...]:
        return tuple(self.state.tracks[slot] for slot in self.heard_slots)

    @cached_property
    def predictable_tracks(self) -> tuple[Track, ...]:
        """The tracks that were heard, in the form that is best carried on to the next window."""
        return tuple(
            replace(track, channel=with_beat_resolved(track.channel, self.window))
            for track in self.heard
        )

    @property
    def heard_throughout(self) -> bool:
        return all(
            self.heard_samples[slot] >= self.window.trusted_samples for slot in self.heard_slots
        )

    @property
    def loudest_first(self) -> list[int]:
        return sorted(self.heard_slots, key=lambda slot: -self.state.tracks[slot].power)

    @property
    def as_expected(self) -> bool:
        """The residual is no more than the noise that was known, within its own scatter."""
        return (
            self.left.floor
            < (1 + 5 / math.sqrt(self.window.trusted_samples + 1)) * self.expected_noise
        )

    @property
    def foreseen_power(self) -> float:
        """The residual's typical power, once any pending detection has run."""
        return self.left.typical - self.pending_power

    @property
    def least_noise(self) -> float:
        return least_noise_of(self.window)

    @cached_property
    def harmless_power(self) -> float:
        """A residual that costs next to no bits. A lone emitter may hide any other, so has none."""
        heard = self.heard
        return _HARMLESS_SHARE * min(track.power for track in heard) if len(heard) > 1 else 0.0

    @cached_property
    def tolerable_power(self) -> float:
        """The most that tracking leaves to save a pass, where the channels cannot be predicted."""
        return self.harmless_power * (1 if self.state.rigid else _TOLERABLE_SHARE / _HARMLESS_SHARE)

    @property
    def has_harmful_bursts(self) -> bool:
        return self.left.has_bursts and self.left.mean - self.pending_power > self.tolerable_power

    @property
    def worst_ber(self) -> float:
        """Of any emitter that is heard, as its soft values in some of the blocks tell."""
        window, decisions = self.window, self.decisions
        return worst_error_rate(
            decisions.soft,
            decisions.rails.emitter,
            decisions.active,
            window.trusted_weights,
            window.ofdm.used,
        )

    @cached_property
    def cost(self) -> float:
        """The description length in nats a sample: the residual, the bits and the channels.

        Two fits can be compared by it even if one has more emitters, as a false emitter lowers the
        residual by less than its bits cost.
        """
        channels = [*self.state.tones, *(track.channel for track in self.heard)]
        nats = sum(channel.nats for channel in channels) / max(1, self.window.trusted_samples)
        return self.left.mean_log + self.bit_nats + nats

    @cached_property
    def bit_nats(self) -> float:
        """What the emitters' bits cost, for each sample."""
        waveform = self.window.waveform
        entropy = [CONSTELLATIONS[track.modulation].entropy_nats for track in self.heard]
        share = self.heard_samples[self.heard_slots] / max(1, self.window.trusted_samples)
        return float(share @ np.array(entropy)) * len(waveform.used) / waveform.block_samples

    @property
    def starts(self) -> dict[int, Start]:
        decisions = self.decisions
        return {s: Start(decisions.symbols_of(s), on) for s, on in enumerate(decisions.active)}

    def starts_without(self, slot: int) -> dict[int, Start]:
        """For a detection that decides this emitter's symbols anew."""
        return {other: start for other, start in self.starts.items() if other != slot}

    def sign_risks(self, slot: int) -> Array:
        """For each column: the emitter may have come out of it inverted.

        Without a dominant path, only a burst in the residual shows where that has happened.
        """
        channel = self.state.tracks[slot].channel
        if not channel.diffuse or channel.has_dominant_path:
            return np.zeros_like(self.window.trusted)
        least = min(max(_INVERSION_SHARE * channel.power, 4 * self.left.floor), channel.power / 2)
        return np.asarray((self.left.by_column > least) & self.window.trusted)

    def symbols(self, slot: int, columns: Array | slice) -> Array:
        """An emitter's, as complex numbers shaped (M, columns)."""
        rails = self.decisions.symbols_of(slot)[..., columns]
        return np.asarray(rails[0] + 1j * rails[1] if len(rails) == 2 else rails[0])

    def symbol_energy(self, slot: int) -> float:
        """The mean over its soft symbols, which is 1 once they are sure."""
        symbols, blocks = self.decisions.symbols_of(slot), self.decisions.active[slot].sum()
        return float(np.vdot(symbols, symbols) / (blocks * len(self.window.waveform.used)))

    @property
    def undecided_power(self) -> float:
        """About how much of the residual is symbols that are still soft, beyond the known noise."""
        tracks = self.state.tracks
        soft = sum(tracks[s].power * max(0.0, 1 - self.symbol_energy(s)) for s in self.heard_slots)
        return min(soft, max(0.0, self.left.floor - self.expected_noise))

    def sent(self, slot: int) -> Floats:
        """The grid that an emitter sent, as far as the decisions and its transmitter tell."""
        return sent_by(self.window, self.state.tracks[slot], self.decisions.symbols_of(slot))

    def residual_with(self, slots: list[int]) -> Floats:
        """The residual with these emitters put back."""
        grid = copy_of(self.decisions.residual)
        for slot in slots:
            subtract_arrival(self.response, slot, -self.sent(slot), grid)
        return grid


def detect(
    window: Window, state: ChannelState, starts: Mapping[int, Start] | None = None,
    switching: bool = True, earlier: Fit | None = None, undecided_power: float = 0.0,
) -> Fit:  # fmt: skip
    """Decide the symbols under this state. `starts` holds earlier decisions for some slots.

    Without `switching`, each emitter is taken to be on the air in the blocks where it was before.
    An `earlier` fit of this window may spare the cancelling of the same tones.
    `undecided_power` is the part of the residual that soft `starts` leave. It is not noise.
    """
    ofdm, tracks = window.ofdm, state.tracks
    least = least_noise_of(window)
    if earlier and (earlier.detected.tones, earlier.detected.image) == (state.tones, state.image):
        samples = earlier.samples
    else:
        samples = cleaned(window, state)
    response = response_of(
        ofdm, window.width, [track.channel.taps for track in tracks], state.noise_power
    )
    starts = starts or {}
    known = [samples, *(start.left for start in starts.values() if start.left is not None)]
    decisions = Decisions.undecided(
        ofdm, known[-1], [track.modulation for track in tracks], [track.sending for track in tracks]
    )
    noise = Noise(max(least, state.noise_power), np.ones(decisions.soft.shape[:2], np.float32))
    undecided = dict(enumerate(tracks))
    for slot, (symbols, active, left_over) in starts.items():
        decisions.symbols_of(slot)[...], decisions.active[slot] = symbols, active
        del undecided[slot]
        if left_over is None:
            sent = sent_by(window, tracks[slot], symbols)
            subtract_arrival(response, slot, sent, decisions.residual)
    if tracks and not undecided:
        floor = ResidualPower.of(decisions.residual, window.trusted, least).floor
        floor = max(floor - undecided_power, floor / _MAX_NOISE_FALL, least)
        noise = Noise(floor, noise_profile(ofdm, response, decisions))
    # A search's guess has no known noise, and its decisions must harden slowly.
    pair, taper = _closest_pair(tracks), bool(state.noise_power)
    # A transmitter's distortion is known only once its symbols are.
    distorting = {slot: track for slot, track in undecided.items() if track.distortion}
    if distorting:
        cancel(ofdm, response, decisions, noise, pair, switching=False, taper_first=taper)
    for slot, track in distorting.items():
        added = aligned_zeros(*samples.shape)
        add_distortion(modulated(ofdm, decisions.symbols_of(slot)), track.transmitter, added)
        subtract_arrival(response, slot, added, decisions.residual)
    if tracks and window.trusted_samples:
        cancel(ofdm, response, decisions, noise, pair, switching, taper)
    left = ResidualPower.of(decisions.residual, window.trusted, least)
    expected, state = max(least, state.noise_power), replace(state, noise_power=left.floor)
    heard = decisions.active @ window.trusted_weights * window.period
    slots = [slot for slot, samples in enumerate(heard.tolist()) if samples >= MIN_SAMPLES]
    return Fit(
        window, state, samples, response, decisions, noise, left, state, expected, heard, slots
    )


def cleaned(window: Window, state: ChannelState) -> Floats:
    """The window's grid, less the tones and the radio's image."""
    return without_tones(window, without_image(window.samples, state.image), state.tones)


def rotated(fit: Fit, slot: int, turn: complex) -> Fit:
    """With an emitter's channel turned one way and its symbols the other: the same samples."""
    track, starts = fit.state.tracks[slot], fit.starts
    terms = track.transmitter * np.array([turn**-2, 1 / turn, 1, 1, 1], np.complex64)
    track = replace(track, channel=track.channel.scaled(turn), transmitter=terms)
    symbols = fit.symbols(slot, slice(None)) / turn
    rails = np.array([symbols.real, symbols.imag][: len(starts[slot].symbols)], np.float32)
    starts[slot] = starts[slot]._replace(symbols=rails)
    return detect(fit.window, fit.state.with_track(slot, track), starts, switching=False)


def sent_by(window: Window, track: Track, symbols: Floats) -> Floats:
    ideal = modulated(window.ofdm, symbols)
    if not track.distortion:
        return ideal
    sent = copy_of(ideal)
    add_distortion(ideal, track.transmitter, sent)
    return sent


def least_noise_of(window: Window) -> float:
    return max(_MIN_NOISE * window.peak_power, window.uncertain_power) or 1.0


def _closest_pair(tracks: tuple[Track, ...]) -> tuple[int, int] | None:
    """A BPSK emitter and another, which of all such pairs are the most alike in power."""
    pairs = permutations(range(len(tracks)), 2)

    def likeness(slots: tuple[int, int]) -> float:
        weaker, louder = sorted(tracks[slot].power for slot in slots)
        return weaker / (louder or 1)

    eligible = (pair for pair in pairs if tracks[pair[0]].modulation is Modulation.BPSK)
    return max(eligible, key=likeness, default=None)
