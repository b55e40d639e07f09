"""Each detection kernel against the plain form of its equation."""

import itertools

import numpy as np
import pytest
from numba import njit

from cu_receiver import Waveform
from cu_receiver.detection.cancellation import cancel
from cu_receiver.detection.gram import tap_overlaps, write_gram
from cu_receiver.detection.grid import MARGIN, column_power, in_time_order
from cu_receiver.detection.search import search_doubtful
from cu_receiver.detection.sic import detect_blocks, window_row
from cu_receiver.detection.tile import fetch, match, tile_for
from cu_receiver.lanes import LANES, aligned_zeros
from tests.detection.equations import BLOCKS, Case, by_block, gaussian, grid_of, series
from tools.baselines import algorithm_1, wl_mmse

INNER = slice(3, BLOCKS - 3)  # the blocks whose neighbours are all in the window
CASES = {
    "paper": {},
    "long and unaligned": {"lags": (-9, -1), "taps": 17},
    "a subcarrier apart": {"apart": 1},
    "small": {"waveform": Waveform(subcarriers=8, prefix=3, unused=(4,)), "apart": -2},
    "wide": {"waveform": Waveform(subcarriers=64, prefix=7, unused=(0, 31, 32))},
}


@pytest.fixture(params=CASES)
def case(request):
    return Case(0, **CASES[request.param])


def test_the_grid_holds_the_samples():
    samples = gaussian(np.random.default_rng(0), 7 * 48)
    grid = grid_of(samples, 7)
    real, imag = in_time_order(grid)[:, 7 * MARGIN : -7 * MARGIN]
    assert np.allclose(series(grid), samples)
    assert np.allclose(real + 1j * imag, samples)
    assert np.allclose(
        column_power(grid)[MARGIN:-MARGIN], (abs(samples) ** 2).reshape(-1, 7).mean(1)
    )


def test_cancelling_the_true_symbols_leaves_the_noise(case):
    case.believe(case.symbols)
    assert np.allclose(series(case.fit.decisions.residual), case.noise, atol=2e-5)


@njit(_nrt=False)
def first_tile(ofdm, response, overlaps, samples, tile, matched, gram):
    fetch(samples, response.place, MARGIN, tile.air)
    for emitter in range(2):
        match(ofdm, response, emitter, MARGIN, tile, matched[emitter])
    write_gram(ofdm, response, overlaps, MARGIN, tile.body, gram)


def test_the_matched_filter_and_the_gram_entries(case):
    ofdm, response, size = case.window.ofdm, case.fit.response, case.waveform.subcarriers
    matched, gram = aligned_zeros(2, size, LANES), aligned_zeros(3, size, LANES)
    tile = tile_for(ofdm, response.turn)
    first_tile(
        ofdm, response, tap_overlaps(ofdm, response), case.window.samples, tile, matched, gram
    )
    first, second = (h.reshape(-1, BLOCKS, size)[:, 3:LANES] for h in case.matrices)
    met = np.roll(second, response.offset, axis=2)
    for got, left, right in (
        (matched[0], first, case.samples[:, None, None]),
        (matched[1], second, case.samples[:, None, None]),
        (gram[0], first, first),
        (gram[1], first, met),
        (gram[2], second, second),
    ):
        expected = (left.conj() * right).real.sum(axis=0)
        assert np.allclose(got.T[3:][expected != 0], expected[expected != 0], atol=1e-4)


def test_cancellation_finds_the_symbols_and_keeps_its_residual_true(case):
    fit = case.fit
    cancel(case.window.ofdm, fit.response, fit.decisions, case.noise_power, 12)
    means = by_block(fit.decisions.symbols)
    assert np.allclose(series(fit.decisions.residual), case.samples - case.signal(means), atol=1e-4)
    assert np.mean(np.sign(means[:, INNER]) != case.symbols[:, INNER]) < 0.005


def test_presence_follows_a_burst():
    case = Case(1, sjr_db=-20)
    case.symbols[1, :19] = 0
    samples = grid_of(case.signal(case.symbols) + case.noise, 20)
    decisions = type(case.fit.decisions).undecided(case.window.ofdm, samples)
    cancel(case.window.ofdm, case.fit.response, decisions, case.noise_power, 20)
    assert np.array_equal(decisions.present[:, MARGIN:-MARGIN], case.symbols.any(axis=2))


def test_the_search_gives_the_max_log_values_of_a_doubtful_pair(case):
    fit, size = case.fit, case.waveform.subcarriers
    carriers = (2, (2 - fit.response.offset) % size)
    believed = case.symbols.copy()
    believed[(0, 1), 9, carriers] = 0
    case.believe(believed)
    fit.decisions.soft[...] = 1e4 * fit.decisions.symbols
    noise_power = 10.0  # so high that it, and not the block's residual, scales the values
    search_doubtful(case.window.ofdm, fit.response, fit.decisions, noise_power)

    costs = np.zeros((2, 2))
    for signs in itertools.product((0, 1), repeat=2):
        believed[(0, 1), 9, carriers] = 1 - 2 * np.array(signs)
        costs[signs] = np.sum(abs(case.samples - case.signal(believed)) ** 2) / noise_power
    expected = [costs[1].min() - costs[0].min(), costs[:, 1].min() - costs[:, 0].min()]
    got = by_block(fit.decisions.soft)[(0, 1), 9, carriers]
    # The pair's sure neighbours join its group, and flipping them too can only cost less.
    assert np.array_equal(np.sign(got), np.sign(expected))
    assert np.all(abs(got) <= np.abs(expected) * 1.001)
    assert abs(got).min() == pytest.approx(np.abs(expected).min(), rel=0.01)


@pytest.mark.parametrize("sjr_db", [3, -3, -30])
@pytest.mark.parametrize("name", ["paper", "small", "wide"])
def test_sic_decides_as_the_literal_algorithm_1(name, sjr_db):
    case = Case(2, **CASES[name], sjr_db=sjr_db, snr_db=12)
    ofdm, response, used = case.window.ofdm, case.fit.response, case.waveform.used
    sdnr = detect_blocks(ofdm, response, case.fit.decisions, case.noise_power, True)
    soft, errors = by_block(case.fit.decisions.soft)[..., used], 0
    for index in range(3, 8 if name == "wide" else BLOCKS - 3):
        block = case.block(index, response.origin + window_row(ofdm, response))
        symbols, ratios = algorithm_1(*block, case.noise_power)
        assert np.array_equal(np.sign(soft[:, index]).ravel(), symbols)
        assert np.allclose(sdnr[:, MARGIN + index], ratios.reshape(2, -1).mean(axis=1), rtol=5e-3)
        errors += np.sum(symbols != case.symbols[:, index, used].ravel())
    assert errors  # so the two agree on their mistakes as well


def test_mmse_is_the_wl_mmse_estimate():
    case = Case(3)
    ofdm, response = case.window.ofdm, case.fit.response
    detect_blocks(ofdm, response, case.fit.decisions, case.noise_power, False)
    received, channel = case.block(5, response.origin + window_row(ofdm, response))
    errors = np.linalg.inv(2 * (channel.conj().T @ channel).real / case.noise_power + np.eye(32))
    expected = 2 * wl_mmse(received, channel, case.noise_power) / np.diag(errors)
    assert np.allclose(by_block(case.fit.decisions.soft)[:, 5].ravel(), expected, rtol=2e-3)
