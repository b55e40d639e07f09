"""Symbols from their squares, and the search that keeps a mended response continuous."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from cu_receiver import Modulation, Waveform
from cu_receiver.estimation.blind.slips import keep_continuous, turn_by_paths
from cu_receiver.estimation.blind.squaring import follow_by_squares
from cu_receiver.estimation.tracking.band_edge import edge_subcarriers
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.state import ChannelState, Track
from cu_receiver.estimation.tracking.subcarrier_fit import fit_to_subcarriers
from cu_receiver.estimation.window import Window
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.model.grid import MARGIN, in_time_order
from tests.estimation.links import HZ, Link
from tests.model.equations import gaussian

BPSK, QPSK = CONSTELLATIONS[Modulation.BPSK], CONSTELLATIONS[Modulation.QPSK]


def rician(doppler_hz, **changes):
    """A path, and 40 scattered rays that together are 6 dB under it."""
    rng = np.random.default_rng(3)
    gains = 0.5 / np.sqrt(40) * np.exp(2j * np.pi * rng.uniform(size=40))
    dopplers = doppler_hz * np.cos(rng.uniform(0, 2 * np.pi, 40))
    rays = zip(gains, dopplers, rng.uniform(1, 4, 40), strict=True)
    return Link([(1, 0.5 * doppler_hz, 1.0), *rays], **changes)


@pytest.mark.parametrize("level", [1e-9, 1.0, 1e9])
def test_the_symbols_are_the_signs_along_the_root_of_the_mean_square(level):
    link = rician(160, snr_db=15)
    samples = level * in_time_order(link.window.samples)[20 * MARGIN : -20 * MARGIN]
    window = Window.of(Waveform(unused=(0,)), 0, samples.astype("c8"))
    weights, taps = window.trusted_weights, Multipath.of(link.paths, window, 0.0).taps
    followed = follow_by_squares(window, window.samples, taps, BPSK, weights)
    bins = followed.bins.astype(complex)
    squares = (weights * bins**2).reshape(16, -1, 8).sum(axis=2)
    roots = np.sqrt([np.convolve(row, [1, 2, 1], "same") for row in squares])
    onward = (roots[:, 1:] * roots[:, :-1].conj()).real
    roots[:, 1:] *= np.where(onward < 0, -1, 1).cumprod(axis=1)
    wanted = np.sign((bins * roots.repeat(8, axis=1).conj()).real) * weights
    agreement = (followed.symbols[0] * wanted).sum(axis=1) / weights.sum()
    assert np.abs(agreement[1:]).min() > 0.999
    assert not followed.symbols[0, 0].any()
    assert not followed.symbols[0][:, weights == 0].any()


@pytest.mark.parametrize("level", [1e-9, 1.0, 1e9])
def test_qpsk_symbols_are_the_quadrants_about_the_root_of_the_mean_fourth_power(level):
    link = rician(160, snr_db=15, modulation=Modulation.QPSK)
    samples = level * in_time_order(link.window.samples)[20 * MARGIN : -20 * MARGIN]
    window = Window.of(Waveform(), 0, samples.astype("c8"))
    weights, taps = window.trusted_weights, Multipath.of(link.paths, window, 0.0).taps
    followed = follow_by_squares(window, window.samples, taps, QPSK, weights)
    heard = slice(MARGIN, -MARGIN)
    bins = followed.bins[:, heard].astype(complex)
    powers = -weights[heard] * abs(bins) ** 2 * np.exp(4j * np.angle(bins))
    phases = np.unwrap(np.angle(powers.reshape(16, -1, 8).sum(axis=2))) / 4
    matched = bins * np.exp(-1j * phases).repeat(8, axis=1)
    wanted = (np.sign(matched.real) + 1j * np.sign(matched.imag)) / np.sqrt(2)
    found = followed.symbols[0, :, heard] + 1j * followed.symbols[1, :, heard]
    assert abs((found * wanted.conj()).sum(axis=1)) / weights.sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("modulation", "snr_db", "most_wrong"),
    [(Modulation.BPSK, 15, 0.003), (Modulation.QPSK, 20, 0.01), (Modulation.PAM4, 25, 0.02)],
)
def test_squares_and_a_path_decide_an_emitter_in_scatter(modulation, snr_db, most_wrong):
    link = rician(160, snr_db=snr_db, modulation=modulation)
    constellation = CONSTELLATIONS[modulation]
    window, weights = link.window, link.window.valid.astype(np.float32)
    knots = window.knots._replace(stride=8)
    path = Multipath.of(link.paths.only(np.array([0])), window, 0.0, knots)
    followed = follow_by_squares(window, window.samples, path.taps, constellation, weights)
    track = Track(path, modulation)
    fit_to_subcarriers(window, track, followed, weights, link.noise_power, link.fitted())
    errors = followed.symbols[0, :, MARGIN:-MARGIN] - link.symbols.real.T
    assert np.delete(abs(errors) > constellation.half_step, 8, axis=0).mean() < most_wrong


@pytest.mark.parametrize("seed", range(10))
def test_the_turns_that_are_kept_are_the_likeliest_of_all(seed):
    rng, knots = np.random.default_rng(seed), 12
    responses = gaussian(rng, 1, knots).cumsum(axis=1).astype("c8")
    proposed = rng.choice([1, -1], (1, knots))
    turns = proposed.astype("c8")
    keep_continuous(responses, 2, turns)
    (row,) = responses
    costs = np.maximum(0, (row[1:] * row[:-1].conj()).real) / np.mean(abs(np.diff(row)) ** 2)

    def likelihood(signs):
        return signs @ proposed[0] / 2 - (np.diff(signs) != 0) @ costs

    best = likelihood(np.array(list(product((1, -1), repeat=knots)))).max()
    assert likelihood(turns[0].real) == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize(("ways", "turn"), [(2, -1), (4, 1j), (4, -1j), (4, -1)])
def test_a_true_slip_stays_undone_and_a_false_one_is_taken_back(ways, turn):
    slips = np.ones((2, 300), complex)
    slips[0, 100:110] = turn
    smooth = np.exp(0.1j * np.arange(300)) + 0.05 * gaussian(np.random.default_rng(0), 2, 300)
    turns = slips[[0, 0]].conj().astype("c8")
    keep_continuous((smooth * slips).astype("c8"), ways, turns)
    assert np.allclose(turns * slips, 1)


def test_a_slip_is_undone_where_it_happened_though_scatter_opposes_the_path_there():
    knots = np.arange(512)
    phase = np.pi * np.exp(-0.5 * ((knots - 203) / 6) ** 2)
    along = np.exp(1j * phase) + 0.03 * gaussian(np.random.default_rng(0), 4, 512)
    slips = np.where(knots >= 200, -1, 1)
    turns = (along * slips).astype("c8")
    turn_by_paths(turns, np.arange(4) / 4 - 3 / 8, 2, 8, 0.4)
    assert np.all(turns == slips)


def test_a_swing_of_the_scatters_phase_is_not_taken_for_a_drift_of_qpsk():
    knots = np.arange(512)
    swing = np.interp(knots, [180, 220, 230], [0, 1.2, -0.4]) * (knots < 260)
    turns = np.exp(1j * swing) + 0.03 * gaussian(np.random.default_rng(0), 4, 512)
    turns = turns.astype("c8")
    turn_by_paths(turns, np.arange(4) / 4 - 3 / 8, 4, 8, 0.14)
    assert np.all(turns[:, 300:] == 1)


def test_a_prediction_leaves_out_the_lags_that_hold_only_its_scatters_error():
    link = rician(160)
    channel = link.fitted()
    errors = 1e-3 * gaussian(np.random.default_rng(0), 1, len(channel.paths.lags))
    taps = np.zeros_like(channel.paths.taps[:, :1])
    taps[0] = errors + (channel.paths.lags == 1)
    paths = replace(channel.paths.only(np.array([0])), taps=taps)
    state = ChannelState((Track(replace(channel, paths=paths)),), noise_power=1e-6)
    assert len(paths.lags) > 8
    assert state.predicted(link.window).tracks[0].channel.taps.lags.tolist() == [1]


def test_a_faint_fast_tail_of_the_scatter_leaves_a_channel_slow():
    channel = rician(160).fitted()
    scatter = channel.scatter._replace(
        omega=np.r_[channel.scatter.omega, 9e3 * HZ], by_omega=np.r_[channel.scatter.by_omega, 0.01]
    )
    assert replace(channel, scatter=scatter).is_slow_rician
    assert not rician(1500).fitted().is_slow


@pytest.mark.parametrize(
    ("subcarriers_off", "edges"),
    [(0.4, (8,)), (0.7, (7, 8)), (1.65, (6, 7, 8)), (-2.1, (8, 9, 10)), (5, (3, 8))],
)
def test_a_lone_subcarrier_between_the_two_edges_is_an_edge_too(subcarriers_off, edges):
    assert edge_subcarriers(Waveform(), subcarriers_off * np.pi / 8) == edges
