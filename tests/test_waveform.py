import itertools

import numpy as np
import pytest

from cu_receiver import Estimator, InputError, Modulation, Settings, Waveform
from cu_receiver.waveform import map_symbols, rotations, turn_back

FOUR_LEVELS = {"00": 3, "01": 1, "11": -1, "10": -3}
POINTS = {
    "bpsk": {"0": 1, "1": -1},
    "4pam": {bits: level / 5**0.5 for bits, level in FOUR_LEVELS.items()},
    "qpsk": {
        bits: point / 2**0.5
        for bits, point in {"00": 1 + 1j, "01": 1 - 1j, "10": -1 + 1j, "11": -1 - 1j}.items()
    },
    "16qam": {
        i + q: complex(FOUR_LEVELS[i], FOUR_LEVELS[q]) / 10**0.5
        for i, q in itertools.product(FOUR_LEVELS, repeat=2)
    },
}


def exact_llrs(symbols, modulation):
    """In circular noise of unit power, by summing over the constellation."""
    labels = np.array([list(map(int, bits)) for bits in POINTS[modulation]])
    likelihoods = np.exp(-(abs(symbols[..., None] - list(POINTS[modulation].values())) ** 2))
    ratios = (likelihoods @ (1 - labels)) / (likelihoods @ labels)
    return np.log(ratios).reshape(len(symbols), -1).astype(np.float32)


@pytest.mark.parametrize("name", POINTS)
def test_each_used_bin_carries_the_point_of_its_own_bits(name):
    waveform = Waveform(unused=(0, 7), modulation=name)
    assert waveform.modulation is Modulation(name)
    assert waveform.bits_per_block == 14 * waveform.bits_per_symbol
    labels = np.random.default_rng(0).choice(list(POINTS[name]), (20, 14))
    bits = np.array([list(map(int, "".join(row))) for row in labels], np.uint8)
    blocks = waveform.modulate(bits).reshape(20, 20)
    expected = np.zeros((20, 16), complex)
    expected[:, waveform.used] = [[POINTS[name][label] for label in row] for row in labels]
    np.testing.assert_allclose(np.fft.fft(blocks[:, 4:], norm="ortho"), expected, atol=1e-6)
    np.testing.assert_array_equal(blocks[:, :4], blocks[:, -4:])


@pytest.mark.parametrize("modulation", Modulation)
def test_turning_soft_bits_back_is_turning_their_symbols_back(modulation):
    rng = np.random.default_rng(1)
    sent = map_symbols(rng.integers(0, 2, (5, 24)), modulation)
    heard = sent + 0.3 * (rng.normal(size=sent.shape) + 1j * rng.normal(size=sent.shape))
    for turns in rotations(modulation):
        turned = exact_llrs(heard * 1j**turns, modulation)
        untouched = turned.copy()
        back = turn_back(turned, modulation, turns)
        np.testing.assert_allclose(back, exact_llrs(heard, modulation), atol=1e-5)
        np.testing.assert_array_equal(turned, untouched)
        assert turn_back(turned[:0], modulation, turns).shape == (0, 24)


def test_a_real_constellation_has_no_quarter_turn():
    with pytest.raises(ValueError, match="half turns"):
        turn_back(np.ones((1, 4), np.float32), Modulation.PAM4, 1)


def test_names_are_taken_and_wrong_ones_refused():
    assert Settings(estimator="cccm").estimator is Estimator.CCCM
    with pytest.raises(InputError, match="bpsk, 4pam, qpsk, 16qam: '8psk'"):
        Waveform(modulation="8psk")
    with pytest.raises(InputError, match="decisions, cccm: 'pilots'"):
        Settings(estimator="pilots")
    for seconds in (0.01, 11, float("nan")):
        with pytest.raises(InputError, match=r"cccm_window_s must be from 0\.05 to 10"):
            Settings(cccm_window_s=seconds)
