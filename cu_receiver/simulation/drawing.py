"""How a seed settles a scene's chances."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.simulation.antennas import with_bearings
from cu_receiver.simulation.jamming import Jamming, gaussian
from cu_receiver.simulation.resampling import unit_phasor
from cu_receiver.simulation.scatter import draw_scatter
from cu_receiver.simulation.scene import DELAY_SPREAD_PREFIXES, Jammer, Ray, Scene, Spans, Underrun
from cu_receiver.simulation.sender import Sender
from cu_receiver.simulation.transmitter import Transmitter
from cu_receiver.simulation.truth import Truth
from cu_receiver.support.arrays import Array, Bytes
from cu_receiver.support.decibels import amplitude
from cu_receiver.waveform import Modulation

_DELAY_SLOPE_PREFIXES = 0.5  # the paper's slope is 2 samples at a prefix of 4
_ECHO_LOSS_DB = (3.0, 10.0)
_BURST_S = (0.1, 0.4)
_VISIBLE_S = (0.4, 1.2)
_AGC_HOLD_SHARES = (0.5, 1.5)  # of the scene's mean hold
_TONE_REACH = 0.4  # of the waveform's rate, either side of the centre
_OFF_CENTRE_KINDS = (Jammer.TONE, Jammer.FSK, Jammer.NARROWBAND)
_REPEATER_DELAY_S = (1e-4, 1e-3)


@dataclass(frozen=True, kw_only=True)
class _Plan:
    """What a scene says of one emitter, under names that the UAV and the jammers share."""

    signal: Jammer = Jammer.OFDM
    modulation: Modulation
    level: float
    carrier_hz: float = 0.0
    start_samples: float
    paths: int | tuple[Ray, ...]
    speed_m_s: float
    rice_db: float | None
    clock_ppm: float
    crystal_ppm: float
    image_db: float | None
    leak_db: float | None
    phase_noise_deg: float
    backoff_db: float | None
    on: Spans | None
    bits: Array | None


def draw(
    scene: Scene, seed: int, *, uav_bits: Array | None = None, jammer_bits: Array | None = None
) -> Truth:
    """Settle a scene's chances. Given bits are sent from block 0 on, and random ones after them.

    Each part has a generator of its own, so changing one field leaves the rest of the draw alone.
    """
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    root = np.random.default_rng(seed)
    shared, uav_rng, jammer_rng, extra_rng, agc_rng, signal_rng, bearing_rng = root.spawn(7)
    start, own_start = shared.uniform(0, scene.waveform.block_samples, 2).tolist()
    hint_error, tone = shared.uniform(-1, 1, 2).tolist()
    start = start if scene.cold_start else 0.0
    uav = _draw_sender(uav_rng, scene, _uav_plan(scene, start, uav_bits))
    uav = replace(uav, pauses=_pauses(uav, scene.uav_underruns))

    carrier_hz = scene.jammer_carrier_hz
    if carrier_hz is None:
        reach_hz = _TONE_REACH * scene.waveform.rate_hz * (scene.jammer in _OFF_CENTRE_KINDS)
        carrier_hz = tone * reach_hz
    plan = _jammer_plan(
        shared, scene, own_start if scene.jammer_own_timing else start, carrier_hz, jammer_bits
    )
    jammers = []
    if scene.jammer != Jammer.NONE:
        if scene.jammer == Jammer.REPEATER:
            delay_s = scene.jammer_delay_s
            delay_s = signal_rng.uniform(*_REPEATER_DELAY_S) if delay_s is None else delay_s
            blocks, rest = divmod(delay_s * scene.waveform.rate_hz, scene.waveform.block_samples)
            first = _draw_sender(jammer_rng, scene, replace(plan, start_samples=start + rest))
            first = _as_repeater(first, uav, int(blocks))
        else:
            first = _draw_sender(jammer_rng, scene, plan)
            first = replace(first, jamming=Jamming.drawn(signal_rng, scene))
        drawn = [first, *_draw_extras(extra_rng, scene, start)]
        jammers = [_cleared(jammer, uav, scene.jammer_clearance_hz) for jammer in drawn]
    if scene.antennas > 1:
        uav, *jammers = with_bearings(bearing_rng, scene, [uav, *jammers])
    return Truth(
        scene=scene,
        seed=seed,
        uav=uav,
        jammer=jammers[0] if jammers else None,
        extra_jammers=tuple(jammers[1:]),
        hint_hz=uav.rays[0].doppler_hz + scene.hint_error_hz * hint_error,
        agc_steps_s=_agc_steps_s(agc_rng, scene),
    )


def _uav_plan(scene: Scene, start: float, bits: Array | None) -> _Plan:
    return _Plan(
        modulation=scene.waveform.modulation,
        level=scene.level,
        start_samples=start,
        paths=scene.uav_paths,
        speed_m_s=scene.uav_speed_m_s,
        rice_db=scene.uav_rice_db,
        clock_ppm=scene.uav_clock_ppm,
        crystal_ppm=scene.uav_crystal_ppm,
        image_db=scene.uav_image_db,
        leak_db=scene.uav_leak_db,
        phase_noise_deg=scene.uav_phase_noise_deg,
        backoff_db=scene.uav_backoff_db,
        on=scene.uav_on,
        bits=bits,
    )


def _jammer_plan(
    rng: np.random.Generator, scene: Scene, start: float, carrier_hz: float, bits: Array | None
) -> _Plan:
    return _Plan(
        signal=scene.jammer,
        modulation=scene.jammer_modulation,
        level=scene.level * amplitude(-scene.sjr_db),
        carrier_hz=carrier_hz,
        start_samples=start,
        paths=scene.jammer_paths,
        speed_m_s=scene.jammer_speed_m_s,
        rice_db=scene.jammer_rice_db,
        clock_ppm=scene.jammer_clock_ppm,
        crystal_ppm=scene.jammer_crystal_ppm,
        image_db=scene.jammer_image_db,
        leak_db=scene.jammer_leak_db,
        phase_noise_deg=scene.jammer_phase_noise_deg,
        backoff_db=scene.jammer_backoff_db,
        on=_jammer_on(rng, scene),
        bits=bits,
    )


def _draw_extras(rng: np.random.Generator, scene: Scene, uav_start: float) -> list[Sender]:
    paths, senders = scene.jammer_paths, []
    for extra in scene.extra_jammers:
        timing_rng, sender_rng = rng.spawn(2)
        drawn_lag = timing_rng.uniform(0, scene.waveform.block_samples)
        lag = drawn_lag if extra.lag_samples is None else extra.lag_samples
        own = replace(
            scene,
            jammer=Jammer.OFDM,
            sjr_db=extra.sjr_db,
            jammer_modulation=extra.modulation,
            jammer_paths=paths if isinstance(paths, int) else len(paths),
        )
        plan = _jammer_plan(timing_rng, own, uav_start + lag, extra.carrier_hz, None)
        senders.append(_draw_sender(sender_rng, own, plan))
    return senders


def _draw_sender(rng: np.random.Generator, scene: Scene, plan: _Plan) -> Sender:
    seed = int(rng.integers(2**63))
    crystal_ppm = plan.crystal_ppm * rng.uniform(-1, 1)
    image, leak = map(unit_phasor, rng.uniform(size=2).tolist())
    transmitter = Transmitter(
        image=0j if plan.image_db is None else amplitude(plan.image_db) * image,
        leak=0j if plan.leak_db is None else amplitude(plan.leak_db) * leak,
        phase_noise_deg=plan.phase_noise_deg,
        backoff_db=plan.backoff_db,
        seed=int(rng.integers(2**63)),
    )
    rays, scatter = _rays(rng, scene, plan.paths, plan.speed_m_s), tuple[Ray, ...]()
    if plan.rice_db is not None:
        greatest_hz = plan.speed_m_s * scene.doppler_hz_per_m_s
        scatter = draw_scatter(rng, rays, plan.rice_db, greatest_hz, scene.waveform.prefix)
    carrier_hz = scene.carrier_error_hz + plan.carrier_hz + crystal_ppm * 1e-6 * scene.carrier_hz
    waveform = replace(scene.waveform, modulation=plan.modulation)
    return Sender(
        waveform=waveform,
        pulse=scene.pulse,
        signal=plan.signal,
        transmitter=transmitter,
        rays=_place(rays, plan.level, carrier_hz, plan.start_samples),
        scatter=_place(scatter, plan.level, carrier_hz, plan.start_samples),
        clock_ppm=plan.clock_ppm + crystal_ppm,
        on=plan.on,
        pauses=(),
        seed=seed,
        given_bits=_as_blocks(plan.bits, waveform.bits_per_block),
    )


def _as_repeater(jammer: Sender, uav: Sender, delay_blocks: int) -> Sender:
    """It holds the signal for a fixed time, so the UAV's clock comes through."""
    return replace(
        jammer,
        waveform=uav.waveform,
        clock_ppm=uav.clock_ppm,
        repeats=uav,
        delay_blocks=delay_blocks,
    )


def _cleared(jammer: Sender, uav: Sender, clearance_hz: float) -> Sender:
    """The jammer, retuned if its line of sight is too near the UAV's."""
    apart_hz = jammer.rays[0].doppler_hz - uav.rays[0].doppler_hz
    if abs(apart_hz) >= clearance_hz:
        return jammer
    shift_hz = math.copysign(clearance_hz, apart_hz)
    rays, scatter = (_place(each, 1.0, shift_hz, 0.0) for each in (jammer.rays, jammer.scatter))
    return replace(jammer, rays=rays, scatter=scatter)


def _pauses(sender: Sender, underruns: tuple[Underrun, ...]) -> tuple[tuple[int, int], ...]:
    pauses: list[tuple[int, int]] = []
    for underrun in underruns:
        start = round(sender.tick_at(underrun.start_s))
        if pauses:  # Rounding may make two that touch overlap.
            start = max(start, pauses[-1][1])
        pauses.append((start, start + round(underrun.seconds * sender.waveform.rate_hz)))
    return tuple(pauses)


def _agc_steps_s(rng: np.random.Generator, scene: Scene) -> tuple[float, ...]:
    if not scene.agc_step_db:
        return ()
    shortest_s, longest_s = (share * scene.agc_hold_s for share in _AGC_HOLD_SHARES)
    spans = _by_turns(rng, (shortest_s, longest_s), scene.seconds)
    return tuple(edge for span in spans for edge in span if edge < scene.seconds)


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
        doppler_hz=speed_m_s * scene.doppler_hz_per_m_s * math.cos(rng.uniform(0, math.tau)),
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


def _as_blocks(bits: Array | None, width: int) -> Bytes | None:
    if bits is None:
        return None
    if bits.size % width:
        raise InputError(f"the given bits must fill whole blocks of {width}")
    return bits.astype(np.uint8, copy=False).reshape(-1, width)
