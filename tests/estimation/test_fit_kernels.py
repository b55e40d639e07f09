"""The kernels that fit a channel, against plain numpy."""

from dataclasses import replace

import numpy as np
import pytest
from numba import njit
from numpy.polynomial.legendre import legvander
from scipy.linalg import solve_toeplitz

from cu_receiver.estimation.blind.slips import join_in_time, turn_across_band
from cu_receiver.estimation.tracking.basis import NODE, Basis, write_normal_equations
from cu_receiver.estimation.tracking.doppler_filter import wiener_filter
from cu_receiver.estimation.tracking.doppler_spectrum import DopplerSpectrum, summed_power
from cu_receiver.estimation.tracking.extension import extend
from cu_receiver.estimation.tracking.least_squares import RawTaps
from cu_receiver.estimation.tracking.measurement import Measurement
from cu_receiver.estimation.tracking.path_fit import PathFit, fit_flexible, smoothed
from cu_receiver.estimation.tracking.paths import Earlier, Paths
from cu_receiver.estimation.tracking.rigid_paths import fit_rigid
from cu_receiver.estimation.window import Window
from cu_receiver.model.knots import Knots
from cu_receiver.model.taps import Taps, lag_power
from cu_receiver.waveform import PULSES, Waveform
from tests.model.equations import gaussian

WINDOW = Window.of(Waveform(), 0, np.ones(20 * 480, np.complex64))
LAGS, CARRIER = np.array([-1, 0, 1, 4]), 0.004
TIMES = WINDOW.knots.time(np.arange(WINDOW.knots.size))


def some_paths(orders=3):
    taps = (
        gaussian(np.random.default_rng(0), 3, 2, len(LAGS))
        * np.array([1, 0.03, 0.03])[:, None, None]
    )
    taps[orders:] = 0
    span = (WINDOW.centre_sample, WINDOW.half_samples)
    return Paths(*span, np.array([0.01, -0.002]), np.array([2e-8, 0.0]), LAGS, taps)


def basis_matrix(paths):
    """A row for each order of each path."""
    turns = np.exp(
        1j * (np.outer(paths.omega - CARRIER, TIMES) + np.outer(paths.chirp, TIMES**2) / 2)
    )
    legendre = legvander(np.clip(TIMES / paths.half_samples, -1, 1), 2).T
    return (legendre[:, None] * turns).reshape(6, -1)


def raw_taps(gains, lags=LAGS, noise_power=1e-9):
    weights = WINDOW.trusted_weights
    weight = float(weights.sum())
    noise = noise_power * weights.sum() * np.eye(len(lags), dtype="c8")
    span = (WINDOW.centre_sample, WINDOW.half_samples)
    return RawTaps(
        WINDOW, WINDOW.knots, CARRIER, lags, gains.astype("c8"), weights, weight,
        noise.astype("c8"), float(noise.trace().real), 0.0, *span,
    )  # fmt: skip


@njit(_nrt=False)
def normal_equations(basis, omega, chirp, gains, weights, gram, projections):
    write_normal_equations(basis, omega, chirp, gains, weights, gram, projections)


def test_the_basis_kernels_are_their_matrix_products():
    paths = some_paths()
    matrix, gains = basis_matrix(paths), paths.gains(WINDOW, WINDOW.knots, CARRIER)
    sent = paths.taps * np.exp(1j * np.outer(paths.omega, LAGS))
    assert np.allclose(gains, sent.reshape(6, -1).T @ matrix, atol=1e-4)
    weights = np.random.default_rng(1).uniform(size=len(TIMES)).astype(np.float32)
    gram, projections = np.empty((6, 6), complex), np.empty((6, len(LAGS)), complex)
    basis = Basis.of(WINDOW.knots, 0, WINDOW.half_samples, CARRIER)
    normal_equations(basis, paths.omega, paths.chirp, gains, weights, gram, projections)
    adjoint = matrix.conj() * weights / weights.sum()
    assert np.allclose(gram, adjoint @ matrix.T, atol=1e-5)
    assert np.allclose(projections, adjoint @ gains.T, atol=1e-4)


def test_the_powers_are_the_means_over_time():
    paths = some_paths()
    power = (
        abs(np.tensordot(legvander(np.arange(-0.9995, 1, 0.001), 2), paths.taps, 1)) ** 2
    ).mean(0)
    assert np.allclose(paths.power, power.sum(axis=1), rtol=1e-5)
    assert np.allclose(paths.lag_power, power.sum(axis=0), rtol=1e-5)
    assert paths.mean_lag == pytest.approx(np.average(LAGS, weights=power.sum(axis=0)), abs=1e-5)


@pytest.mark.parametrize("rigid", [True, False])
def test_a_fit_gives_back_its_paths_from_wrong_frequencies(rigid):
    paths = some_paths(1 if rigid else 3)
    gains = paths.gains(WINDOW, WINDOW.knots, CARRIER)
    start = Paths.steady(
        0, 1, paths.omega + np.array([0.4, -0.3]) / paths.half_samples, LAGS, paths.taps[0]
    )
    fit = fit_rigid(start, raw_taps(gains)) if rigid else fit_flexible(start, raw_taps(gains), 0.0)
    assert np.sort(fit.paths.omega) == pytest.approx(
        np.sort(paths.omega), abs=(1e-4 if rigid else 0.1) / 4800
    )
    assert (
        abs(fit.paths.gains(WINDOW, WINDOW.knots, CARRIER) - gains)[:, WINDOW.trusted].max() < 2e-3
    )
    assert rigid or fit_rigid(start, raw_taps(gains)) is None


def drift_error(earlier_chirp, seed):
    """Of a noisy fit that follows a window with this drift, as a share of the true drift."""
    chirp, half, noise_power = 2e-8, WINDOW.half_samples, 0.01
    taps = gaussian(np.random.default_rng(0), 1, len(LAGS))
    true = Paths.steady(WINDOW.centre_sample, half, np.array([0.01]), LAGS, taps)
    start = true = replace(true, chirp=np.array([chirp]))
    if earlier_chirp is not None:
        before = (0.01 - 2 * half * earlier_chirp,)
        start = replace(
            true, earlier=Earlier(true.clock, true.centre_sample - 2 * half, half, before)
        )
    gains = true.gains(WINDOW, WINDOW.knots, CARRIER)
    gains += noise_power**0.5 * gaussian(np.random.default_rng(seed), *gains.shape)
    fit = fit_flexible(start, raw_taps(gains, noise_power=noise_power), 0.0)
    floor = np.array([noise_power / WINDOW.trusted_weights.sum()])
    return smoothed(fit, floor, one_drift=False).chirp[0] / chirp - 1


def test_the_last_windows_frequency_sharpens_a_drift_unless_that_has_changed():
    alone, steady, changed = (
        np.linalg.norm([drift_error(earlier, seed) for seed in range(30)])
        for earlier in (None, 2e-8, -1e-8)
    )
    assert steady < alone / 4
    assert changed < 1.2 * alone


def sliding_pulse(timing_slope, u, lags):
    return PULSES["sinc"].shape(lags - 0.3 - timing_slope * u[:, None])


def sliding_path(timing_slope, centre_sample, half_samples):
    """With the quadratic taps that a fit would find."""
    lags, u = np.arange(-12, 13), np.linspace(-0.99, 0.99, 100)
    taps = np.linalg.lstsq(legvander(u, 2), sliding_pulse(timing_slope, u, lags))[0][:, None]
    clock = Measurement(timing_slope / half_samples, 1e-20)
    return Paths(centre_sample, half_samples, np.zeros(1), np.zeros(1), lags, taps + 0j, clock)


@pytest.mark.parametrize("timing_slope", [0.3, -0.55, 0.85])
def test_the_orders_that_a_clock_offset_implies_follow_a_sliding_pulse(timing_slope):
    path = sliding_path(timing_slope, WINDOW.centre_sample, WINDOW.half_samples)
    u = TIMES[WINDOW.trusted] / WINDOW.half_samples
    true = sliding_pulse(timing_slope, u, path.lags)
    quadratic = legvander(u, 2) @ path.taps[:, 0]
    continued = path.gains(WINDOW, WINDOW.knots, 0.0)[:, WINDOW.trusted].T
    assert np.linalg.norm(continued - true) < 0.2 * np.linalg.norm(quadratic - true)


@pytest.mark.parametrize(
    ("ppm", "most_db"), [(0, -100), (4, -35), (-13, -48), (13, -48), (20, -33)]
)
def test_the_taps_are_predicted_under_a_clock_offset(ppm, most_db):
    half, nodes = 40960, NODE * np.arange(-1, 2)
    timing_slope = 1e-6 * ppm * half
    later = sliding_path(timing_slope, 0, half).predicted(2 * half, half)
    true = sliding_pulse(timing_slope, 2 + nodes, later.lags)
    error = legvander(nodes, 2) @ later.taps[:, 0] - true
    assert (abs(error) ** 2).sum(axis=1).mean() < 10 ** (most_db / 10)


def test_the_doppler_filter_is_wieners_on_the_eigenvectors():
    rng, lags = np.random.default_rng(0), np.arange(6)
    shapes = np.linalg.qr(gaussian(rng, 6, 2))[0] * [1, 0.3]
    spectra = gaussian(rng, 2, len(TIMES)) * (abs(np.fft.fftfreq(len(TIMES)) - 0.05) < 0.04)
    true = shapes @ np.fft.ifft(spectra, norm="ortho")
    seen = (true + 0.03 * gaussian(rng, *true.shape)) * WINDOW.trusted
    raw = raw_taps(seen, lags, 0.03**2)
    by_lag = np.fft.fft(seen)
    rows = by_lag.astype("c8")
    scatter = wiener_filter(DopplerSpectrum(raw, rows, summed_power(rows)))

    vectors = np.linalg.eigh(by_lag @ by_lag.conj().T)[1][:, -2:]
    parts = vectors.conj().T @ by_lag
    bands = (abs(parts) ** 2).reshape(2, -1, 8).mean(axis=2)
    bands = (np.roll(bands, 1, 1) + bands + np.roll(bands, -1, 1)) / 3
    ratio = bands / np.maximum(raw.noise[0, 0].real, bands[:, 24:40].mean(axis=1, keepdims=True))
    wanted = vectors @ np.fft.ifft(parts * np.repeat((1 - 1 / ratio) * (ratio >= 2.5), 8, axis=1))
    assert np.linalg.norm(scatter.gains - wanted) < 0.01 * np.linalg.norm(wanted)
    assert scatter.power == pytest.approx((abs(wanted) ** 2).sum() / raw.weight, rel=0.01)
    assert scatter.mean_omega == pytest.approx(CARRIER + 0.05 * 2 * np.pi / 20, rel=0.1)


@pytest.mark.parametrize("scatter_db", [30, 60, 90])
@pytest.mark.parametrize("seed", range(3))
def test_the_doppler_filter_leaves_only_noise_however_loud_the_scatter(scatter_db, seed):
    rng, deviation = np.random.default_rng(seed), 10 ** (-scatter_db / 20)
    spectra = gaussian(rng, 3, len(TIMES)) * (abs(np.fft.fftfreq(len(TIMES))) < 0.04)
    true = gaussian(rng, 12, 3) @ np.fft.ifft(spectra, norm="ortho")
    seen = true + deviation * gaussian(rng, *true.shape)
    rows, raw = np.fft.fft(seen).astype("c8"), raw_taps(seen, np.arange(12), deviation**2)
    scatter = wiener_filter(DopplerSpectrum(raw, rows, summed_power(rows)))
    assert np.mean(abs(scatter.gains - true) ** 2) < 0.2 * np.mean(abs(seen - true) ** 2)


def test_taps_are_continued_by_the_yule_walker_predictor():
    rng, weights = np.random.default_rng(0), np.pad(np.ones(500, "f4"), (4, 8))
    lines = np.exp(1j * np.outer(rng.uniform(-0.3, 0.1, 12), np.arange(512)))
    seen = np.pad((gaussian(rng, 12) @ lines + 0.05 * gaussian(rng, 512)) * weights, (0, 64))
    series = np.array([seen, 0.1j * seen], "c8")
    extend(series, weights)

    correlation = np.array([np.vdot(seen[: 576 - lag], seen[lag:]) for lag in range(7)])

    def predictor(noise_share):
        loaded = correlation[:6] * [1 + 1e-5 + noise_share, 1, 1, 1, 1, 1]
        return solve_toeplitz(loaded, correlation[1:])

    whitener = np.r_[1, -predictor(0)]
    noise = abs(np.convolve(seen, whitener)) ** 2 / np.vdot(whitener, whitener).real
    first, last = (500 * noise[at : at + 8].mean() / correlation[0].real for at in (10, 496))
    assert series[0, 504] == pytest.approx(predictor(last) @ seen[503:497:-1], rel=0.01)
    assert series[0, 3] == pytest.approx(predictor(first).conj() @ seen[4:10], rel=0.01)
    assert np.allclose(series[:, 4:504], [seen[4:504], 0.1j * seen[4:504]])
    assert np.allclose(series[1], 0.1j * series[0], atol=1e-4)


def test_noise_at_one_end_is_not_amplified_past_it():
    rng, weights = np.random.default_rng(0), np.pad(np.ones(4000, "f4"), 48)
    slow = gaussian(rng, 40, 30) @ np.exp(1j * np.outer(rng.uniform(-0.03, 0.03, 30), range(4096)))
    seen = slow / 30**0.5
    seen[:, 4032:] += 0.5 * gaussian(rng, 40, 64)
    series = np.pad(seen * weights, ((0, 0), (0, 256))).astype("c8")
    extend(series, weights)
    errors = np.mean(abs(series[:, :4096] - slow / 30**0.5) ** 2, axis=0)
    assert errors[4048:4056].max() < 0.5**2
    assert errors[44:48].max() < 0.02


def test_the_doppler_filter_holds_to_the_ends_of_a_window():
    rng = np.random.default_rng(0)
    true = gaussian(rng, 2, 30) @ np.exp(1j * np.outer(rng.uniform(-0.1, 0.1, 30), TIMES / 20))
    seen = (true + 0.03 * gaussian(rng, *true.shape)) * WINDOW.trusted
    raw = raw_taps(seen, np.arange(2), 0.03**2)
    errors = abs(wiener_filter(DopplerSpectrum.of(raw, raw.gains)).gains - true) ** 2
    assert errors[:, WINDOW.trusted].max() < 1e-3 * np.mean(abs(true) ** 2)


def test_of_two_paths_that_have_merged_only_one_is_dropped():
    omega, taps = CARRIER + np.array([0, 1e-9, 0.01]), np.array([[0.4], [0.6], [0.4]])
    paths = Paths.steady(WINDOW.centre_sample, WINDOW.half_samples, omega, np.arange(1), taps)
    raw = raw_taps(np.zeros((1, len(TIMES))), np.arange(1), 1e-3)
    fit = PathFit(paths, np.array([[2e4, 2e4, 1]]), None)
    revised = DopplerSpectrum.of(raw, raw.gains).revised(fit, np.full(3, 1e-4))
    assert revised.omega.tolist() == omega[1:].tolist()


def test_a_line_takes_its_share_of_the_doppler_spectrum():
    seen = (np.exp(0.004j * TIMES) + 0.5 * np.exp(-0.02j * TIMES)) * WINDOW.trusted
    raw = raw_taps(seen[None], np.arange(1), 1e-6)
    spectrum = DopplerSpectrum.of(raw, raw.gains)
    assert spectrum.share_apart_from(np.zeros(0)) == pytest.approx(1)
    assert spectrum.share_apart_from(CARRIER + np.array([0.004])) == pytest.approx(0.22, abs=0.05)
    assert spectrum.share_apart_from(CARRIER + np.array([0.004, -0.02])) < 0.08


def test_a_step_that_hides_in_a_null_is_kept_and_inverts_nothing():
    slips = np.ones((15, 40), complex)
    slips[:6, 5:] = -1
    responses = (np.where(np.arange(15) < 6, 2, 1)[:, None] * slips).astype("c8")
    turns = slips.astype("c8")
    turns[:, 15:27] = 1  # the step is not seen here
    turns[:, 27:] *= -1  # and then its stronger side is taken to be right
    join_in_time(responses, 2, 2, turns)
    assert np.allclose(turns * slips, 1)


def test_the_distance_counts_the_lags_that_only_one_has():
    rng, knots = np.random.default_rng(0), Knots(20, 1, 64)
    ours, theirs = gaussian(rng, 2, 6, 64).astype("c8")
    ours[[0, 4]] = theirs[[2, 5]] = 0
    one, two = (Taps(0.0, np.flatnonzero(g[:, 0]), g[g[:, 0] != 0], knots) for g in (ours, theirs))
    weights = rng.uniform(size=64).astype(np.float32)
    assert one.distance(two, weights) == pytest.approx((abs(ours - theirs) ** 2 @ weights).sum())
    assert np.allclose(lag_power(ours, weights), np.average(abs(ours) ** 2, 1, weights))
    assert np.allclose(lag_power(ours, 0 * weights), np.mean(abs(ours) ** 2, 1))


@pytest.mark.parametrize(("ways", "turn"), [(2, -1), (4, 1j), (4, -1j)])
def test_a_step_across_the_band_is_undone_and_joined_in_time(ways, turn):
    steering = np.exp(-2j * np.pi * np.outer(np.arange(15), [0, 0.5, 1]) / 16)
    precision = np.linalg.inv(steering @ steering.conj().T + 0.01 * np.eye(15)).astype("c8")
    slips = np.ones((15, 21), complex)
    slips[:4, 5:12] = slips[:11, 12:] = turn  # in the end it holds most of the band
    responses = ((steering @ [1, 0.2j, -0.1])[:, None] * slips).astype("c8")
    turns = np.ones_like(responses)
    turn_across_band(responses, precision, ways, turns)
    assert np.allclose(turns * slips, np.where(np.arange(21) < 12, 1, turn))
    join_in_time(responses, ways, 2, turns)
    assert np.allclose(turns * slips, 1)
