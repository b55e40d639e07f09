"""Each estimation kernel against the plain form of its equation."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from numpy.polynomial.legendre import legvander

from cu_receiver import Settings, Waveform, analysis
from cu_receiver.detection.grid import MARGIN, as_complex
from cu_receiver.estimation.cyclic import Mirror
from cu_receiver.estimation.description import paths_of
from cu_receiver.estimation.radio import Distortion
from cu_receiver.estimation.rendering import Sweep, render
from cu_receiver.estimation.sounding import project, sound
from cu_receiver.estimation.track import steady_track
from cu_receiver.estimation.window import History, Window
from cu_receiver.simulation import SCENES, simulate
from cu_receiver.simulation.score import path_errors
from cu_receiver.waveform import PULSES
from tests.detection.equations import BLOCKS, Case, gaussian, grid_of, series

RNG = np.random.default_rng(0)


def noise_window(blocks, first_column=0, seed=0):
    samples = gaussian(np.random.default_rng(seed), 20 * blocks).astype(np.complex64)
    return Window.of(Waveform(), first_column, samples)


def response_at(track, time):
    """Each path's taps at these samples, shaped (time, paths, lags)."""
    t = time - track.centre_sample
    turn = np.exp(1j * (np.outer(t, track.omega) + np.outer(t**2 / 2, track.chirp)))
    return np.einsum("td,dkl,tk->tkl", legvander(t / track.half_samples, 2), track.taps, turn)


def changing_track(window):
    rng = np.random.default_rng(1)
    track = steady_track(window, np.array([0.1, -0.003]), -2, gaussian(rng, 2, 3))
    return replace(track, chirp=np.array([2e-8, -1e-9]), taps=gaussian(rng, 3, 2, 3))


@pytest.mark.parametrize("first_column", [0, 30 * 86400 * 31250])
def test_rendering_gives_the_model_on_any_day(first_column):
    window = noise_window(1024, first_column)
    track = changing_track(window)
    sweep = Sweep.of(track, window)
    gains = as_complex(render([track], [sweep], window).taps)[:, MARGIN:-MARGIN]
    middles = (first_column + np.arange(1024)) * 20 + sweep.middle_samples
    assert np.allclose(gains.T, response_at(track, middles).reshape(1024, -1), atol=1e-5)


def test_retuning_and_carrying_keep_the_channel():
    track = changing_track(noise_window(1024))
    time = np.linspace(5120, 15360, 9)
    retuned = track.retuned(track.omega + 1e-6, track.chirp)
    assert np.allclose(response_at(retuned, time), response_at(track, time), atol=0.02)
    inner = track.carried_to(noise_window(512, 256))
    assert np.allclose(response_at(inner, time), response_at(track, time))


def test_sounding_gives_the_least_squares_equations():
    case = Case(0, lags=(-2, 1))
    track, window, weights = case.tracks[0], case.window, np.zeros(BLOCKS + 2 * MARGIN, np.float32)
    weights[MARGIN + 2 : -MARGIN - 2] = RNG.uniform(size=BLOCKS - 4)
    case.believe(case.symbols)
    sweep = Sweep.of(track, window)
    turn = sweep.turn(track.first_lag, track.lags + 19)
    sounded = sound(window.ofdm, case.fit.decisions.symbols[0], window.samples, turn, -2)
    gram, gradient = project(*sounded, weights, sweep, turn)

    sent = case.waveform.modulate(case.symbols[0] < 0).reshape(BLOCKS, 20)
    blocks, weight = np.arange(2, BLOCKS - 2), weights[MARGIN + 2 : -MARGIN - 2]
    legendre = legvander((20 * blocks + sweep.middle_samples) / window.half_samples - 1, 2)
    for lag in range(track.lags):
        time = 20 * blocks[:, None] + track.first_lag + lag + np.arange(20)
        turns = np.exp(1j * track.omega * (time[..., None] - window.half_samples))
        basis = np.einsum("nd,npk->npdk", legendre, turns).reshape(len(blocks), 20, -1)
        products = weight[:, None] * sent[blocks].conj() * case.samples[time]
        assert np.allclose(
            gradient[:, lag], np.einsum("npb,np->b", basis.conj(), products), atol=1e-3
        )
    assert np.allclose(gram, np.einsum("n,npa,npb->ab", weight, basis.conj(), basis), atol=1.5)


@pytest.mark.parametrize("lag_sum", [0, 7, 39])
def test_mirror_products_are_an_anti_diagonal_of_the_cccm(lag_sum):
    window, alpha = noise_window(64), 0.123
    mirror = Mirror(window, window.samples)
    samples = np.pad(series(window.samples), (0, 60))
    taper = mirror.taper[MARGIN:-MARGIN] * np.exp(-2j * np.pi * alpha * np.arange(64))
    blocks = samples[20 * np.arange(64)[:, None] + np.arange(60)]
    cccm = np.einsum("n,na,nb->ab", taper, blocks, blocks) / mirror.taper.sum()
    a, b = np.indices(cccm.shape)
    for got, total, pairs in ((mirror.body, 24, 15), (mirror.prefix, 8, 9)):
        expected = cccm[(a + b == lag_sum + total) & (abs(a - b) < pairs)].sum() / pairs
        assert got(np.array([lag_sum]), alpha)[0] == pytest.approx(expected, abs=1e-6)


def test_the_cyclic_spectrum_peaks_at_twice_the_doppler():
    sent = Waveform().modulate(RNG.integers(0, 2, (512, 16)))
    alpha, height = analysis.cyclic_spectrum(
        sent * np.exp(0.01j * np.arange(len(sent))), Waveform()
    )
    assert alpha[height.argmax()] == pytest.approx(2 * 0.01 * 20 / (2 * np.pi), abs=1 / 512)


@pytest.mark.parametrize("role", ["uav", "jammer"])
def test_the_cyclic_estimates_alone_find_every_path_and_its_sign(role):
    simulation = simulate(replace(SCENES["cold-start"], seconds=0.13), 1)
    settings = simulation.truth.settings(pulse="triangle")
    cyclic = path_errors(
        analysis.cyclic_channel(simulation.samples, settings), simulation.truth, role
    )
    refined = path_errors(
        analysis.refined_channel(simulation.samples, settings), simulation.truth, role
    )
    cyclic, refined = astuple(cyclic)[:3], astuple(refined)[:3]
    assert max(cyclic) < 0.01
    assert all(after < before / 30 for before, after in zip(cyclic, refined, strict=True))


def test_noise_has_no_lines():
    windows = [noise_window(2048, seed=seed) for seed in range(20)]
    assert not any(Mirror(window, window.samples).lines() for window in windows)
    assert not analysis.cyclic_channel(series(windows[0].samples), Settings()).emitters


@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("delay", [0.0, 0.003, 0.5, 2.731])
def test_taps_are_read_as_their_delay_and_gain(pulse, named, delay):
    window, gain = noise_window(32), 0.6 - 0.3j
    taps = gain * PULSES[pulse].shape(np.arange(-10, 14) - delay)
    track = steady_track(window, np.array([0.01]), 30, taps[None])
    (path,) = paths_of(track, window.centre_sample + 50, Waveform(), pulse if named else None)
    assert (path.delay_samples + 10) % 20 - 10 == pytest.approx(delay, abs=2e-4)
    assert path.gain == pytest.approx(gain * np.exp(0.5j), abs=1e-4)


def test_the_image_and_the_phase_noise_are_undone():
    rng, weights = np.random.default_rng(2), np.ones(1024 + 2 * MARGIN, np.float32)
    signal = gaussian(rng, 20480)
    wobble = 0.05 * np.sin(np.arange(20480) / 200) + 0.03 * np.cos(np.arange(20480) / 77)
    spoilt = signal * np.exp(1j * wobble)
    samples = grid_of(spoilt + 0.02j * spoilt.conj() + 0.003 * gaussian(rng, 20480), 20)
    distortion = Distortion()
    for _ in range(2):
        corrected = distortion.undo(samples)
        distortion = distortion.refitted(corrected, corrected - grid_of(signal, 20), weights)
    assert distortion.image == pytest.approx(0.02j, abs=5e-4)
    assert np.std(series(distortion.undo(samples)) - signal) < 0.004


@pytest.mark.parametrize("seed", range(5))
def test_the_history_gives_back_what_it_took(seed):
    rng, start = np.random.default_rng(seed), 10**12
    stream = gaussian(rng, 5000).astype(np.complex64)
    history, kept = History(Waveform(), start, 700), 0
    while (taken := history.end_sample - start) < len(stream):
        assert np.array_equal(history.between(start + kept, start + taken), stream[kept:taken])
        kept = rng.integers(kept, taken + 1)
        history.release(start + kept)
        history.append(stream[taken:][: rng.integers(900)])
