"""What is on the air beside the UAV: a description of each jammer, hop by hop."""

import math
from collections.abc import Collection
from dataclasses import replace

from cu_receiver.channel import Channel, Role
from cu_receiver.estimation.interference import excision_of
from cu_receiver.interference.antennas.result import Nulled
from cu_receiver.receiver.describing import foreign_tones
from cu_receiver.receiver.estimating import Hop
from cu_receiver.report import Interference, JammerKind
from cu_receiver.settings import Settings

# Noise is a jammer once it is this many times the floor, and more than the radio's own distortion,
# which grows with the signals, could account for.
_NOISE_RISE = 4.0
_DISTORTION = 0.005
_PULSE_HOLD_SAMPLES = 250_000  # three windows; sparse packets may miss one or two
_STEADY_DUTY = 0.8  # a jammer that is on for less is pulsed
_WIDE_SHARE = 0.5  # of the band; a jammer that fills less is narrowband

_CARRIERS = (JammerKind.SWEEP, JammerKind.HOPPER, JammerKind.FM)


class Jammers:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._rate_hz = settings, settings.waveform.rate_hz
        self._used_hz = self._rate_hz * len(settings.waveform.used) / settings.waveform.subcarriers
        floor_db = settings.noise_floor_db
        self._given_floor = None if floor_db is None else 10 ** (floor_db / 10)
        self._floor = self._signal_at_floor = 0.0
        self._carrier_kind: JammerKind | None = None
        self._last_seen_kind: JammerKind | None = None
        self._pulses: tuple[int, Interference] | None = None
        """The last that were seen, and until which sample they are taken to go on."""

    def emitters(
        self, hop: Hop, channel: Channel, repeater_ids: Collection[int]
    ) -> list[Interference]:
        """Those that send our waveform. Of emitters with no role, all but the weakest are named."""
        estimate = hop.estimate
        assert estimate.fit
        by_power = sorted(channel.emitters, key=lambda emitter: emitter.power)
        unknown = [emitter for emitter in by_power if emitter.role is Role.UNKNOWN]
        spared = [] if any(emitter.role is Role.UAV for emitter in by_power) else unknown[:1]
        slots = {track.id: slot for slot, track in enumerate(estimate.state.tracks)}
        heard_samples = estimate.fit.heard_samples.tolist()
        return [
            Interference(
                kind=JammerKind.REPEATER if emitter.id in repeater_ids else JammerKind.OFDM,
                power=emitter.power,
                bandwidth_hz=self._used_hz,
                centre_hz=emitter.paths[0].doppler_hz,
                duty=heard_samples[slots[emitter.id]] / estimate.window.trusted_samples,
                cancelled_db=_over_db(emitter.power, channel.noise_power),
            )
            for emitter in by_power
            if emitter.role is not Role.UAV and emitter not in spared
        ]

    def others(self, hop: Hop, channel: Channel) -> list[Interference]:
        """Those that send anything else. Call it once for each hop."""
        found = self._tones(hop, channel.noise_power) + self._excised(hop)
        signal = sum(each.power for each in found if each.kind is not JammerKind.PULSED)
        signal += sum(emitter.power for emitter in channel.emitters)
        noise = self._excess_noise(channel.noise_power, signal)
        if hop.combining.nulled:  # what the null leaves of it is no second jammer
            return [*found, self._nulled(hop.combining.nulled)]
        if noise:
            found.append(
                Interference(
                    kind=JammerKind.NOISE, power=noise, bandwidth_hz=self._rate_hz, centre_hz=0.0,
                    duty=1.0, cancelled_db=0.0,
                )
            )  # fmt: skip
        return found

    def _tones(self, hop: Hop, noise_power: float) -> list[Interference]:
        found, state = [], hop.estimate.state
        for tone in state.tones:
            paths = foreign_tones(replace(state, tones=(tone,)), hop.shift_hz, self._settings)
            hertz, power = [hertz for hertz, _ in paths], sum(power for _, power in paths)
            if power > noise_power:
                found.append(
                    Interference(
                        kind=JammerKind.TONE,
                        power=power,
                        bandwidth_hz=max(hertz) - min(hertz),
                        centre_hz=(max(hertz) + min(hertz)) / 2,
                        duty=1.0,
                        cancelled_db=_over_db(power, noise_power),
                    )
                )
        return found

    def _excised(self, hop: Hop) -> list[Interference]:
        estimate, excision = hop.estimate, excision_of(hop.estimate.window)
        seen = excision.describe(estimate.fit.left.by_column) if excision and estimate.fit else []
        found, carrier_kind = [], None
        for jammer in (replace(each, centre_hz=each.centre_hz + hop.shift_hz) for each in seen):
            if jammer.kind is JammerKind.PULSED:
                self._pulses = (estimate.end_sample + _PULSE_HOLD_SAMPLES, jammer)
            elif jammer.kind in _CARRIERS:
                carrier_kind = self._steady_kind(jammer.kind)
                found.append(replace(jammer, kind=carrier_kind))
            else:
                found.append(jammer)
        self._carrier_kind = carrier_kind
        if self._pulses and estimate.end_sample < self._pulses[0]:
            found.append(self._pulses[1])
        return found

    def _steady_kind(self, kind: JammerKind) -> JammerKind:
        """A carrier keeps its name until two hops in a row give it the same other one."""
        confirmed, self._last_seen_kind = kind is self._last_seen_kind, kind
        return kind if confirmed else self._carrier_kind or kind

    def _nulled(self, nulled: Nulled) -> Interference:
        kind = JammerKind.NOISE
        if nulled.duty < _STEADY_DUTY:
            kind = JammerKind.PULSED
        elif nulled.bandwidth_hz < _WIDE_SHARE * self._rate_hz:
            kind = JammerKind.NARROWBAND
        return Interference(
            kind=kind,
            power=nulled.power,
            bandwidth_hz=nulled.bandwidth_hz,
            centre_hz=nulled.centre_hz,
            duty=nulled.duty,
            cancelled_db=nulled.depth_db,
        )

    def _excess_noise(self, noise: float, signal: float) -> float:
        """One antenna cannot tell a noise jammer from a noisy radio, except by the floor's rise."""
        floor = self._given_floor
        if floor is None:  # a step of the radio's gain raises the signals too
            gain = signal / self._signal_at_floor if self._signal_at_floor else 1.0
            floor = self._floor * max(1.0, gain)
        if floor and noise > max(_NOISE_RISE * floor, _DISTORTION * signal):
            return noise - floor
        self._floor, self._signal_at_floor = noise, signal
        return 0.0


def _over_db(power: float, left_power: float) -> float:
    """What is left of a jammer cannot be told from the noise, so this is a lower bound."""
    return max(0.0, 10 * math.log10(power / left_power))
