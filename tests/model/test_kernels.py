"""The model's kernels against its equations."""

import numpy as np
import pytest
from scipy import signal

from cu_receiver import Modulation, Waveform
from cu_receiver.jit.lanes import aligned_zeros
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.model.correlation import correlate
from cu_receiver.model.grid import MARGIN, column_power, copy_of, in_time_order
from cu_receiver.model.ofdm import modulated
from cu_receiver.model.phasors import phasors
from cu_receiver.model.propagation import subtract_arrival
from cu_receiver.model.transmitter import TERMS, add_distortion
from tests.model.equations import (
    BLOCKS,
    CASES,
    Case,
    gaussian,
    grid_of,
    ofdm_samples,
    random_symbols,
    series,
)


def test_the_grid_holds_the_samples():
    samples = gaussian(np.random.default_rng(0), 7 * 48)
    grid = grid_of(samples, 7)
    assert np.allclose(series(grid), samples)
    assert np.allclose(in_time_order(grid)[7 * MARGIN : -7 * MARGIN], samples)
    assert np.allclose(
        column_power(grid)[MARGIN:-MARGIN], (abs(samples) ** 2).reshape(-1, 7).mean(1)
    )


def test_phasors_keep_their_phase_after_a_million_turns():
    for start, rate in ((1e7, 3.0), (-2.0, -40.0)):
        expected = np.exp(1j * (start + rate * np.arange(4093)))
        assert np.abs(phasors(start, rate, 4093) - expected).max() < 5e-6


@pytest.mark.parametrize("modulation", list(Modulation))
def test_the_rails_hold_the_waveforms_own_levels(modulation):
    _, symbols = random_symbols(np.random.default_rng(0), Waveform(), 20, modulation)
    each = CONSTELLATIONS[modulation]
    levels = each.half_step * np.arange(1 - each.levels, each.levels, 2)
    assert np.allclose(np.unique(symbols.real), levels)
    assert np.allclose(np.unique(symbols.imag), levels if each.rails == 2 else 0)


@pytest.mark.parametrize("name", CASES)
def test_cancelling_the_true_symbols_leaves_the_noise(name):
    case = Case(0, **CASES[name], modulations=(Modulation.BPSK, Modulation.QAM16))
    case.believe(case.symbols)
    left = copy_of(case.window.samples)
    for emitter, symbols in enumerate(case.symbols):
        sent = modulated(case.ofdm, case.decisions.symbols_of(emitter))
        assert np.allclose(series(sent), ofdm_samples(symbols, case.waveform), atol=1e-5)
        subtract_arrival(case.response, emitter, sent, left)
    assert np.std(series(left) - case.noise) < 10 ** (-60 / 20)


def test_the_fastest_paths_of_the_paper_are_followed_to_50_db():
    case = Case(3, doppler=2 * np.pi * 1800 / 625e3, modulations=(Modulation.BPSK,), snr_db=200)
    case.believe(case.symbols)
    left = copy_of(case.window.samples)
    subtract_arrival(case.response, 0, modulated(case.ofdm, case.decisions.symbols), left)
    assert np.std(series(left)) < 10 ** (-50 / 20) * np.std(case.samples)


@pytest.mark.parametrize("name", ["paper", "small", "wide"])
def test_the_correlation_is_each_segments_mean_product(name):
    case, carrier, lags = Case(0, **CASES[name]), 0.3, np.array([-4, 0, 1, 9])
    period, edges = case.waveform.block_samples, case.response.edges
    sent = ofdm_samples(case.symbols[0], case.waveform)
    got = correlate(grid_of(sent, period), carrier, lags, case.window.samples, case.window.knots)
    pilots = sent * np.exp(1j * carrier * (np.arange(len(sent)) - len(sent) // 2))
    for row, lag in zip(got, lags, strict=True):
        products = pilots.conj() * np.pad(case.samples, 9)[9 + lag :][: len(sent)]
        means = np.add.reduceat(products.reshape(BLOCKS, -1), edges[:-1], 1) / np.diff(edges)
        assert np.allclose(row.reshape(-1, len(edges) - 1)[MARGIN:-MARGIN], means, atol=2e-5)


def distortion(sent, terms):
    out = aligned_zeros(*sent.shape)
    add_distortion(sent, np.asarray(terms, np.complex64), out)
    return series(out)


def test_the_image_and_the_leak_stop_with_the_signal():
    x = gaussian(np.random.default_rng(0), 640) * (np.arange(640) < 400)
    expected = 0.1j * x.conj() + 0.2 * (x != 0)
    assert np.allclose(distortion(grid_of(x, 20), [0.1j, 0.2, 0, 0, 0]), expected, atol=1e-6)


@pytest.mark.parametrize("backoff_db", [3, 6, 12])
def test_three_terms_describe_a_rapp_amplifier(backoff_db):
    _, symbols = random_symbols(np.random.default_rng(0), Waveform(), 512)
    x = ofdm_samples(symbols, Waveform())
    fast = signal.resample_poly(x, 4, 1)
    bent = fast / (1 + (abs(fast) ** 2 / 10 ** (backoff_db / 10)) ** 2) ** 0.25
    linear, added = (signal.resample_poly(each, 1, 4) for each in (fast, bent - fast))
    terms = np.array([linear, *(distortion(grid_of(x, 20), unit) for unit in np.eye(TERMS)[2:])]).T
    before, after = (np.linalg.lstsq(terms[:, :count], added)[1][0] for count in (1, 4))
    assert after < before / 20
