"""The exact search: what it gives, and where it looks."""

import itertools

import numpy as np
import pytest

from cu_receiver import Modulation, Waveform
from cu_receiver.detection.decisions import Decisions, Noise
from cu_receiver.detection.local_search import search_doubtful
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.window import Window
from cu_receiver.model.grid import MARGIN
from cu_receiver.model.response import response_of
from tests.model.equations import CASES, Case, by_block, gaussian


@pytest.mark.parametrize("name", CASES)
def test_the_search_gives_the_max_log_values_of_a_doubtful_pair(name):
    case = Case(0, **CASES[name])
    carriers = (2, (2 - case.response.offsets[1]) % case.waveform.subcarriers)
    believed = case.symbols.copy()
    believed[(0, 1), 9, carriers] = 0
    case.believe(believed)
    case.decisions.soft[...] = 1e4 * case.decisions.symbols
    noise_power = 10.0  # so high that it, and not the block's residual, scales the values
    search_doubtful(case.ofdm, case.response, case.decisions, case.white(noise_power), 1e3)

    costs = np.zeros((2, 2))
    for signs in itertools.product((0, 1), repeat=2):
        believed[(0, 1), 9, carriers] = 1 - 2 * np.array(signs)
        costs[signs] = np.sum(abs(case.samples - case.signal(believed)) ** 2) / noise_power
    expected = [costs[1].min() - costs[0].min(), costs[:, 1].min() - costs[:, 0].min()]
    got = by_block(case.decisions.soft)[(0, 1), 9, carriers]
    # The pair's sure neighbours join its group, and flipping them too can only cost less.
    assert np.array_equal(np.sign(got), np.sign(expected))
    assert np.all(abs(got) <= np.abs(expected) * 1.001)
    assert abs(got).min() == pytest.approx(np.abs(expected).min(), rel=0.01)


@pytest.mark.parametrize("carrier", [1, 8, 14])
def test_a_stuck_block_is_searched_from_its_weakest_symbol_until_it_is_mended(carrier):
    case = Case(0, taps=1, doppler=0, snr_db=30)
    believed = case.symbols.copy()
    believed[0, 9, carrier] *= -1
    case.believe(believed)
    case.decisions.soft[...] = 500 * case.decisions.symbols
    case.decisions.soft[0, carrier, MARGIN + 9] *= 0.5
    search_doubtful(case.ofdm, case.response, case.decisions, case.white(), 1e3)
    soft = by_block(case.decisions.soft)
    assert np.array_equal(np.sign(soft), case.symbols)
    assert np.count_nonzero(abs(soft) != 500) <= 10  # one group


def test_bursts_of_noise_are_soon_no_longer_taken_for_stuck_blocks():
    blocks, noise_power = 2048, 1e-3
    noise = gaussian(np.random.default_rng(0), blocks, 20) * np.sqrt(noise_power)
    noise[::8] *= 2
    window = Window.of(Waveform(), 0, noise.ravel().astype(np.complex64))
    span = (window.centre_sample, window.half_samples)
    paths = Paths.steady(*span, np.zeros(1), np.zeros(1, int), np.ones((1, 1)))
    response = response_of(window.ofdm, window.width, [Multipath.of(paths, window, 0.0).taps])
    decisions = Decisions.undecided(window.ofdm, window.samples, [Modulation.BPSK], [True])
    decisions.symbols[...], decisions.soft[...] = 1, 500
    white = Noise(noise_power, np.ones((1, 16), np.float32))
    search_doubtful(window.ofdm, response, decisions, white, 1e3)
    searched = (by_block(decisions.soft)[0, ::8] != 500).any(axis=1)
    assert searched[:8].all()
    assert searched[128:].mean() < 0.2
