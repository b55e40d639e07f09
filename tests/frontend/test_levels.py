import numpy as np
import pytest

from cu_receiver.frontend.levels import clipped_fraction


def eight_bits(sigma, dc=0.0):
    parts = dc + sigma * np.random.default_rng(0).standard_normal(20_000)
    return np.round(parts).clip(-128, 127).astype(np.float32).view(np.complex64)


@pytest.mark.parametrize("dc", [-1.0, -0.5, 0.0, 0.7, 20.0])
@pytest.mark.parametrize("sigma", [0.0, 0.2, 0.4, 1.0, 3.0])
def test_silence_and_a_converters_last_bits_are_not_clipping(sigma, dc):
    assert clipped_fraction(eight_bits(sigma, dc)) == 0


@pytest.mark.parametrize("sigma", [50.0, 200.0, 10_000.0])
def test_an_overdriven_converter_is_clipping(sigma):
    samples = eight_bits(sigma)
    at_a_rail = np.isin(samples.view(np.float32), (-128, 127)).reshape(-1, 2).any(axis=1)
    assert clipped_fraction(samples) == at_a_rail.mean() > 0.01
