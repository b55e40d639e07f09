"""Sparse knots against the finest ones, and against plain numpy."""

import numpy as np
import pytest

from cu_receiver import Modulation
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.model.correlation import correlate
from cu_receiver.model.grid import MARGIN, copy_of
from cu_receiver.model.knots import Knots
from cu_receiver.model.ofdm import modulated
from cu_receiver.model.propagation import subtract_arrival
from cu_receiver.model.response import response_of
from tests.model.equations import CASES, Case, grid_of, ofdm_samples, series

EVERY_STRIDE = pytest.mark.parametrize(
    ("name", "columns"), [("paper", 2), ("paper", 4), ("small", 8), ("wide", 1), ("wide", 4)]
)


def sparse(case, columns):
    return case.window.knots._replace(stride=columns * case.window.knots.segments)


@EVERY_STRIDE
def test_a_slow_channel_is_sent_through_as_well_from_sparse_knots(name, columns):
    period = (CASES[name].get("waveform") or Case(0).waveform).block_samples
    slow = {"doppler": 0.4 / (columns * period), "modulations": (Modulation.BPSK,), "snr_db": 200}
    case = Case(1, **CASES[name] | slow)
    case.believe(case.symbols)
    taps = Multipath.of(case.paths[0], case.window, 0.0, sparse(case, columns)).taps
    response, left = response_of(case.ofdm, case.window.width, [taps]), copy_of(case.window.samples)
    subtract_arrival(response, 0, modulated(case.ofdm, case.decisions.symbols), left)
    assert np.std(series(left)) < 10 ** (-60 / 20) * np.std(case.samples)


@pytest.mark.parametrize(("columns", "segments"), [((1, 4), 4), ((2, 8), 2), ((4, 4), 1)])
def test_slow_channels_get_longer_segments_and_arrive_the_same(columns, segments):
    wide = CASES["wide"]["waveform"]
    case = Case(1, waveform=wide, doppler=1 / (max(columns) * wide.block_samples), snr_db=200)
    case.believe(case.symbols)
    taps = [
        Multipath.of(paths, case.window, 0.0, sparse(case, each)).taps
        for paths, each in zip(case.paths, columns, strict=True)
    ]
    response, left = response_of(case.ofdm, case.window.width, taps), copy_of(case.window.samples)
    assert len(response.edges) - 1 == segments
    for emitter in range(2):
        sent = modulated(case.ofdm, case.decisions.symbols_of(emitter))
        subtract_arrival(response, emitter, sent, left)
    assert np.std(series(left)) < 10 ** (-50 / 20) * np.std(case.samples)


@EVERY_STRIDE
def test_the_correlation_at_a_knot_is_the_weighted_mean_of_its_columns(name, columns):
    case, carrier, lags = Case(0, **CASES[name]), 0.3, np.array([-4, 0, 9])
    period, knots = case.waveform.block_samples, sparse(case, columns)
    sent = ofdm_samples(case.symbols[0], case.waveform)
    weights = np.random.default_rng(0).uniform(0.1, 1, knots.width).astype(np.float32)
    grids = (grid_of(sent, period), carrier, lags, case.window.samples)
    pilots = sent * np.exp(1j * carrier * (np.arange(len(sent)) - len(sent) // 2))
    for row, lag in zip(correlate(*grids, knots, weights), lags, strict=True):
        products = pilots.conj() * np.pad(case.samples, 9)[9 + lag :][: len(sent)]
        by_column = np.pad(products.reshape(-1, period).mean(axis=1), MARGIN)
        sums = (
            knots.means((part * weights).astype("f4")) for part in (by_column.real, by_column.imag)
        )
        wanted = (next(sums) + 1j * next(sums)) / np.maximum(knots.means(weights), 1e-9)
        assert np.allclose(row, wanted, atol=2e-5)


@pytest.mark.parametrize(("segments", "columns"), [(1, 2), (1, 8), (3, 1), (3, 4)])
def test_interpolation_loses_no_more_than_the_choice_of_knots_allows_for(segments, columns):
    knots = Knots(20 * segments, segments, 64, segments * columns)
    for radians in (0.5, 1.0, 1.6):
        omega = radians / knots.spacing_samples
        gains, fine = (
            np.exp(1j * omega * k.time(np.arange(k.size))) for k in (knots, knots.finest)
        )
        lost = np.mean(np.abs(knots.on_finest(gains[None].astype("c8")) - fine) ** 2)
        assert lost < 1e-2
        assert knots.sparsest_for(np.array([omega]), np.ones(1), lost).stride < knots.stride
        assert knots.sparsest_for(np.array([omega]), np.ones(1), 40 * lost).stride == knots.stride


def test_each_knot_lies_in_its_own_column():
    knots = Knots(60, 3, 64, 12)
    inside = np.arange(knots.lead, knots.lead + 16)
    assert np.array_equal(knots.nearest(knots.columns[inside]), inside)
    values = np.random.default_rng(0).normal(size=64).astype(np.float32)
    assert np.allclose(knots.means(values)[inside], values.reshape(-1, 4).mean(axis=1))
