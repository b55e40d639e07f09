"""What excision finds in one window, and what it must leave alone."""

import numpy as np
import pytest

from cu_receiver import Waveform
from cu_receiver.estimation.interference import excised, excision_of
from cu_receiver.estimation.tracking.state import ChannelState
from cu_receiver.estimation.window import Window
from cu_receiver.model.grid import MARGIN

COUNT, RATE_HZ = 40_960, 625e3
TIME = np.arange(COUNT)


def noise(seed):
    return np.random.default_rng(seed).standard_normal(2 * COUNT).view(complex) / 2**0.5


def band(seed, cycles):
    """Noise of unit power, in a band this wide."""
    return (
        np.fft.ifft(noise(seed) * (abs(np.fft.fftfreq(COUNT)) < cycles / 2))
        * (COUNT / cycles) ** 0.5
    )


def link(seed=0, **shape):
    waveform = Waveform(**shape)
    size = (COUNT // waveform.block_samples + 1, waveform.bits_per_block)
    return waveform.modulate(np.random.default_rng(seed).integers(0, 2, size))[:COUNT]


def carrier(cycles):
    return 10 * np.exp(2j * np.pi * np.cumsum(cycles + 0 * TIME))


def window_of(samples, **shape):
    samples = (samples + 0.03 * noise(99)).astype(np.complex64)
    return excised(Window.of(Waveform(**shape), 0, samples), ChannelState())


JAMMERS = {  # the samples, and their bandwidth, centre and duty
    "sweep": (carrier(0.6 * (TIME / 900 % 1) - 0.2), 0.6, 0.1, 1),
    "hopper": (carrier(np.arange(50)[TIME // 1000] * 0.618 % 1 * 0.8 - 0.4), 0.8, 0, 1),
    "fm": (carrier(0.07 * band(1, 0.006).real - 0.2), 0.23, -0.2, 1),
    "narrowband": (band(2, 0.06) * carrier(0.3), 0.06, 0.3, 1),
    "pulsed": (10 * noise(3) * (TIME % 1500 < 300), 1, 0, 0.2),
}


@pytest.mark.parametrize("kind", list(JAMMERS))
def test_a_jammer_is_named_measured_and_removed(kind):
    jamming, bandwidth, centre, duty = JAMMERS[kind]
    window = window_of(link() + jamming)
    (found,) = excision_of(window).describe(np.ones(window.width, np.float32))
    assert found.kind == kind
    assert found.power == pytest.approx(100, rel=0.1)
    assert found.bandwidth_hz / RATE_HZ == pytest.approx(bandwidth, rel=0.15)
    assert (found.centre_hz / RATE_HZ, found.duty) == pytest.approx((centre, duty), abs=0.03)
    error = window.samples - window_of(link()).samples
    assert np.square(error).sum(axis=0)[:, window.trusted].mean() < 0.2
    assert window.trusted.mean() > 0.6


@pytest.mark.parametrize("start", [0.1, 0.35, 0.6, 0.85])
@pytest.mark.parametrize("sweeps", [8, 13, 16, 21, 24, 34])
def test_a_sweep_that_leaves_the_band_is_found_whatever_its_period(sweeps, start):
    cycles = 2 * ((sweeps * TIME / COUNT + start) % 1) - 1
    excision = excision_of(window_of(link() + carrier(cycles) * (abs(cycles) < 0.5)))
    assert excision.carrier.power == pytest.approx(100, rel=0.1)


def test_weak_packets_are_distrusted_beside_loud_ones_while_the_uav_fades():
    level = (TIME % 2000 < 200) * np.where(TIME % 6000 < 2000, 30, 4)
    window = window_of(link() * (1 + 0.7 * np.sin(TIME / 1500)) + level * noise(1))
    hit = level.reshape(-1, window.period).any(axis=1)
    trusted = window.trusted[MARGIN:-MARGIN]
    assert not trusted[hit].any()
    assert trusted[~hit].mean() > 0.9


def test_the_subcarriers_under_a_notch_are_the_lost_ones():
    excision = excision_of(window_of(link() + band(2, 0.06) * carrier(5 / 16)))
    lost = excision.lost(np.arange(16, dtype=np.float32) * np.pi / 8, 0)[:, 0]
    assert lost[5] > 0.8
    assert np.delete(lost, [4, 5, 6]).max() < 0.05


INNOCENT = {
    "a link": (link(), {}),
    "noise": (noise(1), {}),
    "bursts of our waveform": (link() + 10 * link(1) * (TIME % 3000 < 600), {}),
    "bursts with an echo": (np.convolve(link(1) * (TIME % 3000 < 600), [10, 0, 6j])[:COUNT], {}),
    "steps of the gain": (link() * 4.0 ** (TIME // 9000 % 2), {}),
    "a deep selective fade": (np.convolve(link(), [1, 2, 1])[:COUNT], {}),
    "fast flat fading": (link() * band(4, 0.001), {}),
    "a tone": (link() + carrier(0.123), {}),
    "a weak tone": (link() + carrier(0.123) / 7, {}),
    "two tones": (link() + carrier(0.123) + 0.5 * carrier(-0.3), {}),
    "unused subcarriers": (link(unused=tuple(range(4, 12))), {"unused": tuple(range(4, 12))}),
    "many subcarriers": (link(subcarriers=256, prefix=64), {"subcarriers": 256, "prefix": 64}),
}


@pytest.mark.parametrize("name", list(INNOCENT))
def test_what_the_core_can_model_is_left_to_it(name):
    samples, shape = INNOCENT[name]
    assert excision_of(window_of(samples, **shape)) is None
