"""An estimate in the user's terms: hertz, the input's units, and the front end's shift put back."""

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

from cu_receiver.channel import Channel, Emitter, Path, Role
from cu_receiver.estimation.close_paths import with_close_paths_parted
from cu_receiver.estimation.pulse_fit import paths_of
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.tracking.state import ChannelState, Track
from cu_receiver.settings import Estimator, Settings
from cu_receiver.waveform import PULSES

# A tone this near to the radio's own centre is its DC.
_DC_HZ = 5.0


def describe_paths(
    tracks: Sequence[Track], sample: int, noise_power: float, settings: Settings
) -> dict[int, tuple[Path, ...]]:
    """The paths of each track, by its id."""
    return {
        track.id: paths_of(
            _parted(track, noise_power, settings), sample, settings.waveform, settings.pulse
        )
        for track in tracks
        if track.id is not None
    }


def _parted(track: Track, noise_power: float, settings: Settings) -> Paths:
    """Only where the pulse is named, and the paths are all that there is."""
    paths = track.paths
    if settings.estimator is Estimator.CCCM or not settings.pulse:
        return paths
    if track.channel.scatter or paths.drifting:
        return paths
    return with_close_paths_parted(paths, PULSES[settings.pulse], noise_power)


def unshifted(
    found: dict[int, tuple[Path, ...]], shift_hz: float, elapsed_samples: int, rate_hz: float
) -> dict[int, tuple[Path, ...]]:
    """The paths as they were before the front end, which has been shifting for this long."""
    if not shift_hz:
        return found
    turn = cmath.exp(1j * math.tau * (Fraction(shift_hz) * elapsed_samples / Fraction(rate_hz) % 1))
    return {
        number: tuple(
            replace(p, doppler_hz=p.doppler_hz + shift_hz, gain=p.gain * turn) for p in paths
        )
        for number, paths in found.items()
    }


def describe_channel(
    state: ChannelState, sample: int, paths: Mapping[int, tuple[Path, ...]],
    roles: Mapping[int, Role], shift_hz: float, settings: Settings,
) -> Channel:  # fmt: skip
    waveform = settings.waveform
    filled = 1 - len(waveform.unused) / waveform.subcarriers
    emitters = tuple(
        Emitter(
            id=track.id,
            role=roles[track.id],
            paths=paths[track.id],
            power=track.power * filled,
            clock_ppm=-1e6 * float(track.paths.clock.significant),
            modulation=track.modulation,
            doppler_spread_hz=track.channel.spread_omega * waveform.rate_hz / math.tau,
            scattered_share=min(1.0, track.channel.scattered_share),
            distortion_db=10 * math.log10(track.distortion) if track.distortion else None,
        )
        for track in state.tracks
        if track.id is not None and track.id in roles
    )
    tones_hz = tuple(hertz for hertz, _ in foreign_tones(state, shift_hz, settings))
    return Channel(
        sample=sample, emitters=emitters, noise_power=state.noise_power, tones_hz=tones_hz
    )


def foreign_tones(
    state: ChannelState, shift_hz: float, settings: Settings
) -> list[tuple[float, float]]:
    """The frequency and power of each tone that is not the radio's DC."""
    scale = settings.waveform.rate_hz / math.tau
    tones = [
        (math.remainder(omega, math.tau) * scale + shift_hz, power)
        for tone in state.tones
        for omega, power in zip(tone.paths.omega.tolist(), tone.paths.power.tolist(), strict=True)
    ]
    return [tone for tone in tones if abs(tone[0] + settings.offset_hz) > _DC_HZ]
