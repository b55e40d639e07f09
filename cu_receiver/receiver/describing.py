"""An estimate in the user's terms: hertz, the input's units, and the front end's shift put back."""

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

from cu_receiver.channel import Channel, Emitter, Path, Role
from cu_receiver.estimation.description import paths_of
from cu_receiver.estimation.fit import Air
from cu_receiver.estimation.track import Track
from cu_receiver.settings import Settings

# A tone this near to the radio's own centre is its DC.
_DC_HZ = 5.0


def describe_paths(
    tracks: Sequence[Track], sample: int, settings: Settings
) -> dict[int, tuple[Path, ...]]:
    """The paths of each track, by its id."""
    return {t.id: paths_of(t, sample, settings.waveform, settings.pulse) for t in tracks}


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
    air: Air, sample: int, paths: Mapping[int, tuple[Path, ...]], roles: Mapping[int, Role],
    shift_hz: float, settings: Settings,
) -> Channel:  # fmt: skip
    waveform = settings.waveform
    filled = waveform.bits_per_block / waveform.subcarriers
    emitters = tuple(
        Emitter(
            id=track.id,
            role=roles[track.id],
            paths=paths[track.id],
            power=track.power * filled,
            clock_ppm=-1e6 * float(track.slide),
        )
        for track in air.tracks
        if track.id in roles
    )
    tones_hz = tuple(hertz for hertz, _ in foreign_tones(air, shift_hz, settings))
    return Channel(sample=sample, emitters=emitters, noise_power=air.noise_power, tones_hz=tones_hz)


def foreign_tones(air: Air, shift_hz: float, settings: Settings) -> list[tuple[float, float]]:
    """The frequency and power of each tone that is not the radio's DC."""
    hertz = air.tones.omega * (settings.waveform.rate_hz / math.tau) + shift_hz
    tones = zip(hertz.tolist(), air.tones.path_power.tolist(), strict=True)
    return [tone for tone in tones if abs(tone[0] + settings.offset_hz) > _DC_HZ]
