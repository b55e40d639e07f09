"""Single steps of the receiver on one window at the waveform's rate, for evaluation and plots."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cu_receiver.channel import Channel, Emitter, Role
from cu_receiver.detection.detectors import decide
from cu_receiver.estimation.acquisition import Acquisition
from cu_receiver.estimation.allowance import Allowance
from cu_receiver.estimation.blind.cccm import SlidingCccm
from cu_receiver.estimation.cccm_estimator import estimate_paths, tracks_of
from cu_receiver.estimation.equalising import equalised
from cu_receiver.estimation.interference import as_received, excised, searched
from cu_receiver.estimation.tracking.fit import Fit, detect
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.tracking.state import ChannelState, Track
from cu_receiver.estimation.window import Window
from cu_receiver.jit.lanes import LANES
from cu_receiver.model.correlation import correlate
from cu_receiver.receiver.describing import describe_channel, describe_paths
from cu_receiver.receiver.roles import Hint, Roles
from cu_receiver.settings import Settings
from cu_receiver.support import fourier
from cu_receiver.support.arrays import Array, Floats, Samples
from cu_receiver.waveform import PULSES, Waveform


@dataclass(frozen=True, eq=False)
class Inspection:
    channel: Channel
    doppler_hz: Array
    delay_samples: Array
    maps: dict[int, Array]
    """By emitter id: its received power, shaped (delays, Dopplers)."""
    before: Array
    """The UAV's symbols as an ordinary OFDM receiver equalises them, (blocks, used subcarriers)."""
    after: Array
    """The same with the jammers cancelled."""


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
    """What the `cccm` estimator gives with all the samples as its window, at the middle one.

    The noise power is left at zero, since only decisions can measure it.
    """
    waveform, period = settings.waveform, settings.waveform.block_samples
    blocks = len(samples) // period
    cccm = SlidingCccm(waveform, max(1, blocks))
    cccm.push(np.asarray(samples[: blocks * period], np.complex64))
    emitters = estimate_paths(cccm, _anchor(settings), settings.pulse)
    tracks = tracks_of(emitters, 0, Window.missing(waveform, blocks // 2, LANES))
    return _describe(ChannelState(tracks), len(samples) // 2, settings)


def detect_with_channel(samples: Samples, channel: Channel, settings: Settings) -> Floats:
    """The UAV's soft values, a row a block, from a detector that is handed the channel.

    If the channel has no noise power, that is measured.
    """
    waveform, window = settings.waveform, _window(samples, settings.waveform)
    ordered = sorted(channel.emitters, key=lambda emitter: emitter.role is not Role.UAV)
    tracks = tuple(_track(emitter, channel.sample, window, settings) for emitter in ordered)
    state = ChannelState(tracks, noise_power=channel.noise_power).predicted(window)
    fit = detect(window, state, switching=False)
    noise_power = fit.noise.floor if channel.noise_power else fit.left.floor
    decisions, _ = decide(
        settings.detector, window.ofdm, fit.response, fit.decisions, fit.noise, noise_power, 0
    )
    first = window.index_of(math.ceil((-0.5 - state.tracks[0].paths.mean_lag) / window.period))
    soft = decisions.soft_bits(0)[waveform.used, :, first : first + len(samples) // window.period]
    return soft.reshape(-1, soft.shape[2]).T.copy()


def inspect_window(samples: Samples, settings: Settings) -> Inspection:
    fit = _refine(samples, settings)
    channel = _describe(replace(fit.state, tracks=fit.heard), len(samples) // 2, settings)
    window, slots = fit.window, fit.heard_slots
    carrier = fit.heard[0].channel.taps.carrier if slots else 0.0
    maps = {number: _delay_doppler(fit, slot, carrier) for number, slot in enumerate(slots)}
    cycles = np.fft.fftshift(np.fft.fftfreq(2 * window.knots.size))
    omega = carrier + math.tau * cycles / window.knots.spacing_samples
    before = after = np.zeros((0, len(settings.waveform.used)), complex)
    for uav in (slots[emitter.id] for emitter in channel.emitters if emitter.role is Role.UAV):
        grids = (as_received(window).samples, fit.residual_with([uav]))
        before, after = (equalised(fit, uav, grid, slice(None)) for grid in grids)
    doppler_hz = omega * settings.waveform.rate_hz / math.tau
    return Inspection(channel, doppler_hz, np.arange(window.period), maps, before, after)


def _window(samples: Samples, waveform: Waveform) -> Window:
    """With a column to spare on each side, for the blocks that start near an end."""
    period = waveform.block_samples
    padded = np.pad(samples.astype(np.complex64), (period, period + -len(samples) % period))
    return Window.of(waveform, -1, padded)


def _anchor(settings: Settings) -> float:
    return math.tau * (settings.los_doppler_hz or 0.0) / settings.waveform.rate_hz


def _refine(samples: Samples, settings: Settings) -> Fit:
    fit = detect(excised(_window(samples, settings.waveform), ChannelState()), ChannelState())
    acquisition = Acquisition(Allowance(), _anchor(settings))
    return searched(acquisition, fit, restarts=True)[0] if fit.window.trusted.any() else fit


def _describe(state: ChannelState, sample: int, settings: Settings) -> Channel:
    """Each emitter's id is its slot."""
    state = replace(state, tracks=tuple(replace(t, id=n) for n, t in enumerate(state.tracks)))
    paths = describe_paths(state.tracks, sample, state.noise_power, settings)
    hint = None if settings.los_doppler_hz is None else Hint(settings.los_doppler_hz, 0)
    roles = Roles(settings.waveform.rate_hz).assign(paths, sample, hint, None)
    return describe_channel(state, sample, paths, roles, 0.0, settings)


def _track(emitter: Emitter, sample: int, window: Window, settings: Settings) -> Track:
    pulse, period = PULSES[settings.pulse or "triangle"], window.period
    rate_hz = settings.waveform.rate_hz
    delays = np.array([path.delay_samples for path in emitter.paths])
    delays = delays[0] + (delays - delays[0] + period / 2) % period - period / 2
    lags = np.arange(
        int(delays.min()) - pulse.reach_samples, int(delays.max()) + pulse.reach_samples + 1
    )
    omega = np.array([path.doppler_hz for path in emitter.paths]) * math.tau / rate_hz
    chirp = np.array([path.drift_hz_per_s for path in emitter.paths]) * math.tau / rate_hz**2
    taps = np.array([[path.gain] for path in emitter.paths]) * pulse.shape(lags - delays[:, None])
    paths = replace(Paths.steady(sample, window.half_samples, omega, lags, taps), chirp=chirp)
    return Track(Multipath.of(paths, window, 0.0), emitter.modulation)


def _delay_doppler(fit: Fit, slot: int, carrier: float) -> Array:
    """An emitter's power with the others cancelled, by delay modulo the block and by Doppler."""
    window, period = fit.window, fit.window.period
    lags = round(fit.state.tracks[slot].paths.mean_lag) - period // 2 + np.arange(period)
    gains = correlate(fit.sent(slot), carrier, lags, fit.residual_with([slot]), window.knots)
    taper = window.knots.means(window.taper)
    spectrum = fourier.transform(gains * (taper / taper.sum()), 2 * len(taper))
    return np.roll(np.fft.fftshift(np.abs(spectrum) ** 2, axes=1), lags[0], axis=0)
