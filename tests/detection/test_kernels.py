"""The detectors against the paper's equations."""

from dataclasses import replace

import numpy as np
import pytest
from numba import njit

from cu_receiver import Detector, Modulation
from cu_receiver.detection.bit_errors import expected_errors, worst_error_rate
from cu_receiver.detection.detectors import decide
from cu_receiver.detection.gram import write_gram, write_overlaps
from cu_receiver.detection.noise import ResidualPower, noise_profile
from cu_receiver.detection.soft_cancellation import cancel
from cu_receiver.detection.wl_mmse_sic import detect_blocks, window_row
from cu_receiver.jit.lanes import LANES, aligned_zeros
from cu_receiver.model.grid import MARGIN, fetch
from cu_receiver.model.ofdm import demodulate
from cu_receiver.model.propagation import SPARE_ROWS, match
from cu_receiver.model.response import response_of
from tests.model.equations import BLOCKS, CASES, Case, by_block, gaussian, grid_of, series
from tools.baselines import algorithm_1, wl_mmse

INNER = slice(3, BLOCKS - 3)  # the blocks whose neighbours are all in the window


@pytest.fixture(params=CASES)
def case(request):
    return Case(0, **CASES[request.param])


@njit(_nrt=False)
def second_tile(ofdm, response, left, right, samples, overlaps, air, blocks, body, taps, gram):
    write_overlaps(ofdm, response, left, right, overlaps)
    write_gram(ofdm, response, left, right, overlaps, MARGIN + LANES, body, taps, gram)
    fetch(samples, response.place, MARGIN + LANES, air)
    match(response, left, MARGIN + LANES, air, blocks)
    demodulate(ofdm, response.turn[left], blocks, body)


@pytest.mark.parametrize(("left", "right"), [(0, 0), (0, 1), (1, 1)])
@pytest.mark.parametrize(("doppler", "error"), [(0, 1e-4), (0.01, 0.06)])
@pytest.mark.parametrize("name", CASES)
def test_the_matched_filter_and_the_gram_entries(name, doppler, error, left, right):
    """Both take each tap as constant within a segment, so they are exact with no Doppler."""
    case = Case(0, **CASES[name], doppler=doppler)
    response, size, used = case.response, case.waveform.subcarriers, case.waveform.used
    span, period = len(response.place), case.waveform.block_samples
    room = [aligned_zeros(rows, 2, LANES) for rows in (span + SPARE_ROWS, period, size, 2 * span)]
    overlaps, gram = (
        np.zeros((case.window.knots.segments, 2 * span), "c8"),
        aligned_zeros(size, LANES),
    )
    second_tile(case.ofdm, response, left, right, case.window.samples, overlaps, *room, gram)
    body = room[2]
    tile = [h.reshape(-1, BLOCKS, size)[:, LANES : 2 * LANES] for h in case.matrices]
    matched = (tile[left].conj() * case.samples[:, None, None]).sum(axis=0)
    got = (body[:, 0] + 1j * body[:, 1]).T / np.sqrt(size)
    assert np.linalg.norm((got - matched)[:, used]) < error * np.linalg.norm(matched)
    met = np.roll(tile[right], response.offsets[right] - response.offsets[left], axis=2)
    expected = (tile[left].conj() * met).real.sum(axis=0)
    assert np.std((gram.T - expected)[expected != 0]) < error / 3 * (expected.std() + 1)


def test_the_matched_filter_leaves_out_only_faint_ends():
    case = Case(0, modulations=(Modulation.BPSK,), taps=15, doppler=0)
    power = np.repeat([0.002, 0.02, 1, 0.001, 0.006], 3) / 3
    gains = np.ones_like(case.taps[0].gains) * np.sqrt(power, dtype="f4")[:, None]
    response = response_of(case.ofdm, case.window.width, [replace(case.taps[0], gains=gains)])
    assert response.main_runs.tolist() == [[1, 3]]
    assert np.allclose(response.power[:-1], power)


@pytest.mark.parametrize("taper_first", [False, True])
def test_cancellation_finds_the_symbols_and_keeps_its_residual_true(case, taper_first):
    cancel(case.ofdm, case.response, case.decisions, case.white(), (0, 1), taper_first=taper_first)
    means = case.believed()
    assert np.std(series(case.decisions.residual) - case.samples + case.signal(means)) < 1e-3
    assert np.mean(np.sign(means[:, INNER].real) != case.symbols[:, INNER]) < 0.005


@pytest.mark.parametrize("seed", range(4))
def test_a_tile_that_ends_early_has_the_soft_values_of_a_further_round(seed):
    case = Case(seed, taps=2, sjr_db=-6, snr_db=35, doppler=0.003)
    levels = []
    for _ in range(2):
        cancel(case.ofdm, case.response, case.decisions, case.white(), (0, 1), taper_first=True)
        levels.append(abs(by_block(case.decisions.soft)[:, INNER]).mean(axis=2))
    assert np.mean(abs(levels[0] / levels[1] - 1) < 0.1) > 0.8


@pytest.mark.parametrize("detector", [Detector.AUTO, Detector.SIC])
@pytest.mark.parametrize("seed", [4, 6])
def test_four_emitters_of_four_constellations_give_their_bits(detector, seed):
    modulations = (Modulation.QAM16, Modulation.PAM4, Modulation.QPSK, Modulation.BPSK)
    case = Case(seed, modulations=modulations, taps=1, sjr_db=-18, snr_db=30, doppler=0)
    for _ in range(3):  # as refinement does: one call peels off two such emitters
        cancel(case.ofdm, case.response, case.decisions, case.white(), None)
    final, _ = decide(
        detector, case.ofdm, case.response, case.decisions, case.white(), case.noise_power, 0
    )
    for emitter, bits in enumerate(case.bits):
        got = final.soft_bits(emitter)[..., MARGIN:-MARGIN].reshape(-1, BLOCKS).T < 0
        assert np.mean(got[INNER] != bits[INNER]) < 0.01


@pytest.mark.parametrize("modulation", [Modulation.PAM4, Modulation.QPSK])
def test_soft_values_allow_for_the_other_emitters_doubt(modulation):
    case = Case(5, modulations=(Modulation.BPSK, modulation), sjr_db=-4, snr_db=14)
    cancel(case.ofdm, case.response, case.decisions, case.white(), (0, 1), switching=False)
    soft = by_block(case.decisions.soft)[0, INNER]
    errors = np.mean((soft < 0) != case.bits[0][INNER])
    assert 0 < errors < 0.2
    assert errors < 3 * np.mean(1 / (1 + np.exp(np.minimum(abs(soft), 50))))


def test_soft_bits_of_four_levels_are_the_max_log_ratios():
    case = Case(1, modulations=(Modulation.PAM4,), taps=1, snr_db=8, doppler=0)
    detect_blocks(case.ofdm, case.response, case.decisions, case.white(), False)
    received, channel = case.block(5, case.response.origin + window_row(case.ofdm, case.response))
    levels = np.array([3, 1, -1, -3]) / np.sqrt(5)
    energy, matched = (abs(channel) ** 2).sum(axis=0), (channel.conj().T @ received).real
    logs = (2 * matched[:, None] * levels - energy[:, None] * levels**2) / case.noise_power
    sign = logs[:, :2].max(axis=1) - logs[:, 2:].max(axis=1)
    outer = logs[:, ::3].max(axis=1) - logs[:, 1:3].max(axis=1)
    got = case.decisions.soft_bits(0)[:, :, MARGIN + 5]
    assert np.allclose(got, np.c_[sign, outer], rtol=1e-2, atol=1e-2)


def test_activity_follows_a_burst():
    case = Case(1, sjr_db=-20)
    case.symbols[1, :19] = 0
    case.decisions.residual[...] = grid_of(case.signal(case.symbols) + case.noise, 20)
    cancel(case.ofdm, case.response, case.decisions, case.white(), (0, 1))
    assert np.array_equal(case.decisions.active[:, MARGIN:-MARGIN], case.symbols.any(axis=2))


def test_a_drowned_emitter_passes_no_guesses_on():
    case = Case(1, modulations=(Modulation.BPSK,), snr_db=-12)
    cancel(case.ofdm, case.response, case.decisions, case.white(), None)
    assert not case.decisions.active.any()
    assert not case.decisions.soft.any()
    assert not case.decisions.symbols.any()


@pytest.mark.parametrize("sjr_db", [3, -3, -30])
@pytest.mark.parametrize("name", ["paper", "small", "wide"])
def test_sic_decides_as_the_literal_algorithm_1(name, sjr_db):
    case = Case(2, **CASES[name], sjr_db=sjr_db, snr_db=12, doppler=0.003)
    sdnr = detect_blocks(case.ofdm, case.response, case.decisions, case.white(), True)
    soft, errors = by_block(case.decisions.soft)[..., case.waveform.used], 0
    for index in range(3, 8 if name == "wide" else BLOCKS - 3):
        block = case.block(index, case.response.origin + window_row(case.ofdm, case.response))
        symbols, ratios = algorithm_1(*block, case.noise_power)
        assert np.array_equal(np.sign(soft[:, index]).ravel(), symbols)
        assert np.allclose(sdnr[:, MARGIN + index], ratios.reshape(2, -1).mean(axis=1), rtol=5e-3)
        errors += np.sum(symbols != case.symbols[:, index, case.waveform.used].ravel())
    assert errors  # so the two agree on their mistakes as well


def test_mmse_is_the_wl_mmse_estimate():
    case = Case(3, doppler=0.003)
    detect_blocks(case.ofdm, case.response, case.decisions, case.white(), False)
    received, channel = case.block(5, case.response.origin + window_row(case.ofdm, case.response))
    errors = np.linalg.inv(2 * (channel.conj().T @ channel).real / case.noise_power + np.eye(32))
    expected = 2 * wl_mmse(received, channel, case.noise_power) / np.diag(errors)
    assert np.allclose(by_block(case.decisions.soft)[:, 5].ravel(), expected, rtol=2e-3)


def test_the_noise_profile_finds_a_noisy_subcarrier():
    case, rng = Case(0, taps=1), np.random.default_rng(0)
    narrow = np.repeat(gaussian(rng, BLOCKS), 20) * np.exp(2j * np.pi * 5 / 16 * np.arange(640))
    case.decisions.residual[...] = grid_of(narrow + gaussian(rng, 640), 20)
    profile = noise_profile(case.ofdm, case.response, case.decisions)
    assert np.all(profile[:, 5] > 4)
    assert np.all(np.delete(profile, [4, 5, 6], axis=1) < 1.5)


def test_the_worst_error_rate_is_that_of_the_weaker_emitter():
    case, rng = Case(0), np.random.default_rng(0)
    decisions, weights = case.decisions, np.ones(case.window.width, np.float32)
    decisions.soft[...] = rng.normal(np.array([40, 6])[:, None, None], 3, decisions.soft.shape)
    seen = decisions.soft[1, :, MARGIN:-MARGIN].reshape(16, -1, LANES)[:, ::3]
    got = worst_error_rate(
        decisions.soft, decisions.rails.emitter, decisions.active, weights, case.ofdm.used
    )
    assert got == pytest.approx(np.mean(1 / (1 + np.exp(abs(seen)))), rel=1e-3)


@pytest.mark.parametrize("ratio", [0, -0.3, 2, -9, 15.9])
def test_the_expected_errors_are_those_of_the_ratios(ratio):
    soft = np.array([[ratio] * 6, [np.inf, -40, 16, 1e30, -17, 20]])
    assert expected_errors(soft) == pytest.approx(6 / (1 + np.exp(abs(ratio))), rel=0.02)


def test_a_burst_neither_raises_the_floor_nor_is_believed():
    noise = gaussian(np.random.default_rng(0), 40960) * np.repeat([1, 10, 1], [20000, 400, 20560])
    trusted = np.pad(np.ones(2048, bool), MARGIN)
    left = ResidualPower.of(grid_of(noise, 20), trusted, 1e-9)
    assert left.floor == pytest.approx(1, abs=0.03)
    assert left.weights[MARGIN + 1005 : MARGIN + 1015].max() < 0.06
    assert left.weights[MARGIN : MARGIN + 990].min() == 1


@pytest.mark.parametrize("detector", [Detector.AUTO, Detector.SIC])
def test_only_the_tiles_asked_for_are_decided(detector):
    case = Case(0, snr_db=12)
    cancel(case.ofdm, case.response, case.decisions, case.white(), (0, 1), switching=False)
    given = (case.ofdm, case.response, case.decisions, case.white(), case.noise_power, 0)
    tentative = decide(Detector.AUTO, *given, search=False)[0].soft
    whole = decide(detector, *given)[0].soft
    part = decide(detector, *given, tiles=slice(MARGIN, MARGIN + LANES))[0].soft
    inside, outside = np.s_[..., MARGIN : MARGIN + LANES - 2], np.s_[..., MARGIN + 3 * LANES :]
    assert np.mean(part[inside] != tentative[inside]) > 0.05
    assert np.mean(np.sign(part[inside]) == np.sign(whole[inside])) > 0.99
    assert np.array_equal(part[outside], tentative[outside])
    assert not np.array_equal(whole[outside], tentative[outside])
