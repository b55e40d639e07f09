"""One draw of a scene: everything that the receiver has to find out for itself."""

import bisect
import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cu_receiver.channel import Channel, Emitter, Path, Role
from cu_receiver.settings import Settings
from cu_receiver.simulation.scene import Jammer, Ray, Scene
from cu_receiver.simulation.sender import (
    Sender,
    doppler_spread_hz,
    phase_cycles,
    power,
    scattered_share,
    visibility,
)
from cu_receiver.support.arrays import Bytes
from cu_receiver.support.decibels import amplitude


@dataclass(frozen=True, kw_only=True, eq=False)
class Truth:
    scene: Scene
    seed: int
    uav: Sender
    jammer: Sender | None
    extra_jammers: tuple[Sender, ...] = ()
    agc_steps_s: tuple[float, ...] = ()
    """When the AGC moves the gain: by the scene's step, then back, and so on."""
    hint_hz: float
    """The line-of-sight Doppler as the receiver is told it, with the scene's error."""

    @property
    def senders(self) -> dict[Role, Sender]:
        """The UAV and the first jammer."""
        return {Role.UAV: self.uav} | ({Role.JAMMER: self.jammer} if self.jammer else {})

    @property
    def emitters(self) -> list[tuple[Role, Sender]]:
        """The UAV and every jammer. An emitter's `id` in `channel` is its place here."""
        return [*self.senders.items(), *((Role.JAMMER, extra) for extra in self.extra_jammers)]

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
        ticks = self.uav.tick_at(self.scene.seconds)
        sent = ticks - self.uav.paused_ticks(ticks)
        return max(0, int(sent / self.scene.waveform.block_samples))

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

    def gain(self, seconds: float) -> float:
        """The radio's gain in amplitude at that time, after its step and its AGC."""
        scene = self.scene
        gain_db = scene.gain_step_db * (seconds >= scene.gain_step_s)
        return amplitude(
            gain_db + scene.agc_step_db * (bisect.bisect(self.agc_steps_s, seconds) % 2)
        )

    def channel(self, sample: int) -> Channel:
        """What a perfect receiver would report at `sample`, counted at the waveform's rate.

        Lost samples count too. The gains leave out phase noise.
        """
        gain = self.gain(sample / self.scene.waveform.rate_hz)
        emitters, tones_hz = [], []
        for index, (role, sender) in enumerate(self.emitters):
            rays = _rays_at(sender, sender.rays, sample, gain)
            scatter = _rays_at(sender, sender.scatter, sample, gain)
            if sender.signal == Jammer.TONE:
                tones_hz += [ray.doppler_hz for ray in rays]
            elif sender.signal == Jammer.OFDM and (rays or scatter):
                emitters.append(
                    Emitter(
                        id=index,
                        role=role,
                        paths=tuple(map(_as_path, rays)),
                        power=power(rays + scatter),
                        clock_ppm=sender.clock_ppm,
                        modulation=sender.modulation,
                        doppler_spread_hz=doppler_spread_hz(rays + scatter),
                        scattered_share=scattered_share(rays, scatter),
                        distortion_db=sender.distortion_db,
                    )
                )
        return Channel(
            sample=sample,
            emitters=tuple(emitters),
            noise_power=self.noise_power * gain**2,
            tones_hz=tuple(tones_hz),
        )


def _rays_at(sender: Sender, rays: tuple[Ray, ...], sample: int, gain: float) -> list[Ray]:
    """Those that arrive at `sample`, as they are then, the strongest first."""
    seconds = sample / sender.waveform.rate_hz
    now, tick = np.array([seconds]), sender.tick_at(seconds)
    if sender.is_paused(tick) or not sender.is_on(now)[0]:
        return []
    lead_samples = sample * (sender.clock - 1) - sender.paused_ticks(tick)
    arriving = [
        Ray(
            doppler_hz=ray.doppler_hz + ray.drift_hz_per_s * seconds,
            delay_samples=(ray.delay_samples - lead_samples) % sender.waveform.block_samples,
            gain=ray.gain * cmath.rect(gain * share, math.tau * phase_cycles(ray, seconds)),
            drift_hz_per_s=ray.drift_hz_per_s,
        )
        for ray in rays
        if (share := float(visibility(ray, now)[0]))
    ]
    return sorted(arriving, key=lambda ray: -abs(ray.gain))


def _as_path(ray: Ray) -> Path:
    return Path(
        doppler_hz=ray.doppler_hz,
        delay_samples=ray.delay_samples,
        gain=ray.gain,
        drift_hz_per_s=ray.drift_hz_per_s,
    )
