"""Each tracking stage on its own, with the true symbols or the true channel handed in."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from cu_receiver import Waveform
from cu_receiver.estimation.allowance import Allowance
from cu_receiver.estimation.changes import first_change
from cu_receiver.estimation.pulse_fit import paths_of
from cu_receiver.estimation.tones import with_new_tones
from cu_receiver.estimation.tracking.doppler_filter import Scatter
from cu_receiver.estimation.tracking.fit import detect, rotated
from cu_receiver.estimation.tracking.identity import Identities
from cu_receiver.estimation.tracking.independence import are_one_emitter
from cu_receiver.estimation.tracking.measurement import Measurement
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.tracking.refinement import refine
from cu_receiver.estimation.tracking.state import ChannelState, Track
from cu_receiver.estimation.tracking.transmitter_fit import distortion_by_carrier
from cu_receiver.estimation.window import History, Window
from cu_receiver.waveform import PULSES
from tests.estimation.links import BLOCKS, HZ, Link
from tests.model.equations import gaussian

TWO = [(1, 400, 1.3), (0.5j, -700, 3.1)]
TIME = np.arange(20 * BLOCKS)


def true_fit(link, *paths):
    tracks = tuple(Track(Multipath.of(each, link.window, 0.0)) for each in paths or [link.paths])
    return detect(link.window, ChannelState(tracks))


@pytest.mark.parametrize("apart_hz", [-1100.0, 25.0, 5.0, 1.0])
def test_sharp_paths_are_found_exactly_however_close(apart_hz):
    link = Link([(1, 400, 1.3), (0.5j, 400 + apart_hz, 3.1)])
    channel = link.fitted()
    found = paths_of(channel.paths, channel.paths.centre_sample, Waveform(), "sinc")
    assert channel.paths.rigid
    assert channel.scatter is None
    assert [path.doppler_hz for path in found] == pytest.approx([400, 400 + apart_hz], abs=0.1)
    assert [path.delay_samples for path in found] == pytest.approx([1.3, 3.1], abs=0.05)
    assert link.excess(channel) < 1.06


def test_a_drift_is_measured():
    paths = Link(TWO, drift=200.0).fitted().paths
    assert paths.chirp / HZ * 625e3 == pytest.approx([200, 200], abs=2)


def test_a_clock_offset_is_measured_and_predicted():
    link = Link(TWO, ppm=20.0)
    paths = link.fitted().paths
    assert paths.clock_offset == pytest.approx(20e-6, rel=0.03)
    later = paths.centre_sample + len(TIME)
    found = paths_of(paths.predicted(later, paths.half_samples), later, Waveform(), "sinc")
    assert [path.delay_samples for path in found] == pytest.approx([2.12, 3.92], abs=0.05)


def test_a_clock_offset_that_is_only_likely_is_predicted_with_but_not_significant():
    paths = Link(TWO, ppm=20.0).fitted().paths
    doubted = replace(paths, clock=Measurement(20e-6, 10e-6**2))
    later = doubted.predicted(paths.centre_sample + 2 * len(TIME), paths.half_samples)
    assert later.mean_lag - paths.mean_lag == pytest.approx(1.64, abs=0.1)
    assert not doubted.clock.significant


@pytest.mark.parametrize("doppler_hz", [160.0, 1500.0])
def test_scatter_is_cancelled_and_measured(doppler_hz):
    rng = np.random.default_rng(1)
    dopplers = doppler_hz * np.cos(rng.uniform(0, 2 * np.pi, 60))
    gains = 0.5 / np.sqrt(60) * np.exp(2j * np.pi * rng.uniform(size=60))
    link = Link([(1, 0, 1.0), *zip(gains, dopplers, rng.integers(1, 4, 60), strict=True)])
    channel = link.fitted()
    assert link.excess(channel) < 1.2
    assert channel.scattered_power / channel.power == pytest.approx(0.2, abs=0.08)
    assert channel.spread_omega / HZ == pytest.approx(doppler_hz * np.sqrt(0.1), rel=0.25)


def test_phase_noise_is_the_same_case():
    white = np.random.default_rng(1).standard_normal(len(TIME))
    wobble = signal.lfilter(*signal.butter(2, 1e3, fs=625e3), white)
    link = Link(TWO, fading=np.exp(0.1j * wobble / wobble.std()))
    assert link.excess(Multipath.of(link.paths, link.window, 0.0)) > 10
    assert link.excess(link.fitted()) < 1.2


def test_a_transmitters_image_and_leak_are_measured():
    link = Link(TWO, transmitter=lambda x: x + 0.05j * x.conj() - 0.03)
    fit = refine(true_fit(link), Allowance(), 4)
    (track,) = fit.state.tracks
    assert track.transmitter[:2] == pytest.approx([0.05j, -0.03], abs=2e-3)
    assert track.distortion == pytest.approx(0.05**2 + 0.03**2, rel=0.3)
    assert fit.left.floor < 1.1 * link.noise_power
    assert rotated(fit, 0, -1).left.floor == pytest.approx(fit.left.floor, rel=0.02)


@pytest.mark.parametrize("subcarriers", [-2, 0, 4])
def test_an_image_and_a_leak_are_explained_only_about_their_own_carrier(subcarriers):
    carrier = np.exp(2j * np.pi * subcarriers / 16 * TIME)
    link = Link(TWO, transmitter=lambda x: x + 0.05j * carrier**2 * x.conj() - 0.03 * carrier)
    explained = distortion_by_carrier(true_fit(link), 0)
    powers = {each: explained(2 * np.pi * each / 16) for each in (-2, 0, 2, 4)}
    own = powers.pop(subcarriers)
    assert own == pytest.approx((0.05**2 + 0.03**2) * link.paths.total_power, rel=0.3)
    assert max(powers.values()) < own / 10


def test_the_radios_own_image_is_undone():
    clean = Link([(1, 9000, 1.0)])
    link = Link([(1, 9000, 1.0)], added=0.03j * clean.signal.conj())
    fit = refine(true_fit(link), Allowance(), 4)
    assert fit.state.image == pytest.approx(0.03j, abs=1e-3)
    assert not fit.state.tracks[0].distortion


def test_a_tone_is_found_with_both_its_paths():
    link = Link(TWO, added=0.3 * np.exp(1j * TIME) + 0.2 * np.exp(1j * (1 + 900 * HZ) * TIME))
    fit = true_fit(link)
    tones = with_new_tones(link.window, (), fit.decisions.residual, fit.left)
    fit = refine(detect(link.window, replace(fit.state, tones=tones)), Allowance(), 6)
    (tone,) = fit.state.tones
    assert tone.paths.omega == pytest.approx([1, 1 + 900 * HZ], abs=0.1 * HZ)
    assert fit.left.floor < 1.1 * link.noise_power


def two_tones(apart_hz):
    link = Link(TWO, added=0.3 * np.exp(1j * TIME) + 0.1 * np.exp(1j * (1 + apart_hz * HZ) * TIME))
    return link, true_fit(link)


@pytest.mark.parametrize("apart_hz", [3e3, 6e3, 8e3, 12e3, 16e3, 25e3, 40e3])
def test_two_tones_are_each_found_once(apart_hz):
    link, fit = two_tones(apart_hz)
    tones = with_new_tones(link.window, (), fit.decisions.residual, fit.left)
    fit = refine(detect(link.window, replace(fit.state, tones=tones)), Allowance(), 6)
    assert sum(tone.power for tone in fit.state.tones) == pytest.approx(0.3**2 + 0.1**2, rel=0.05)
    assert fit.left.mean < 1.1 * link.noise_power


@pytest.mark.parametrize("copies", [2, 3])
def test_tones_on_one_frequency_do_not_each_take_out_the_same_error(copies):
    link, fit = two_tones(900)
    (tone,) = with_new_tones(link.window, (), fit.decisions.residual, fit.left)
    twins = (tone.scaled(0.8 / copies),) * copies
    fit = refine(detect(link.window, replace(fit.state, tones=twins)), Allowance(), 2)
    assert fit.left.mean < 1.1 * link.noise_power


def test_a_fit_that_cannot_beat_its_rival_is_given_up():
    link = Link(TWO)
    start = true_fit(link, link.paths.only(np.array([0])))
    once, best = (refine(start, Allowance(), passes).cost for passes in (1, 4))
    assert best < once - 0.1
    assert refine(start, Allowance(), 4, rival_cost=best + 0.05).cost == best
    assert refine(start, Allowance(), 4, rival_cost=best - 100).cost == once


def test_lags_that_are_faint_alone_are_expected_together():
    window, lags = Link(TWO).window, np.arange(40)
    paths = Paths.steady(window.centre_sample, 1, np.zeros(1), lags, np.full((1, 40), 0.1))
    channel = Multipath.of(paths, window, 0.0)
    scatter = Scatter(channel.taps.gains, 0.4, np.zeros(1), np.ones(1), 0.0, 0.0, 0.0)
    # Each has a tenth of this noise, so only two can be spared.
    assert len(replace(channel, scatter=scatter).scattered_lags(0.099)) == 38


def test_an_echo_is_no_second_emitter():
    link, other = Link(TWO), Link([(0.7, 100, 2.0)], seed=1)
    first, echo = (link.paths.only(np.array([index])) for index in (0, 1))
    assert are_one_emitter(true_fit(link, first, echo), 0, 1)
    both = Link(TWO, added=other.signal)
    assert not are_one_emitter(true_fit(both, both.paths, other.paths), 0, 1)


def test_an_emitter_found_anew_gets_its_id_and_polarity_back():
    other = Link([(3, 100, 2.0)], seed=1)
    link, identities = Link(TWO, added=other.signal), Identities()
    before = identities.assign(true_fit(link, link.paths, other.paths), anew=True)
    identities.carry_on(before, 1000)
    inverted = replace(link.paths, taps=-link.paths.taps)
    after = identities.assign(true_fit(link, other.paths, inverted), anew=True)
    assert [track.id for track in after.state.tracks] == [1, 0]
    assert (
        np.mean(np.sign(after.decisions.symbols[1]) == np.sign(before.decisions.symbols[0])) > 0.99
    )


@pytest.mark.parametrize(("start", "stop", "change"), [(30_000, 10**6, 30_000), (9000, 9300, None)])
def test_only_a_lasting_disturbance_is_a_change(start, stop, change):
    burst = gaussian(np.random.default_rng(3), len(TIME)) * (start <= TIME) * (stop > TIME)
    assert first_change(true_fit(Link(TWO, added=0.3 * burst))) == pytest.approx(change, abs=40)


@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("delay", [0.0, 0.003, 0.5, 2.731])
def test_taps_are_read_as_their_delay_and_gain(pulse, named, delay):
    gain, lags = 0.6 - 0.3j, np.arange(-10, 14)
    taps = gain * PULSES[pulse].shape(lags - delay)
    paths = Paths.steady(320, 320, np.array([0.01]), 40 + lags, taps[None])
    (path,) = paths_of(paths, 370, Waveform(), pulse if named else None)
    assert (path.delay_samples + 10) % 20 - 10 == pytest.approx(delay, abs=2e-4)
    assert path.gain == pytest.approx(gain * np.exp(0.5j), abs=1e-4)


def test_blocks_beside_missing_samples_are_not_trusted():
    samples = np.ones(20 * 64, np.complex64)
    samples[610] = np.nan
    window = Window.of(Waveform(), 0, samples)
    assert np.flatnonzero(~window.valid[16:-16]).tolist() == [30]
    assert np.flatnonzero(~window.trusted[19:-19]).tolist() == list(range(24, 31))


@pytest.mark.parametrize("seed", range(5))
def test_the_history_gives_back_what_it_took(seed):
    rng, start = np.random.default_rng(seed), 10**12
    stream = gaussian(rng, 5000).astype(np.complex64)
    history, kept = History(Waveform(), start, 700), 0
    while (taken := history.end_sample - start) < len(stream):
        assert np.array_equal(history.between(start + kept, start + taken), stream[kept:taken])
        kept = rng.integers(kept, taken + 1)
        history.release(start + kept)
        history.append(stream[taken:][: rng.integers(900)])


@pytest.mark.parametrize(("second_power", "unsteady_power"), [(0.04, 0.07), (0.3, 0.03)])
def test_a_weak_path_beside_scatter_counts_as_scatter(second_power, unsteady_power):
    window = Window.of(Waveform(), 0, np.ones(81920, np.complex64))
    span, gains = (window.centre_sample, window.half_samples), np.sqrt([[1], [second_power]])
    paths = Paths.steady(*span, np.array([0, 150 * HZ]), np.zeros(1, int), gains)
    sharp = Multipath.of(paths, window, 0.0)
    scatter = Scatter(sharp.taps.gains, 0.03, np.zeros(1), np.full(1, 0.03), 0.0, 50 * HZ, 0.0)
    channel = replace(sharp, power=sharp.power + 0.03, scatter=scatter)
    assert channel.unsteady_share * channel.power == pytest.approx(unsteady_power)
