"""The combiner's transforms and statistics against plain numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cu_receiver.interference.antennas import prefix
from cu_receiver.interference.antennas.prefix import PrefixMeter
from cu_receiver.interference.antennas.stft import SUBBAND_BINS, Stft, as_matrix
from cu_receiver.waveform import Waveform

CELLS = 5


def gaussian(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view("c8")[..., 0]


def analysed(stft, cells=CELLS):
    samples = gaussian(0, 2, cells * stft.cell_samples + stft.ramp)
    return samples, stft.analyse(samples)


@pytest.fixture(params=[(1.0, 0.0), (4.0, 0.9), (1.6384, -0.2)])
def stft(request):
    return Stft(Waveform(), *request.param)


def test_covariance_is_the_mean_of_products_in_each_cell(stft):
    _, spectra = analysed(stft)
    first, second = spectra[..., : SUBBAND_BINS * len(stft.frequencies)]
    cross = first * second.conj()
    products = np.array([abs(first) ** 2, abs(second) ** 2, cross.real, cross.imag])
    by_cell = products.reshape(4, CELLS, stft.cell_segments, -1, SUBBAND_BINS)
    assert_allclose(stft.covariance(spectra), by_cell.sum(axis=4).mean(axis=2), atol=1e-7)


def test_weights_are_interpolated_between_the_middles_of_cells(stft):
    _, spectra = analysed(stft)
    subbands = len(stft.frequencies)
    weights = gaussian(1, 2, CELLS, subbands)

    def spread(count, each):
        places = (np.arange(count * each) + 0.5) / each - 0.5
        return np.array([np.interp(places, np.arange(count), row) for row in np.eye(count)])

    dense = spread(CELLS, stft.cell_segments).T @ weights @ spread(subbands, SUBBAND_BINS)
    dense = np.pad(dense, [(0, 0), (0, 0), (0, stft.size - dense.shape[2])])
    assert_allclose(stft.combine(spectra, weights)[0], (dense.conj() * spectra).sum(0), atol=1e-6)


def test_even_weights_give_the_samples_back():
    stft = Stft(Waveform(), 2.0, 0.3)
    samples, spectra = analysed(stft)
    weights = np.ones((2, CELLS, len(stft.frequencies)), np.complex64) * np.array(
        [1, 2j], np.complex64
    ).reshape(2, 1, 1)
    got = stft.synthesise(stft.combine(spectra, weights))[stft.ramp :]
    assert_allclose(got, (samples[0] - 2j * samples[1])[stft.ramp : -stft.ramp], atol=1e-4)


def test_a_harmonic_is_the_turned_sum_of_products_of_bins():
    spectra, turns = gaussian(0, 2, 6, 64), gaussian(1, 6)
    sums = np.zeros((2, 2, 24), np.complex64)
    prefix._add_harmonic(spectra, 5, 12, turns, sums)
    upper, lower = spectra[..., 17:41], spectra[..., 5:29]
    assert_allclose(sums, np.einsum("s,isk,jsk->ijk", turns, upper, lower.conj()), atol=1e-4)


@pytest.mark.parametrize(
    "waveform", [Waveform(), Waveform(subcarriers=64, prefix=9, modulation="qpsk")]
)
@pytest.mark.parametrize("snr", [0.0, 0.5, 100.0])
def test_the_prefix_gives_the_links_share_of_the_best_beam(waveform, snr):
    stft, cells = Stft(waveform, 1.0, 0.0), 150
    count = cells * stft.cell_samples + stft.ramp
    bits = np.random.default_rng(2).integers(0, 2, (count // 16, waveform.bits_per_block))
    link = waveform.modulate(bits[: count // waveform.block_samples + 1])[:count]
    link *= np.exp(0.05j * np.arange(count))
    signature = np.sqrt(snr / 2) * np.array([[1], [1j]])
    spectra = stft.analyse((signature * link + gaussian(3, 2, count) / 2**0.5).astype("c8"))
    covariance = as_matrix(stft.covariance(spectra).sum(axis=2, dtype=float).mean(axis=1))
    found = PrefixMeter(waveform, stft).measure(spectra, covariance, cells)
    assert_allclose(found.shares, [snr / (1 + snr), 0], atol=0.08)
    assert_allclose(found.covariance, signature @ signature.conj().T, atol=0.12 * snr)
