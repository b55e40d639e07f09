"""The sliding CCCMs and Algorithms 2 and 3 on them, against the plain versions and the truth."""

import math
from dataclasses import replace

import numpy as np
import pytest

from cu_receiver import Waveform
from cu_receiver.estimation.blind.cccm import SlidingCccm
from cu_receiver.estimation.blind.cycle_frequencies import find_lines
from cu_receiver.estimation.blind.delay_gain import FittedPath, cross_slopes, delays_and_gains
from cu_receiver.estimation.blind.doppler import doppler_shifts
from cu_receiver.reference import cccm, delay_gain, doppler, signal_model
from cu_receiver.simulation import SCENES, Scene, simulate
from cu_receiver.waveform import PULSES

WAVEFORMS = [Waveform(), Waveform(subcarriers=8, prefix=3, unused=(0, 3)), Waveform(prefix=0)]


def random_blocks(waveform, count, seed=0):
    shape = (count, 2 * waveform.block_samples)
    return np.random.default_rng(seed).standard_normal(shape, np.float32).view(np.complex64)


def window_of(blocks, waveform, cuts=(), window_blocks=10**9):
    window = SlidingCccm(waveform, window_blocks)
    for hop in np.split(blocks, cuts):
        window.push(hop.ravel())
    return window


def band_of(lag_0, lag_1):
    p = np.arange(len(lag_0))
    return np.hstack([lag_1, lag_0])[p, len(p) + p - p[:, None]]


def plain_band(blocks, alpha):
    return band_of(cccm.cccm(blocks, alpha, 0), cccm.cccm(blocks, alpha, 1))


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("seed", range(4))
def test_the_bands_are_equation_38_however_the_input_is_split(waveform, seed):
    rng, blocks = np.random.default_rng(seed), random_blocks(waveform, 300, seed)
    cuts, alphas = np.unique(rng.integers(1, 300, 2 * seed)), rng.uniform(-1, 1, 3)
    plain = [plain_band(blocks, alpha) for alpha in alphas]
    np.testing.assert_allclose(window_of(blocks, waveform, cuts).bands(alphas), plain, atol=1e-5)


def test_a_window_that_slides_forgets_its_oldest_hop_and_keeps_the_others():
    waveform, alphas = Waveform(), np.array([0.123, -0.3])
    blocks, window = random_blocks(waveform, 500), SlidingCccm(waveform, 300)
    blocks[99::100] = 0  # or a hop's first products would reach back beyond the window
    for stop in range(100, 501, 100):
        window.push(blocks[stop - 100 : stop].ravel())
        held = blocks[max(0, stop - 300) : stop]
        plain = [plain_band(held, alpha) / 0.99 for alpha in alphas]
        np.testing.assert_allclose(window.bands(alphas), plain, atol=1e-5)


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_the_antidiagonals_are_those_of_the_cccms(waveform):
    blocks, size, period = random_blocks(waveform, 64), waveform.subcarriers, waveform.block_samples
    blocks[-1] = 0  # products that straddle two blocks are counted with the later one
    spectrum = np.fft.fft(window_of(blocks, waveform, [13]).antidiagonals(64)) / 64
    turn = np.exp(-2j * np.pi * 5 / 64)
    before, now, after = (cccm.cccm(blocks, 5 / 64, r) for r in (-1, 0, 1))
    whole = np.block([[turn * now, turn * before], [after, now]])
    a, b = np.indices(whole.shape) - period
    near = abs(a - b) < size - 1
    plain = [whole[near & (a + b == row - size)].sum() / (size - 1) for row in range(2 * period)]
    np.testing.assert_allclose(spectrum[:, 5], plain, atol=1e-5)


def test_the_autocorrelation_is_the_plain_one():
    blocks = random_blocks(Waveform(), 50)
    samples = np.pad(blocks.ravel(), (4, 0))
    plain = [
        (blocks * samples[4 - lag :][:1000].reshape(50, 20).conj()).mean(1) for lag in range(5)
    ]
    found = window_of(blocks, Waveform(), [7]).autocorrelation()
    np.testing.assert_allclose(found, plain, atol=1e-5)


@pytest.mark.parametrize("waveform", WAVEFORMS[:2])
def test_the_model_of_a_cross_cccm_is_equations_23_to_25(waveform):
    period, pulse, lags = waveform.block_samples, PULSES["triangle"], np.arange(-2, 6)
    rays = [signal_model.Term(0.8 - 0.3j, 0.21, 0.4), signal_model.Term(0.2 + 0.5j, -0.13, 2.7)]
    first, second = (
        [
            gain
            * signal_model.doppler_matrix(nu, period)
            @ signal_model.delay_matrix(delay, b, pulse, period)
            @ signal_model.modulator(waveform)
            for b in (0, 1)
        ]
        for gain, nu, delay in rays
    )
    lag_0 = first[0] @ second[0].T + first[1] @ second[1].T
    lag_1 = first[1] @ second[0].T * np.exp(-2j * np.pi * rays[1].nu)
    lag_1 += second[1] @ first[0].T * np.exp(-2j * np.pi * rays[0].nu)
    plain = band_of(lag_0 + lag_0.T, lag_1)
    plain[1:] *= math.sqrt(2)
    one, other = (
        FittedPath(math.tau * nu / period, lags, gain * pulse.shape(lags - delay))
        for gain, nu, delay in rays
    )
    np.testing.assert_allclose(
        one.taps @ cross_slopes(one, other, waveform), plain.ravel(), atol=1e-9
    )


def scene_window(scene, seed):
    made = simulate(scene, seed)
    blocks = made.samples.reshape(-1, scene.waveform.block_samples)
    return made.truth, blocks, window_of(blocks, scene.waveform, [1000, 3000])


def test_the_paths_agree_with_the_algorithms_as_printed():
    truth, blocks, window = scene_window(Scene(seconds=0.256, rayleigh=False), 10)
    alphas = np.sort(doppler.cycle_frequencies(blocks, 6))
    assert abs(np.sort([line.alpha for line in find_lines(window)]) - alphas).max() < 0.2 / 8000
    printed = doppler.doppler_shifts(alphas, 2, truth.hint_hz / 31250)
    found = delays_and_gains(window, doppler_shifts(window), 0.0, "triangle")
    for paths, shifts in zip(found, printed[::-1], strict=True):
        for path, nu in zip(sorted(paths, key=lambda p: p.omega), np.sort(shifts), strict=True):
            ray = delay_gain.ray_of(blocks, nu, 3, PULSES["triangle"], window.waveform)
            assert path.omega * 20 / math.tau == pytest.approx(nu, abs=0.1 / 8000)
            assert path.taps @ path.lags / path.taps.sum() == pytest.approx(ray.delay, abs=0.2)
            assert path.taps.sum() ** 2 == pytest.approx(ray.gain**2, rel=0.4)


def response(paths, period, samples):
    """Shaped (samples, lags modulo the block)."""
    total = np.zeros((len(samples), period), complex)
    for path in paths:
        for lag, tap in zip(path.lags, path.taps, strict=True):
            total[:, lag % period] += tap * np.exp(1j * path.omega * samples)
    return total


def worst_error_db(truth, found):
    """Of any emitter's channel over the window, against its power."""
    period, lags = truth.scene.waveform.block_samples, np.arange(-8, 96)
    samples, errors = np.linspace(0, truth.scene.seconds * 625e3, 97), []
    for emitter in truth.channel(0).emitters:
        pulse = PULSES[truth.scene.pulse].shape
        paths = [
            FittedPath(
                math.tau * p.doppler_hz / 625e3, lags, p.gain * pulse(lags - p.delay_samples)
            )
            for p in emitter.paths
        ]
        true = response(paths, period, samples)
        each = [sign * response(paths, period, samples) for paths in found for sign in (1, -1)]
        errors.append(min(np.linalg.norm(one - true) for one in each) / np.linalg.norm(true))
    return 20 * math.log10(max(errors))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("cold-start", {"uav_paths": 1, "jammer_paths": 1}),
        ("cold-start", {"uav_paths": 3}),
        ("cold-start", {"waveform": Waveform(unused=(0, 8))}),
        ("cold-start", {"level": 1e-7}),
        ("no-jammer", {}),
        ("async", {}),
        ("band-limited", {}),
        ("parked-jammer", {}),
        ("wide", {}),
    ],
)
def test_the_channel_is_found_with_no_word_of_paths_timing_or_pulse(name, changes):
    truth, _, window = scene_window(replace(SCENES[name], seconds=0.512, **changes), 1)
    found = delays_and_gains(window, doppler_shifts(window), 0.0, None)
    assert len(found) == len(truth.emitters)
    assert worst_error_db(truth, found) < -27


def sent_through(paths, seed, blocks=16_000):
    """One emitter, from each path's gain, Doppler in cycles a block, and whole delay."""
    sent = Waveform().modulate(np.random.default_rng(seed).integers(0, 2, (blocks, 16)))
    time = np.arange(len(sent)) / 20
    arrivals = [g * np.exp(2j * np.pi * nu * time) * np.roll(sent, lag) for g, nu, lag in paths]
    return sum(arrivals).astype(np.complex64).reshape(-1, 20)


def test_a_weak_echo_is_told_from_a_weak_emitter_with_the_same_line():
    """Either gives one line at 0.05, of height 0.1, beside the strong path's own."""
    echo = sent_through([(1, 0.01, 0), (0.05, 0.04, 2)], 0)
    emitter = sent_through([(1, 0.01, 0)], 0) + sent_through([(0.1**0.5, 0.025, 1)], 1)
    for blocks, expected in (echo, [[0.01, 0.04]]), (emitter, [[0.01], [0.025]]):
        found = doppler_shifts(window_of(blocks, Waveform()))
        np.testing.assert_allclose([shifts.nu for shifts in found], expected, atol=1e-5)


@pytest.mark.parametrize("nu", [-0.7, -0.3, 0.26, 0.6])
def test_a_doppler_beyond_a_quarter_cycle_is_not_taken_for_its_alias(nu):
    window = window_of(sent_through([(1, nu, 3)], 0, blocks=2000), Waveform())
    ((path,),) = delays_and_gains(window, doppler_shifts(window), 0.0, None)
    assert path.omega * 20 / math.tau == pytest.approx(nu, abs=1e-4)


def test_noise_a_tone_silence_and_nans_make_no_emitter():
    noise = random_blocks(Waveform(), 4000)
    tone = noise + np.exp(0.3j * np.arange(noise.size, dtype=np.float32)).reshape(noise.shape)
    for blocks in noise, tone, noise + 1, 0 * noise, np.nan * noise:
        assert doppler_shifts(window_of(blocks, Waveform())) == []
