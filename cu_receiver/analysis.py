"""Single steps of the receiver on one window at the waveform's rate, for evaluation and plots."""

import math
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np

from cu_receiver.arrays import Array, Floats, Samples
from cu_receiver.channel import Channel, Emitter, Role
from cu_receiver.detection.cancellation import explain
from cu_receiver.detection.detectors import detect
from cu_receiver.detection.grid import as_complex, copy_of
from cu_receiver.detection.response import EMITTERS
from cu_receiver.estimation.acquisition import Acquisition
from cu_receiver.estimation.association import emitters
from cu_receiver.estimation.cyclic import Mirror
from cu_receiver.estimation.fit import Air, Fit
from cu_receiver.estimation.paths import delay_doppler
from cu_receiver.estimation.track import Track, omega_of, steady_track
from cu_receiver.estimation.window import Window
from cu_receiver.receiver.describing import describe_channel, describe_paths
from cu_receiver.receiver.roles import Hint, Roles
from cu_receiver.settings import Settings
from cu_receiver.waveform import PULSES, Waveform


@dataclass(frozen=True, eq=False)
class Inspection:
    channel: Channel
    doppler_hz: Array
    delay_samples: Array
    maps: dict[int, Array]
    """By emitter id: its received power, shaped (delays, Dopplers)."""
    before: Array
    """The UAV's symbols as an ordinary OFDM receiver equalises them, (blocks, bits_per_block)."""
    after: Array
    """The same with the jammer and the interference between subcarriers cancelled."""


def cyclic_spectrum(samples: Samples, waveform: Waveform) -> tuple[Array, Array]:
    """The cycle frequencies in cycles a block, and the paper's J(alpha), eq. (39), at each."""
    period = waveform.block_samples
    blocks = np.nan_to_num(samples[: len(samples) // period * period]).reshape(-1, period).T
    blocks = blocks.astype(complex)
    total = np.zeros(blocks.shape[1])
    for lag, weight in ((0, 1), (1, 2)):  # lags 1 and -1 are transposes, of equal norm
        for row in blocks:
            cccm = np.fft.fft(row * np.roll(blocks, lag, axis=1)) / len(total)
            total += weight * (np.abs(cccm) ** 2).sum(axis=0)
    return np.fft.fftshift(np.fft.fftfreq(len(total))), np.fft.fftshift(total)


def cyclic_channel(samples: Samples, settings: Settings) -> Channel:
    """What the cyclic statistics alone give, at the middle sample."""
    window = _window(samples, settings.waveform)
    tracks: tuple[Track, ...] = ()
    if window.trusted.any():
        mirror, pulse = Mirror(window, window.samples), PULSES[settings.pulse or "triangle"]
        tracks = tuple(islice(emitters(mirror, mirror.lines(), _anchor(settings), pulse), EMITTERS))
    noise_power = max(
        0.0, float(window.power.sum()) / window.columns - sum(t.power for t in tracks)
    )
    air = replace(Air.unknown(window), tracks=tracks, noise_power=noise_power)
    return _describe(air, len(samples) // 2, settings)


def refined_channel(samples: Samples, settings: Settings) -> Channel:
    """The same after refinement by decisions."""
    return _describe(_refine(samples, settings).air, len(samples) // 2, settings)


def detect_with_channel(samples: Samples, channel: Channel, settings: Settings) -> Floats:
    """The UAV's soft values, a row a block, from a detector that is handed the channel."""
    waveform, window = settings.waveform, _window(samples, settings.waveform)
    ordered = sorted(channel.emitters, key=lambda emitter: emitter.role is not Role.UAV)
    tracks = tuple(_track(emitter, channel.sample, window, settings) for emitter in ordered)
    fit = Fit(window, replace(Air.unknown(window), tracks=tracks, noise_power=channel.noise_power))
    fit.detect()
    fit.decisions.present[: len(tracks)] = 1  # it is told that too
    decisions, _ = detect(
        settings.detector, window.ofdm, fit.response, fit.samples, fit.decisions, fit.noise_power, 0
    )
    first = window.index_of(math.ceil((-0.5 - fit.tracks[0].timing_samples) / window.period))
    return decisions.soft[0, waveform.used, first : first + len(samples) // window.period].T.copy()


def inspect_window(samples: Samples, settings: Settings) -> Inspection:
    fit = _refine(samples, settings)
    channel = _describe(fit.air, len(samples) // 2, settings)
    window, rate_hz = fit.window, settings.waveform.rate_hz
    delays = np.arange(window.period)
    centre = fit.tracks[0].main_omega if fit.tracks else 0.0
    maps, omegas = {}, np.zeros(0)
    for slot in range(len(fit.tracks)):
        alone = _signal(fit, slot) + fit.decisions.residual
        magnitude, lags, omegas = delay_doppler(
            fit, slot, copy_of(alone), centre, window.period // 2
        )
        scaled = (magnitude / (window.taper.sum() * window.period)) ** 2
        maps[slot] = np.roll(scaled[: window.period], lags[0], axis=0)
    uav = next((e.id for e in channel.emitters if e.role is Role.UAV), None)
    before = after = np.zeros((0, settings.waveform.bits_per_block), complex)
    if uav is not None:
        before, after = _constellations(fit, uav)
    return Inspection(channel, omegas * rate_hz / math.tau, delays, maps, before, after)


def _window(samples: Samples, waveform: Waveform) -> Window:
    """With a column to spare on each side, for the blocks that start near an end."""
    period = waveform.block_samples
    padded = np.pad(samples.astype(np.complex64), (period, period + -len(samples) % period))
    return Window.of(waveform, -1, padded)


def _anchor(settings: Settings) -> float:
    return omega_of(settings.los_doppler_hz or 0.0, settings.waveform.rate_hz)


def _refine(samples: Samples, settings: Settings) -> Fit:
    window = _window(samples, settings.waveform)
    fit = Fit(window, Air.unknown(window))
    fit.settle(1)
    acquisition = Acquisition()
    acquisition.anchor_omega = _anchor(settings)
    return acquisition.improve(fit, eager=True)[0] if window.trusted.any() else fit


def _describe(air: Air, sample: int, settings: Settings) -> Channel:
    """Each emitter's id is its slot."""
    air = replace(air, tracks=tuple(replace(t, id=n) for n, t in zip(count(), air.tracks)))
    paths = describe_paths(air.tracks, sample, settings)
    hint = None if settings.los_doppler_hz is None else Hint(settings.los_doppler_hz, 0)
    roles = Roles(settings.waveform.rate_hz).assign(paths, sample, hint, None)
    return describe_channel(air, sample, paths, roles, 0.0, settings)


def _track(emitter: Emitter, sample: int, window: Window, settings: Settings) -> Track:
    pulse, period, rate_hz = (
        PULSES[settings.pulse or "triangle"],
        window.period,
        settings.waveform.rate_hz,
    )
    delays = np.array([path.delay_samples for path in emitter.paths])
    delays = delays[0] + (delays - delays[0] + period / 2) % period - period / 2
    lags = np.arange(int(delays.min()) - pulse.reach_samples, delays.max() + pulse.reach_samples)
    omega = np.array([omega_of(path.doppler_hz, rate_hz) for path in emitter.paths])
    chirp = np.array([omega_of(path.drift_hz_per_s, rate_hz) / rate_hz for path in emitter.paths])
    taps = np.array([[path.gain] for path in emitter.paths]) * pulse.shape(lags - delays[:, None])
    track = steady_track(window, omega, int(lags[0]), taps)
    return replace(track, centre_sample=sample, chirp=chirp).carried_to(window)


def _signal(fit: Fit, slot: int, carriers: Array | slice = slice(None)) -> Floats:
    """The grid that one emitter's decided symbols on these subcarriers leave at the antenna."""
    decisions = fit.decisions.copy()
    decisions.symbols[...] = 0
    decisions.symbols[slot, carriers] = -fit.decisions.symbols[slot, carriers]
    explain(fit.window.ofdm, fit.response, np.zeros_like(fit.samples), decisions)
    return decisions.residual


def _constellations(fit: Fit, slot: int) -> tuple[Array, Array]:
    window, track = fit.window, fit.tracks[slot]
    waveform, period = window.waveform, window.period
    columns = np.flatnonzero(window.trusted & (fit.decisions.present[slot] > 0))
    start = round(track.timing_samples + waveform.prefix / 2)
    index = columns[:, None] * period + start + np.arange(waveform.subcarriers)
    turn = np.exp(-1j * track.main_omega * index)

    def bins(grid: Floats) -> Array:
        return np.fft.fft(as_complex(grid).T.ravel()[index] * turn)[:, waveform.used]

    # With every eighth subcarrier sent alone, each bin holds little but its own symbol.
    own = np.zeros((len(columns), waveform.bits_per_block), complex)
    for comb in range(8):
        chosen = waveform.used % 8 == comb
        own[:, chosen] = bins(_signal(fit, slot, waveform.used[chosen]))[:, chosen]
    symbols = fit.decisions.symbols[slot, waveform.used][:, columns].T
    inverse = symbols / np.where(own == 0, 1, own)
    return bins(window.samples) * inverse, (own + bins(fit.decisions.residual)) * inverse
