"""The steps that keep a fit from settling on turned symbols, or on merged paths."""

from dataclasses import replace

import numpy as np
import pytest

from cu_receiver import Waveform
from cu_receiver.estimation.alternatives import with_comb_as_two_paths
from cu_receiver.estimation.blind.slips import turn_by_paths
from cu_receiver.estimation.close_paths import with_close_paths_parted
from cu_receiver.estimation.pulse_fit import paths_of
from cu_receiver.estimation.tracking.band_edge import edge_subcarriers
from cu_receiver.estimation.tracking.band_turns import with_bands_turned_back
from cu_receiver.estimation.tracking.fit import detect
from cu_receiver.estimation.tracking.least_squares import (
    least_squares,
    pilots_of,
)
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.tracking.state import ChannelState, Track
from cu_receiver.model.grid import MARGIN, column_power, copy_of
from cu_receiver.model.propagation import subtract_arrival
from cu_receiver.model.response import response_of
from cu_receiver.waveform import PULSES
from tests.estimation.links import HZ, LAGS, Link
from tests.model.equations import gaussian, grid_of


def steady(taps, lags):
    return Paths.steady(0, 1000, np.zeros(1), lags, taps[None])


@pytest.mark.parametrize(("ways", "echo"), [(2, 0.95j), (2, -0.9), (4, 0.4), (4, 0.6j)])
def test_a_turned_band_is_turned_back_and_a_true_null_is_left(ways, echo):
    lags = np.arange(-7, 9)
    taps = PULSES["sinc"].shape(lags) + echo * PULSES["sinc"].shape(lags - 2.0)
    assert with_bands_turned_back(steady(taps, lags), 16, ways, 14) is None
    turns = np.where(np.isin(np.arange(16), [3, 4, 5]), np.exp(2j * np.pi / ways), 1)
    mended = with_bands_turned_back(
        steady(np.fft.ifft(np.fft.fft(taps) * turns), lags), 16, ways, 14
    )
    assert abs(np.vdot(mended.on_lags(lags).taps[0, 0], taps)) > 0.95 * np.vdot(taps, taps).real


def test_the_bands_edge_is_measured_right_though_its_symbols_are_inverted():
    link = Link([(1, 0, 2.2)])
    window, wrong = link.window, link.symbols.real.copy()
    wrong[:, 8] *= -1
    symbols = np.pad(wrong.T, ((0, 0), (MARGIN, MARGIN)))[None].astype(np.float32, order="C")
    nothing = replace(link.paths, taps=1e-3 * link.paths.taps)
    taps, weights = Multipath.of(nothing, window, 0.0).taps, window.trusted.astype(np.float32)

    def edge_response(erased):
        pilots, left = pilots_of(window, symbols, erased), window.samples
        raw = least_squares(
            window, taps, LAGS, pilots, 1.0, left, column_power(left), weights, erased=erased
        )
        return raw.gains[:, 100:-100].mean(axis=1) @ (-1.0) ** LAGS

    true = link.paths.taps[0, 0] @ (-1.0) ** LAGS
    assert (edge_response(()) / true).real < 0
    assert edge_response(edge_subcarriers(Waveform(), 0.0)) == pytest.approx(true, rel=0.3)


@pytest.mark.parametrize(("ways", "turn"), [(2, -1), (4, 1j), (4, -1)])
def test_a_lasting_slip_is_undone_and_a_faded_patch_is_left(ways, turn):
    blocks, slips = np.arange(4000), np.ones((4, 4000), complex)
    along = np.exp(1j * blocks / 2000) + 0.3 * gaussian(np.random.default_rng(0), 4, 4000)
    along[0, 1000:1040] *= -0.4
    slips[1, 2500:] = slips[2, 700:1500] = turn
    turns = (along * slips).astype("c8")
    turn_by_paths(turns, np.arange(4) / 4 - 3 / 8, ways, 1, 0.4)
    assert np.mean(turns * slips != 1) < 5e-4


@pytest.mark.parametrize("ways", [2, 4])
@pytest.mark.parametrize(("late_samples", "cycles_off"), [(1.5, 0), (0, 3), (-1, -2)])
def test_errors_of_the_predicted_timing_and_phase_are_no_slips(ways, late_samples, cycles_off):
    cycles, time = np.arange(-7, 8) / 16, np.arange(4096) / 4096
    along = np.exp(2j * np.pi * (cycles_off / ways + late_samples * cycles[:, None]) * time)
    turns = (along + 0.25 * gaussian(np.random.default_rng(0), 15, 4096)).astype("c8")
    turn_by_paths(turns, cycles, ways, 1, 0.06)
    assert np.all(turns == 1)


def test_taps_of_lower_order_leave_no_more_than_the_noise_hides():
    link = Link([(1, 400, 1.3), (0.5j, -700, 3.1)], snr_db=25)
    window, channel = link.window, Multipath.of(link.paths, link.window, 0.0)
    response = response_of(window.ofdm, window.width, [channel.taps], link.noise_power)
    left = copy_of(window.samples)
    subtract_arrival(response, 0, grid_of(link.sent, 20), left)
    assert set(np.count_nonzero(response.slots, axis=1)) >= {1, 2}
    assert column_power(left - link.residual(channel))[100:-100].mean() < 0.015 * link.noise_power


@pytest.mark.parametrize(
    ("pulse", "apart_hz", "delays"),
    [("triangle", 0.15, (0.3, 0.55)), ("triangle", 0.2, (0.1, 1.2)), ("sinc", 0.0, (0.4, 1.5))],
)
def test_close_paths_are_told_apart_by_a_known_pulse(pulse, apart_hz, delays):
    half, noise_power, lags = 40960, 10**-2.5, np.arange(-9, 12)
    gains, shapes = np.array([1.2 + 0.4j, 0.5 - 0.6j]), PULSES[pulse].shape(lags - np.c_[[*delays]])
    merged = Paths.steady(0, half, np.array([300 * HZ]), lags, (gains @ shapes)[None])
    turn = apart_hz * HZ * half
    merged.taps[1, 0] = 1j * turn * gains[1] * shapes[1]
    merged.taps[2, 0] = -(turn**2) / 3 * gains[1] * shapes[1]
    merged.taps[0, 0] -= turn**2 / 6 * gains[1] * shapes[1]
    merged.taps[0] += (
        gaussian(np.random.default_rng(0), len(lags)) * (noise_power / 2 / half) ** 0.5
    )
    parted = with_close_paths_parted(merged, PULSES[pulse], noise_power)
    found = paths_of(parted, 0, Waveform(), pulse)
    assert [path.delay_samples for path in found] == pytest.approx(delays, abs=0.02)
    assert [path.gain for path in found] == pytest.approx(list(gains), abs=0.05)
    alone = steady(gains[0] * shapes[0], lags)
    assert with_close_paths_parted(alone, PULSES[pulse], noise_power) is alone


@pytest.mark.parametrize("phase", [-0.8, 0.0, 2.5])  # a fit makes the middle tooth the strongest
def test_two_paths_are_read_from_the_comb_that_their_rectified_beat_leaves(phase):
    link = Link([(1, 900, 1.3), (0.8j, -200, 1.6)])
    odd = np.arange(-7, 8, 2)
    harmonics = 2 / np.pi * (-1.0) ** (abs(odd) // 2) / abs(odd) * np.exp(1j * phase * odd)
    teeth = np.zeros((len(odd) + 1, len(LAGS)), complex)
    teeth[1:] += np.outer(harmonics, link.paths.taps[0, 0])
    teeth[:-1] += np.outer(harmonics, link.paths.taps[0, 1])
    omega = HZ * (350 + 1100 * np.arange(-4, 5))
    comb = Paths.steady(link.paths.centre_sample, link.paths.half_samples, omega, LAGS, teeth)
    fit = detect(link.window, ChannelState((Track(Multipath.of(comb, link.window, 0.0)),)))
    restored = with_comb_as_two_paths(fit, 0)
    assert sorted(restored.heard[0].paths.omega / HZ) == pytest.approx([-200, 900])
    assert restored.left.mean < 0.01
    assert with_comb_as_two_paths(restored, 0) is None
