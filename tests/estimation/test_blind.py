"""Each blind stage on its own: cyclic statistics, first guesses, and the tracking loop."""

import numpy as np
import pytest

from cu_receiver import Modulation, Waveform
from cu_receiver.estimation.blind.aliases import by_holes
from cu_receiver.estimation.blind.bins import subcarrier_bins
from cu_receiver.estimation.blind.conjugate import ConjugateCorrelation, Peak
from cu_receiver.estimation.blind.follower import follow
from cu_receiver.estimation.blind.fourth_order import PrefixCorrelation, circular_seeds
from cu_receiver.estimation.blind.seeds import own_peaks_first, seed_paths
from cu_receiver.estimation.blind.snapshot import snapshot
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.model.grid import MARGIN, in_time_order
from cu_receiver.receiver import analysis
from tests.estimation.links import HZ, Link, noise_window
from tests.model.equations import by_block, series


@pytest.mark.parametrize("lag_sum", [0, 3, 8])
def test_the_mirrored_products_are_an_anti_diagonal_of_the_cccm(lag_sum):
    window, alpha = noise_window(64), 0.13
    samples, taper = np.pad(series(window.samples), (0, 40)), window.taper[MARGIN:-MARGIN]
    pairs = np.array([samples[20 * n : 20 * n + 40] for n in range(64)])
    weights = taper / taper.sum() * np.exp(-2j * np.pi * alpha * np.arange(64))
    cccm = (pairs.T * weights) @ pairs  # eq. (38), over two blocks
    correlation, (a, b) = ConjugateCorrelation(window, window.samples), np.indices(cccm.shape)
    for got, total, count in ((correlation.body, 24, 15), (correlation.prefix, 8, 9)):
        expected = cccm[(a + b == lag_sum + total) & (abs(a - b) < count)].sum() / count
        assert got(np.array([lag_sum]), alpha)[0] == pytest.approx(expected, abs=1e-6)


def test_the_cyclic_spectrum_peaks_at_twice_the_doppler():
    sent = Waveform().modulate(np.random.default_rng(0).integers(0, 2, (512, 16)))
    alpha, height = analysis.cyclic_spectrum(
        sent * np.exp(0.01j * np.arange(len(sent))), Waveform()
    )
    assert alpha[height.argmax()] == pytest.approx(2 * 0.01 * 20 / (2 * np.pi), abs=1 / 512)


def test_noise_has_no_peaks_and_no_prefix():
    for seed in range(20):
        window = noise_window(2048, seed)
        assert not ConjugateCorrelation(window, window.samples).peaks()
        assert not PrefixCorrelation.of(window, window.samples).power


def first_guess(link):
    correlation = ConjugateCorrelation(link.window, link.window.samples)
    peaks = correlation.peaks()
    return peaks, seed_paths(
        correlation, own_peaks_first(peaks, correlation.bin_cycles, 20)[0], 0.0
    )


def likeness(guess, link):
    """Of the guess's first path to the link's, from 0 to 1."""
    ours = guess.near_lag(link.paths.mean_lag, 20).on_lags(link.paths.lags).taps[0, 0]
    theirs = link.paths.taps[0, 0]
    return abs(np.vdot(ours, theirs).real) / max(np.vdot(ours, ours), np.vdot(theirs, theirs)).real


def test_the_guess_is_the_strongest_path_though_the_cross_peak_is_higher():
    link = Link([(1j, 12_400, 3.0), (0.8, 11_700, 4.0)])
    peaks, guess = first_guess(link)
    assert peaks[0].height == pytest.approx(1.6, rel=0.1)
    assert guess.omega / HZ == pytest.approx([12_400], abs=1)
    assert likeness(guess, link) > 0.9


def test_a_cross_peak_is_not_taken_for_an_own_one_when_a_faint_paths_peak_is_lost():
    def peak(one, two):
        height = one[0] * two[0] * (1 if one is two else 2)
        return Peak(one[1] + two[1], one[2] + two[2], height, snr=100.0)

    paths = [(1.0, 0.011, 0), (0.7, -0.023, 2), (0.6, 0.037, 1), (0.55, 0.05, 3)]
    peaks = [peak(one, two) for n, one in enumerate(paths) for two in paths[n:]]
    del peaks[-1]
    assert own_peaks_first(peaks, 1 / 2048, 20)[0] == peak(paths[0], paths[0])


def test_the_guess_keeps_its_sign_across_a_null():
    link = Link([(1, 300, 0.0)], echo=(2, -0.9j))
    assert likeness(first_guess(link)[1], link) > 0.9


@pytest.mark.parametrize("modulation", [Modulation.QPSK, Modulation.QAM16])
def test_circular_symbols_give_both_paths_by_their_fourth_power(modulation):
    link = Link([(1, 5300, 7.25), (0.5j, 4400, 9.0)], modulation)
    window = link.window
    assert not ConjugateCorrelation(window, window.samples).peaks()
    prefix = PrefixCorrelation.of(window, window.samples)
    assert prefix.power == pytest.approx(1.25, rel=0.3)
    guess = circular_seeds(window, window.samples, prefix, 0.0)[0]
    assert guess.omega / HZ == pytest.approx([5300, 4400], abs=4)
    assert guess.lags[np.abs(guess.taps[0]).argmax(axis=1)].tolist() == [7, 9]


def response_misfit(guess, link, ways, at=0):
    """Across the inner subcarriers, so many samples after the centre, and for the best turn."""
    cycles, sample = np.arange(-6, 7) / 16, link.window.centre_sample + at
    ours, theirs = (
        each.taps_at(sample).sum(axis=0) @ np.exp(-2j * np.pi * np.outer(each.lags, cycles))
        for each in (guess.near_lag(link.paths.mean_lag, 20), link.paths)
    )
    turned = np.outer(np.exp(2j * np.pi * np.arange(ways) / ways), ours)
    return np.square(np.abs(turned - theirs)).sum(axis=1).min() / np.vdot(theirs, theirs).real


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("last_hz", [-1300, 900], ids=["apart", "two share a Doppler"])
def test_four_paths_of_circular_symbols_are_read_from_their_envelope(side, last_hz):
    rays = [(1, 200, 6.5), (0.6j, 900, 8.0), (-0.5, -230, 5.25), (0.3 + 0.4j, last_hz, 6.0)]
    link = Link([(gain, side * hertz, delay) for gain, hertz, delay in rays], Modulation.QPSK)
    window = link.window
    prefix = PrefixCorrelation.of(window, window.samples)
    guess = circular_seeds(window, window.samples, prefix, 0.0)[0]
    assert guess.omega[0] / HZ == pytest.approx(side * 200, abs=2)
    assert np.mean([response_misfit(guess, link, 4, at) for at in range(-5000, 5000, 100)]) < 0.15


@pytest.mark.parametrize(("modulation", "ways"), [(Modulation.BPSK, 2), (Modulation.QPSK, 4)])
@pytest.mark.parametrize("seed", range(3))
def test_a_snapshot_gives_a_parked_emitters_response_across_its_nulls(modulation, ways, seed):
    rays = [(1, 700, 2.0), (0.7 * 1j**seed, 700, 4.5), (-0.6, 700, 3.25)]
    link = Link(rays, modulation, snr_db=17, seed=seed)
    window, first = link.window, Multipath.of(link.paths.only(np.array([0])), link.window, 0.0)
    guess = snapshot(window, window.samples, first.taps, ways, window.trusted_weights)
    assert response_misfit(guess, link, ways, guess.centre_sample - window.centre_sample) < 0.02


@pytest.mark.parametrize("unused", [(0,), (0, 7, 8, 9)])
@pytest.mark.parametrize("shift", [-4, -2, 0, 2])
def test_the_holes_in_a_spectrum_say_which_alias_it_is_at(unused, shift):
    waveform, power = Waveform(unused=unused), 1.2 + np.cos(np.arange(16) * np.pi / 8 + 1)
    power[list(unused)] = 0.02
    omega = by_holes(waveform, 2, 0.1, np.roll(power, shift))
    assert omega == pytest.approx(0.1 + shift * np.pi / 8)


def test_a_spectrum_with_no_holes_keeps_the_nearest_alias():
    power = np.random.default_rng(0).uniform(0.8, 1.2, 16)
    assert by_holes(Waveform(unused=(0,)), 4, 0.1, power) == 0.1


def test_the_loop_follows_a_channel_with_no_dominant_path():
    link = Link([(1, 100, 0.0), (0.9j, -140, 1.0), (0.8, 30, 2.0), (0.9, -60, 3.0)], snr_db=25)
    truth, window = Multipath.of(link.paths, link.window, 0.0), link.window
    weights, bpsk = window.valid.astype(np.float32), CONSTELLATIONS[Modulation.BPSK]
    followed = follow(
        window, window.samples, truth.taps, truth.frozen_at(window, 900), bpsk, weights
    )
    wrong = np.sign(by_block(followed.symbols)[0]) != link.symbols.real
    assert not followed.symbols[:, 8].any()
    assert np.mean(np.delete(wrong, 8, axis=1)) < 0.005


def test_the_bins_are_one_fft_of_each_block():
    window, carrier, row = Link([(1, 300, 1.4)]).window, 0.2, -3
    samples = in_time_order(window.samples)
    time = np.arange(len(samples)) - len(samples) // 2
    bodies = np.roll(samples * np.exp(-1j * carrier * time), -row).reshape(-1, 20)
    wanted = np.fft.fft(bodies[MARGIN:-MARGIN, :16], norm="ortho")
    got = subcarrier_bins(window, window.samples, carrier, row)
    assert np.allclose(got.T[MARGIN:-MARGIN], wanted, atol=1e-4)
