"""Scatter against its statistics, measured on a tone, and against a plain sum of its rays."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0

from cu_receiver.simulation import SCENES, Ray, Scene, draw, simulate
from cu_receiver.waveform import Waveform

RATE_HZ = 20e3
# A tone shows the channel's gain itself, and a slow waveform makes a long look at it cheap.
TONE = Scene(
    seconds=8.0,
    waveform=Waveform(rate_hz=RATE_HZ),
    snr_db=150.0,
    sjr_db=0.0,
    uav_on=(),
    jammer="tone",
    jammer_carrier_hz=0.0,
    jammer_paths=(Ray(gain=2j, doppler_hz=0, delay_samples=0),),
    jammer_rice_db=6.0,
)


def power(samples):
    return np.mean(np.abs(samples) ** 2)


@pytest.mark.parametrize("rice_db", [-3.0, 6.0, 15.0])
def test_the_measured_k_factor_is_the_stated_one(rice_db):
    gain = simulate(replace(TONE, jammer_rice_db=rice_db), 1).samples
    assert gain.mean() == pytest.approx(2j, abs=0.02)
    assert 10 * np.log10(4 / gain.var()) == pytest.approx(rice_db, abs=0.2)


@pytest.mark.parametrize(("carrier_hz", "greatest_hz"), [(27e9, 1800), (2.4e9, 160)])
def test_the_scatter_fades_as_jakes_and_rayleigh_say(carrier_hz, greatest_hz):
    fade = simulate(replace(TONE, carrier_hz=carrier_hz), 2).samples - 2j
    lags = np.arange(1, round(2 * RATE_HZ / greatest_hz))
    correlation = np.array([np.vdot(fade[:-lag], fade[lag:]) / (len(fade) - lag) for lag in lags])
    expected = j0(2 * np.pi * greatest_hz * lags / RATE_HZ)
    assert np.abs(correlation / power(fade) - expected).max() < 0.1
    spectrum = np.abs(np.fft.fft(fade * np.hanning(len(fade)))) ** 2
    beyond = np.abs(np.fft.fftfreq(len(fade), 1 / RATE_HZ)) > greatest_hz + 2
    assert spectrum[beyond].sum() < 1e-6 * spectrum.sum()
    assert np.mean(np.abs(fade) ** 2 < 0.1 * power(fade)) == pytest.approx(0.095, abs=0.02)


def test_the_truth_gives_the_measured_spread_share_and_power():
    paths = (
        Ray(gain=1, doppler_hz=900, delay_samples=0),
        Ray(gain=0.5, doppler_hz=-300, delay_samples=1),
    )
    scene = replace(TONE, jammer_paths=paths, carrier_error_hz=2e3, jammer_rice_db=3.0)
    gain = simulate(scene, 3).samples
    (told,) = draw(replace(scene, jammer="ofdm"), 3).channel(0).emitters
    hertz = np.fft.fftfreq(len(gain), 1 / RATE_HZ)
    spectrum = np.abs(np.fft.fft(gain * np.hanning(len(gain)))) ** 2
    spread_hz = np.sqrt(np.cov(hertz, aweights=spectrum, ddof=0))
    sharp = (np.abs(hertz - 2900) < 0.5) | (np.abs(hertz - 1700) < 0.5)
    assert told.doppler_spread_hz == pytest.approx(spread_hz, rel=0.02)
    assert told.scattered_share == pytest.approx(spectrum[~sharp].sum() / spectrum.sum(), abs=0.01)
    assert told.power == pytest.approx(power(gain), rel=0.02)
    assert (len(told.paths), told.distortion_db) == (2, None)


@pytest.mark.parametrize("prefix", [0, 1, 4, 8])
def test_scatter_stays_within_the_prefix_and_leaves_the_paths_alone(prefix):
    scene = replace(SCENES["cold-start"], waveform=Waveform(prefix=prefix))
    for seed in range(10):
        uav = draw(replace(scene, uav_rice_db=6.0), seed).uav
        delays = [ray.delay_samples for ray in uav.rays + uav.scatter]
        assert 0.4 * prefix <= np.ptp(delays) <= 0.75 * prefix
        assert uav.rays == draw(scene, seed).uav.rays
