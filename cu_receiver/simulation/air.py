"""The paper's eq. (2) without its noise: what reaches the antenna, sampled at the source's rate."""

import math

import numpy as np

from cu_receiver.simulation.resampling import (
    OVERSAMPLING,
    add_ray,
    as_rails,
    pulse_table,
    unit_phasor,
)
from cu_receiver.simulation.scatter import sum_scatter
from cu_receiver.simulation.scene import Ray, Scene
from cu_receiver.simulation.sender import Sender, phase_cycles, visibility
from cu_receiver.support.arrays import Samples
from cu_receiver.waveform import PULSES

_ANTI_ALIAS_REACH_TICKS = 8  # as long as the sinc pulse, and so as steep
_REGROWTH_REACH = 1.5  # of the waveform's rate: where third-order products end


def add_sender(received: Samples, first_sample: int, sender: Sender, scene: Scene) -> None:
    """Add all that one emitter sends to `received`, which starts at the source's `first_sample`."""
    # A linear interpolation would ripple the envelope of a jammer that leaves the band.
    pulse = "sinc" if sender.jamming else scene.pulse
    reach, period = PULSES[pulse].reach_samples, scene.waveform.block_samples
    step = sender.clock * scene.waveform.rate_hz / scene.rate_hz
    seconds = np.arange(first_sample, first_sample + len(received)) / scene.rate_hz
    starts = [first_sample * step - ray.delay_samples for ray in sender.rays]
    first_tick = math.floor((min(starts) - reach) / period) * period
    end_tick = math.floor(max(starts) + len(received) * step) + reach + 1
    if sender.scatter:
        first_tick -= scene.waveform.prefix
    if sender.scatter or sender.amplifier or sender.jamming:
        factor, rails = OVERSAMPLING, as_rails(_radiated(sender, scene, first_tick, end_tick))
    else:
        factor, rails = 1, as_rails(sender.mixer_output(first_tick, end_tick))

    routes = [(ray, rails) for ray in sender.rays]
    if sender.scatter:
        carrier, tick_rate_hz = _scatter_carrier(sender), sender.clock * scene.waveform.rate_hz
        first_s = (first_tick + carrier.delay_samples) / tick_rate_hz
        scattered = sum_scatter(rails, sender.scatter, carrier, first_s, factor * tick_rate_hz)
        routes.append((carrier, scattered))
    for ray, signal in routes:
        frequency_hz = scene.offset_hz + ray.doppler_hz + ray.drift_hz_per_s * seconds[0]
        chirp = ray.drift_hz_per_s / scene.rate_hz**2
        add_ray(
            received,
            signal,
            pulse_table(pulse),
            (first_sample * step - ray.delay_samples - first_tick) * factor - (reach - 1),
            step * factor,
            visibility(ray, seconds),
            ray.gain * unit_phasor(phase_cycles(ray, seconds[0]) + scene.offset_hz * seconds[0]),
            unit_phasor(frequency_hz / scene.rate_hz + chirp / 2),
            unit_phasor(chirp),
        )


def _scatter_carrier(sender: Sender) -> Ray:
    """One ray with what the scattered ones share, so that their sum is resampled only once."""
    return Ray(
        gain=1 + 0j,
        doppler_hz=sender.scatter[0].doppler_hz,
        delay_samples=min(ray.delay_samples for ray in sender.rays),
        drift_hz_per_s=sender.scatter[0].drift_hz_per_s,
    )


def _radiated(sender: Sender, scene: Scene, first_tick: int, end_tick: int) -> Samples:
    """The amplifier's output, oversampled, less what the radio's filter stops.

    A signal that is made in blocks is not filtered, because its pulse includes that filter.
    """
    margin = _ANTI_ALIAS_REACH_TICKS
    drive = sender.amplifier_input(first_tick - margin, end_tick + margin)
    edge = margin * OVERSAMPLING
    centre_hz = scene.offset_hz + sender.rays[0].doppler_hz
    low, high = (
        (side * scene.rate_hz - centre_hz) / scene.waveform.rate_hz for side in (-0.5, 0.5)
    )
    if sender.jamming:
        output = drive + sender.amplifier.distortion(drive) if sender.amplifier else drive
        return _band_pass(output, low, high)
    if not sender.amplifier:
        return drive[edge:-edge]
    distortion = sender.amplifier.distortion(drive)
    if low <= -_REGROWTH_REACH and high >= _REGROWTH_REACH:
        return (drive + distortion)[edge:-edge]
    return drive[edge:-edge] + _band_pass(distortion, low, high)


def _band_pass(fine: Samples, low: float, high: float) -> Samples:
    """Keep from `low` to `high` times the waveform's rate. The filter's reach goes at each end."""
    from scipy.signal import oaconvolve

    low, high = np.clip(np.array([low, high]) / OVERSAMPLING, -0.5, 0.5)
    edge = _ANTI_ALIAS_REACH_TICKS * OVERSAMPLING
    lags = np.arange(-edge, edge + 1)
    low_pass = (high - low) * np.sinc((high - low) * lags) * np.hanning(len(lags))
    taps = low_pass * np.exp(1j * math.pi * (low + high) * lags)
    return np.asarray(oaconvolve(fine, taps.astype(np.complex64), "valid"))
