"""Fitting and prediction against plain least squares and the true sliding pulse."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial.legendre import legvander

from cu_receiver.detection.grid import MARGIN
from cu_receiver.estimation.fitting import refit
from cu_receiver.estimation.tones import no_tones, sound_tones, with_new_tones, without_tones
from cu_receiver.estimation.track import steady_track
from cu_receiver.estimation.unexplained import Unexplained
from cu_receiver.waveform import PULSES
from tests.detection.equations import gaussian, grid_of, series
from tests.estimation.test_kernels import noise_window, response_at

WINDOW = noise_window(1024)
TIME = np.arange(10, 20480, 20)
LAGS = np.arange(-10, 11)


def fitted_to(observed, track, noise_power=1e-6, steps=4):
    """Fit a track to an impulse response that is known at every block, shaped (time, lags)."""
    for _ in range(steps):
        t = TIME - track.centre_sample
        turn = np.exp(1j * (np.outer(t, track.omega) + np.outer(t**2 / 2, track.chirp)))
        basis = np.einsum("td,tk->tdk", legvander(t / track.half_samples, 2), turn)
        basis = basis.reshape(len(t), -1)
        gradient = 20 * basis.conj().T @ (observed - response_at(track, TIME).sum(axis=1))
        track = refit(track, 20 * basis.conj().T @ basis, gradient, noise_power, 1.0, 625e3)
    return track


@pytest.mark.parametrize("apart_hz", [500.0, 15.0])
def test_the_fit_finds_dopplers_drifts_and_taps(apart_hz):
    taps = np.array([[0, 1, 0.5j, 0, 0], [0, 0, -0.3, 0.6, 0]])
    truth = steady_track(WINDOW, 2 * np.pi * np.array([100, 100 + apart_hz]) / 625e3, 0, taps)
    truth = replace(truth, chirp=2 * np.pi * np.array([80, -50]) / 625e3**2)
    start = replace(truth, omega=truth.omega + 2e-5, chirp=np.zeros(2), taps=0.8 * truth.taps)
    found = fitted_to(response_at(truth, TIME).sum(axis=1), start, steps=8)
    assert found.omega == pytest.approx(truth.omega, abs=1e-8)
    assert found.chirp == pytest.approx(truth.chirp, rel=0.01)
    assert np.allclose(found.taps, truth.taps, atol=1e-3)
    assert np.array_equal(found.tap_power > 0, taps != 0)


def test_a_path_that_is_not_there_is_dropped():
    truth = steady_track(WINDOW, np.array([0.002]), 0, np.array([[0, 1.0, 0]]))
    noise = np.sqrt(1e-3 / 20) * gaussian(np.random.default_rng(0), len(TIME), 3)
    observed = response_at(truth, TIME).sum(axis=1) + noise
    assert len(fitted_to(observed, truth.with_path(0.005, 1).over_lags(0, 3), 1e-3).omega) == 1


@pytest.mark.parametrize("delay", [0.0, 0.2, 0.5, 0.9])
def test_a_sliding_pulse_is_predicted_even_at_the_edge_of_the_band(delay):
    def pulse_at(time):
        return PULSES["sinc"].shape(LAGS - delay - 20e-6 * (time[:, None] - 10240))

    start = steady_track(WINDOW, np.zeros(1), -10, pulse_at(np.array([10240])))
    found = fitted_to(pulse_at(TIME), start)
    assert found.slide == pytest.approx(20e-6, rel=0.05)
    ahead = found.carried_to(noise_window(1024, 1024)).over_lags(-10, 11)
    error = response_at(ahead, TIME + 20480)[:, 0] - pulse_at(TIME + 20480)
    assert np.abs(error @ (-1.0) ** LAGS).max() < 0.25
    assert np.square(np.abs(error)).sum(axis=1).mean() < 2e-3


def test_tones_are_found_and_subtracted():
    time, noise = np.arange(20480), 0.01 * gaussian(np.random.default_rng(0), 20480)
    samples = grid_of(3 * np.exp(1.234j * time) + 0.2j + noise, 20)
    tones, left = with_new_tones(no_tones(WINDOW), WINDOW, samples), samples
    for _ in range(3):
        equations = sound_tones(tones, WINDOW, left, WINDOW.trusted.astype(np.float32))
        tones = refit(tones, *equations, 1e-4, 9.0, 625e3)
        left = without_tones(samples, tones, WINDOW)
    assert tones.omega == pytest.approx([1.234, 0], abs=1e-6)
    assert np.allclose(series(left), noise, atol=2e-3)


def test_a_disturbance_is_weighed_down_and_kept_out_of_the_noise():
    samples = gaussian(np.random.default_rng(0), 1024, 20)
    samples[300:400] *= 10
    left = Unexplained.of(grid_of(samples.ravel(), 20), WINDOW.trusted, 0.0)
    power = np.convolve(np.square(np.abs(samples)).mean(axis=1), np.ones(7) / 7, "same")[9:-9]
    inner = slice(MARGIN + 9, -MARGIN - 9)
    assert np.allclose(left.power[inner], power, rtol=1e-4)
    assert np.allclose(left.weights[inner], np.minimum(1, left.ceiling / power), rtol=1e-4)
    assert left.quiet_power == pytest.approx(1.1, abs=0.05)
    assert left.mean_power == pytest.approx(10.7, abs=0.5)
