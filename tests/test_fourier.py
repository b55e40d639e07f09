import numpy as np
import pytest
import scipy.fft

from cu_receiver.support import fourier


@pytest.mark.parametrize("length", [90, 128, 180])
def test_transforms_match_the_plain_sum_and_stay_in_single_precision(length):
    series = np.random.default_rng(0).standard_normal((3, 180), np.float32).view(np.complex64)
    plain = series @ np.exp(-2j * np.pi * np.outer(np.arange(90), np.arange(length)) / length)
    spectrum = fourier.transform(series, length)
    restored = fourier.inverse(spectrum)
    assert spectrum.dtype == restored.dtype == np.complex64
    assert np.allclose(spectrum, plain, atol=1e-4)
    assert np.allclose(restored[:, :90], series, atol=1e-5)


def test_fast_lengths_are_scipys():
    for least in (*range(1, 600), 4097, 81_921):
        assert fourier.fast_length(least) == scipy.fft.next_fast_len(least, real=True)
