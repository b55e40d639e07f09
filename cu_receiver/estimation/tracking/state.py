"""Everything that is known about the input, which one window hands to the next."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.window import Window
from cu_receiver.model.transmitter import IDEAL
from cu_receiver.support.arrays import Array
from cu_receiver.waveform import Modulation

MAX_EMITTERS = 4
# Paths are fitted before their scatter is cancelled, so their faintest lags hold only its error.
# With this share of it counted as noise, a prediction drops the lags that are 37 dB under it.
_SCATTER_AS_NOISE = 0.02


@dataclass(frozen=True, eq=False)
class Track:
    """One emitter: its constellation, its transmitter T and its channel h."""

    channel: Multipath
    modulation: Modulation = Modulation.BPSK
    transmitter: Array = field(default_factory=lambda: IDEAL)
    """The terms of `model.transmitter`."""
    distortion: float = 0.0
    """Their power, as a share of the signal's."""
    id: int | None = None
    """None for one that has just been found."""
    sending: bool = True
    """Whether it was on the air at the end of its last window."""
    unheard_samples: int = 0
    expected_lags: tuple[int, ...] = ()
    """Where its scatter lay in the last window. Each pass fits them, however little they show."""

    @property
    def paths(self) -> Paths:
        return self.channel.paths

    @property
    def power(self) -> float:
        return self.channel.power


@dataclass(frozen=True, eq=False)
class ChannelState:
    tracks: tuple[Track, ...] = ()
    """A track's index is its *slot*."""
    tones: tuple[Multipath, ...] = ()
    """Each is the channel of a signal that is always 1."""
    image: complex = 0j
    """The radio's own IQ imbalance, which y - image conj(y) undoes."""
    noise_power: float = 0.0

    @cached_property
    def rigid(self) -> bool:
        channels = [*self.tones, *(track.channel for track in self.tracks)]
        return all(
            each.paths.rigid and not each.paths.drifting and not each.scatter for each in channels
        )

    def with_track(self, slot: int, track: Track) -> "ChannelState":
        return replace(self, tracks=(*self.tracks[:slot], track, *self.tracks[slot + 1 :]))

    def predicted(self, window: Window, negligible_power: float = 0.0) -> "ChannelState":
        """For another window. Scatter cannot be predicted, and is left for the fit to find.

        Each channel gets the sparsest knots that would lose no more than this power of it.
        """
        span, tracks = (window.centre_sample, window.half_samples), list[Track]()
        for track in self.tracks:  # blocks that overlap most share a column
            beside = tracks[0].paths.mean_lag if tracks else 0.0
            paths = track.channel.paths_in(window).near_lag(beside, window.period)
            knots = track.channel.knots_for(window, negligible_power)
            noise_power = self.noise_power + _SCATTER_AS_NOISE * track.channel.scattered_power
            channel = Multipath.of(paths, window, noise_power, knots)
            channel = replace(channel, earlier_share=track.channel.scattered_share)
            lags = track.channel.scattered_lags(self.noise_power) + paths.lags_after(track.paths)
            tracks.append(replace(track, channel=channel, expected_lags=tuple(lags.tolist())))
        tones = tuple(
            Multipath.of(
                tone.paths.predicted(*span), window, 0.0, tone.knots_for(window, negligible_power)
            )
            for tone in self.tones
        )
        # A tone that is louder than all the input has stopped, and refitting it could diverge.
        tones = tuple(tone for tone in tones if tone.power < 2 * window.mean_power)
        return replace(self, tracks=tuple(tracks), tones=tones)

    def amplified(self, power_ratio: float) -> "ChannelState":
        """After a step of the radio's gain."""
        gain = math.sqrt(power_ratio)
        return ChannelState(
            tuple(replace(track, channel=track.channel.scaled(gain)) for track in self.tracks),
            tuple(tone.scaled(gain) for tone in self.tones),
            self.image,
            self.noise_power * min(1.0, power_ratio),
        )
