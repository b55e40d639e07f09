import numpy as np
import pytest
from numba import njit

from cu_receiver import Waveform
from cu_receiver.detection.bands import write_band_powers
from cu_receiver.detection.soft_cancellation import cancel
from cu_receiver.jit.lanes import LANES, aligned_zeros, get
from tests.model.equations import BLOCKS, Case, by_block, gaussian, grid_of, ofdm_samples


@njit(_nrt=False)
def spread(power, *arguments):
    write_band_powers(get(power, 0), *arguments)


def band_powers(power, outputs, gram, trust, used):
    size = len(used)
    rows = aligned_zeros(1, LANES), aligned_zeros(size, 2, LANES), aligned_zeros(size, LANES)
    rows[0][:], rows[1][:, 0], rows[1][:, 1], rows[2][:] = power, outputs.real, outputs.imag, gram
    powers = aligned_zeros(size // 8, LANES)
    spread(*rows, trust.astype("f4"), used.astype("f4"), aligned_zeros(size, 2, LANES), powers)
    return powers


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_each_band_gets_its_share_of_the_power_at_any_level(unit):
    rng, used = np.random.default_rng(0), np.r_[np.ones(18), np.zeros(29), np.ones(17)]
    outputs, power = unit * gaussian(rng, 64, LANES), unit * rng.uniform(1, 2, LANES)
    gram, trust = unit * rng.uniform(1, 2, (64, LANES)) * used[:, None], rng.uniform(0.5, 1, 64)

    def smoothed(by_subcarrier):
        sums = by_subcarrier.reshape(8, 8, LANES).sum(axis=1)
        by_band = 4 * sums + np.roll(sums, 1, axis=0) + np.roll(sums, -1, axis=0)
        return np.repeat(by_band, 8, axis=0)[used > 0]

    ratios = smoothed((trust * used)[:, None] * abs(outputs) ** 2) / smoothed(gram)
    got = np.repeat(band_powers(power, outputs, gram, trust, used), 8, axis=0)
    assert np.allclose(got[used > 0], power * ratios / ratios.mean(axis=0), rtol=1e-4, atol=0)
    assert np.isfinite(got).all()


def test_a_short_block_has_one_power():
    outputs = gaussian(np.random.default_rng(0), 16, LANES)
    assert np.all(band_powers(3, outputs, 1, np.ones(16), np.ones(16)) == 3)


def test_noise_in_one_band_of_a_wide_block_lowers_the_soft_values_only_there():
    waveform = Waveform(subcarriers=64, prefix=16)
    case = Case(0, waveform, modulations=(waveform.modulation,), taps=1, doppler=0)
    noise = np.zeros((BLOCKS, 64), complex)
    noise[:, 24:32] = 0.4 * gaussian(np.random.default_rng(0), BLOCKS, 8)
    case.decisions.residual[...] = grid_of(case.samples + ofdm_samples(noise, waveform), 80)
    cancel(case.ofdm, case.response, case.decisions, case.white(), None)
    magnitude = np.median(abs(by_block(case.decisions.soft)[0]), axis=0)
    assert magnitude[24:32].max() < magnitude[48:].min() / 4
