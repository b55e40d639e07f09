"""One draw of a scene: everything that the receiver has to find out for itself."""

import cmath
import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cu_receiver.arrays import Array, Bytes
from cu_receiver.channel import Channel, Emitter, Path, Role
from cu_receiver.errors import InputError
from cu_receiver.settings import Settings
from cu_receiver.simulation.scene import DOPPLER_HZ_PER_M_S, Jammer, Ray, Scene, Spans
from cu_receiver.simulation.sender import Sender, gaussian, phase_cycles, visibility
from cu_receiver.waveform import Waveform

# The paper's delays reach 3 samples with a slope of 2, at a prefix of 4. Ours scale with it.
DELAY_SPREAD_PREFIXES = 0.75
_DELAY_SLOPE_PREFIXES = 0.5
_ECHO_LOSS_DB = (3.0, 10.0)
_BURST_S = (0.1, 0.4)
_VISIBLE_S = (0.4, 1.2)
_TONE_REACH = 0.4  # of the waveform's rate, either side of the centre


@dataclass(frozen=True, kw_only=True, eq=False)
class Truth:
    scene: Scene
    seed: int
    uav: Sender
    jammer: Sender | None
    hint_hz: float
    """The line-of-sight Doppler as the receiver is told it, with the scene's error."""

    @property
    def senders(self) -> dict[Role, Sender]:
        return {Role.UAV: self.uav} | ({Role.JAMMER: self.jammer} if self.jammer else {})

    @property
    def los_doppler_hz(self) -> float:
        """At time 0, carrier error included."""
        return self.uav.rays[0].doppler_hz

    @property
    def noise_power(self) -> float:
        """Within the waveform's band, in the recording's units, before any gain step."""
        return self.scene.level**2 * amplitude(-self.scene.snr_db) ** 2

    @property
    def blocks(self) -> int:
        """How many of the UAV's blocks lie whole within the recording."""
        waveform = self.scene.waveform
        sent = self.scene.seconds * waveform.rate_hz * self.uav.clock
        return max(0, int((sent - self.uav.rays[0].delay_samples) / waveform.block_samples))

    @cached_property
    def bits(self) -> Bytes:
        """The UAV's bits, shaped (blocks, bits_per_block). `uav.bits` gives a part of them."""
        return self.uav.bits(0, self.blocks)

    def settings(self, **changes: Any) -> Settings:
        """What an operator would tell the receiver: the waveform, the tuning and the hint."""
        told = Settings(
            waveform=self.scene.waveform,
            source_rate_hz=self.scene.source_rate_hz,
            offset_hz=self.scene.offset_hz,
            los_doppler_hz=self.hint_hz,
        )
        return replace(told, **changes)

    def channel(self, sample: int) -> Channel:
        """What a perfect receiver would report at `sample`, counted at the waveform's rate."""
        scene = self.scene
        seconds = sample / scene.waveform.rate_hz
        gain = amplitude(scene.gain_step_db) if seconds >= scene.gain_step_s else 1.0
        emitters, tones_hz = [], []
        for index, (role, sender) in enumerate(self.senders.items()):
            paths = _paths_at(sender, sample, gain)
            if paths and sender.signal == Jammer.TONE:
                tones_hz += [path.doppler_hz for path in paths]
            elif paths and sender.signal == Jammer.OFDM:
                power = sum(abs(path.gain) ** 2 for path in paths)
                emitters.append(
                    Emitter(
                        id=index, role=role, paths=paths, power=power, clock_ppm=sender.clock_ppm
                    )
                )
        return Channel(
            sample=sample,
            emitters=tuple(emitters),
            noise_power=self.noise_power * gain**2,
            tones_hz=tuple(tones_hz),
        )


def amplitude(level_db: float) -> float:
    return math.pow(10, level_db / 20)


def draw(
    scene: Scene, seed: int, *, uav_bits: Array | None = None, jammer_bits: Array | None = None
) -> Truth:
    """Settle a scene's chances. Given bits are sent from block 0 on, and random ones after them.

    Each part has a generator of its own, so changing one field leaves the rest of the draw alone.
    """
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    shared, uav_rng, jammer_rng = np.random.default_rng(seed).spawn(3)
    start, own_start = shared.uniform(0, scene.waveform.block_samples, 2).tolist()
    hint_error, tone = shared.uniform(-1, 1, 2).tolist()
    start = start if scene.cold_start else 0.0
    uav = Sender(
        waveform=scene.waveform,
        signal=Jammer.OFDM,
        seed=int(uav_rng.integers(2**63)),
        rays=_place(
            _rays(uav_rng, scene, scene.uav_paths, scene.uav_speed_m_s),
            scene.level,
            scene.carrier_error_hz,
            start,
        ),
        clock_ppm=scene.uav_clock_ppm,
        on=scene.uav_on,
        given_bits=_as_blocks(uav_bits, scene.waveform),
    )
    carrier_hz = scene.jammer_carrier_hz
    if carrier_hz is None:
        carrier_hz = tone * _TONE_REACH * scene.waveform.rate_hz * (scene.jammer == Jammer.TONE)
    jammer = Sender(
        waveform=scene.waveform,
        signal=scene.jammer,
        seed=int(jammer_rng.integers(2**63)),
        rays=_place(
            _rays(jammer_rng, scene, scene.jammer_paths, scene.jammer_speed_m_s),
            scene.level * amplitude(-scene.sjr_db),
            scene.carrier_error_hz + carrier_hz,
            own_start if scene.jammer_own_timing else start,
        ),
        clock_ppm=scene.jammer_clock_ppm,
        on=_jammer_on(shared, scene),
        given_bits=_as_blocks(jammer_bits, scene.waveform),
    )
    return Truth(
        scene=scene,
        seed=seed,
        uav=uav,
        jammer=None if scene.jammer == Jammer.NONE else jammer,
        hint_hz=uav.rays[0].doppler_hz + scene.hint_error_hz * hint_error,
    )


def _rays(
    rng: np.random.Generator, scene: Scene, paths: int | tuple[Ray, ...], speed_m_s: float
) -> tuple[Ray, ...]:
    if not isinstance(paths, int):
        return paths
    return tuple(
        _draw_ray(own, scene, speed_m_s, is_echo=index > 0)
        for index, own in enumerate(rng.spawn(paths))
    )


def _draw_ray(rng: np.random.Generator, scene: Scene, speed_m_s: float, *, is_echo: bool) -> Ray:
    """As in the paper's "Numerical results": any direction, and an exponential delay profile."""
    gain = complex(gaussian(rng, 1)[0])
    loss_db = rng.uniform(*_ECHO_LOSS_DB) * is_echo
    tail = math.exp(-DELAY_SPREAD_PREFIXES / _DELAY_SLOPE_PREFIXES)
    return Ray(
        gain=gain if scene.rayleigh else gain / abs(gain) * amplitude(-loss_db),
        doppler_hz=speed_m_s * DOPPLER_HZ_PER_M_S * math.cos(rng.uniform(0, math.tau)),
        delay_samples=-_DELAY_SLOPE_PREFIXES * scene.waveform.prefix * math.log(rng.uniform(tail)),
        drift_hz_per_s=scene.drift_hz_per_s * rng.uniform(-1, 1),
        visible=_by_turns(rng, _VISIBLE_S, scene.seconds) if scene.fading and is_echo else None,
    )


def _place(rays: tuple[Ray, ...], level: float, carrier_hz: float, start: float) -> tuple[Ray, ...]:
    return tuple(
        replace(
            ray,
            gain=complex(ray.gain * level),
            doppler_hz=ray.doppler_hz + carrier_hz,
            delay_samples=ray.delay_samples + start,
        )
        for ray in rays
    )


def _jammer_on(rng: np.random.Generator, scene: Scene) -> Spans | None:
    if not scene.jammer_bursts:
        return scene.jammer_on
    bursts = _by_turns(rng, _BURST_S, scene.seconds)
    if scene.jammer_on is None:
        return bursts
    pairs = itertools.product(bursts, scene.jammer_on)
    overlaps = ((max(one[0], other[0]), min(one[1], other[1])) for one, other in pairs)
    return tuple((start, end) for start, end in overlaps if start < end)


def _by_turns(rng: np.random.Generator, turn_s: tuple[float, float], seconds: float) -> Spans:
    """Off, then on, and so on, each for a random time within `turn_s`."""
    turns = rng.uniform(*turn_s, 2 * math.ceil(seconds / turn_s[0] / 2))
    return tuple((on, off) for on, off in turns.cumsum().reshape(-1, 2).tolist() if on < seconds)


def _as_blocks(bits: Array | None, waveform: Waveform) -> Bytes | None:
    if bits is None:
        return None
    if bits.size % waveform.bits_per_block:
        raise InputError(f"the given bits must fill whole blocks of {waveform.bits_per_block}")
    return bits.astype(np.uint8, copy=False).reshape(-1, waveform.bits_per_block)


def _paths_at(sender: Sender, sample: int, gain: float) -> tuple[Path, ...]:
    seconds = sample / sender.waveform.rate_hz
    now = np.array([seconds])
    slide_samples = sample * (sender.clock - 1)
    paths = [
        Path(
            doppler_hz=ray.doppler_hz + ray.drift_hz_per_s * seconds,
            delay_samples=(ray.delay_samples - slide_samples) % sender.waveform.block_samples,
            gain=ray.gain * cmath.rect(gain * share, math.tau * phase_cycles(ray, seconds)),
            drift_hz_per_s=ray.drift_hz_per_s,
        )
        for ray in sender.rays
        if (share := float((visibility(ray, now) * sender.is_on(now))[0]))
    ]
    return tuple(sorted(paths, key=lambda path: -abs(path.gain)))
