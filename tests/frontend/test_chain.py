"""The front end against its definition: time, phase, filter shape, gaps and dead samples."""

from fractions import Fraction

import numpy as np
import pytest

from cu_receiver.errors import InputError
from cu_receiver.frontend.chain import Baseband, FrontEnd, Missing
from cu_receiver.frontend.resampler import impulse_response

RATE = 625e3
SOURCE_RATES = [624.4e3, 40e6 / 63, 1e6, 2.4e6, 2.5e6, 19.999e6, 20e6]


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(2 * count, np.float32).view(np.complex64)


def tone(hz, rate_hz, count, first=0):
    start = float(Fraction(hz) * first / Fraction(rate_hz) % 1)
    return np.exp(2j * np.pi * (start + float(hz / rate_hz) * np.arange(count))).astype(
        np.complex64
    )


def convert(samples, *settings):
    front_end = FrontEnd(RATE, *settings)
    return joined(front_end.push(samples) + front_end.finish())


def joined(pieces):
    return np.concatenate([piece.samples for piece in pieces])


def power_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2))


def test_equal_rates_pass_through_without_a_copy():
    samples = noise(1000)
    front_end = FrontEnd(RATE, RATE, 0.0, 12e3)
    (piece,) = front_end.push(samples)
    assert piece.samples is samples
    assert piece.shift_hz == 0
    assert front_end.gap(7) == [Missing(7)]
    assert front_end.finish() == []


def test_equal_rates_with_an_offset_only_shift():
    samples = noise(100_000)
    expected = samples * tone(-100e3, RATE, len(samples))
    np.testing.assert_allclose(convert(samples, RATE, 100e3), expected, atol=3e-6)


@pytest.mark.parametrize("rate_hz", SOURCE_RATES)
def test_kernels_match_the_plain_sum(rate_hz):
    ratio, offset_hz = rate_hz / RATE, 0.3 * (rate_hz - RATE)
    samples = noise(int(0.06 * rate_hz))
    got = convert(samples, rate_hz, offset_hz, 0.0)
    assert len(got) == np.ceil(len(samples) / ratio)
    shifted = samples * tone(-offset_hz, rate_hz, len(samples))
    outputs = [*range(40), *range(31230, 31270), *range(len(got) - 40, len(got))]
    expected = []
    for k in outputs:
        near = np.arange(max(int((k - 25) * ratio), 0), min(int((k + 25) * ratio), len(samples)))
        expected.append(shifted[near] @ impulse_response(near / ratio - k, ratio) / ratio)
    assert power_db(got[outputs] - expected) - power_db(expected) < -70


@pytest.mark.parametrize("rate_hz", [1e6, 2.4e6, 20e6])
def test_filter_is_flat_over_the_link_and_stops_the_rest(rate_hz):
    def gain_db(place):
        samples = tone(place * RATE, rate_hz, int(0.002 * rate_hz))
        return power_db(convert(samples, rate_hz, 0.0, 0.0)[50:-50])

    assert max(abs(gain_db(place)) for place in np.linspace(-0.47, 0.47, 21)) < 0.2
    assert gain_db(0.5) > -2
    stopband = [*np.linspace(0.62, 0.8, 37), *np.linspace(0.8, rate_hz / RATE / 2, 11)]
    assert max(gain_db(place) for place in stopband) < -60


def test_impulse_response_is_short():
    impulse = np.zeros(4000, np.complex64) + 1e-20
    impulse[2001] = 1
    energy = np.abs(convert(impulse, 2.5e6, 0.0, 0.0)) ** 2
    assert 1 - energy[490:511].sum() / energy.sum() < 1e-6


@pytest.mark.parametrize("rate_hz", SOURCE_RATES)
def test_time_and_phase_are_true_after_thirty_days(rate_hz):
    offset_hz, lost = 0.25 * (rate_hz - RATE), int(30 * 86400 * rate_hz) + 1
    front_end = FrontEnd(RATE, rate_hz, offset_hz, 20e3)
    (missing,) = front_end.gap(lost)
    assert missing == Missing(-(-lost * Fraction(RATE) // Fraction(rate_hz)))
    hz = Fraction(offset_hz) + 123_456
    samples = tone(hz, rate_hz, int(0.07 * rate_hz), lost)
    pieces = front_end.push(samples) + front_end.finish()
    got = joined(pieces)
    expected = tone(123_456 - pieces[0].shift_hz, RATE, len(got), missing.samples)
    assert power_db((got - expected)[50:-50]) < -60


@pytest.mark.parametrize(("rate_hz", "offset_hz"), [(RATE, 5e3), (40e6 / 63, 0.0), (2.4e6, 5e5)])
@pytest.mark.parametrize("seed", range(3))
def test_chunking_changes_nothing(rate_hz, offset_hz, seed):
    rng = np.random.default_rng(seed)
    frame = round(0.05 * rate_hz)
    lengths = [2 * frame + 3, 1, frame, int(rng.integers(frame)), frame + 40]
    runs = [(noise(length, seed) + 0.3, int(rng.integers(1000))) for length in lengths]

    def outputs(cuts):
        front_end, pieces = FrontEnd(RATE, rate_hz, offset_hz), []
        for samples, lost in runs:
            for chunk in np.split(samples, np.sort(rng.integers(0, len(samples), cuts))):
                pieces += front_end.push(chunk)
            pieces += front_end.gap(lost)
        return pieces

    def contents(piece):
        if isinstance(piece, Missing):
            return piece
        return piece.samples.tobytes(), piece.shift_hz, piece.clipped_fraction

    whole = outputs(0)
    assert list(map(contents, outputs(200))) == list(map(contents, whole))
    total = sum(len(p.samples) if isinstance(p, Baseband) else p.samples for p in whole)
    assert total == np.ceil(sum(len(run) + lost for run, lost in runs) * RATE / rate_hz)


def test_dc_is_removed_from_the_start_and_through_a_glitch():
    samples = noise(480_000)
    clean = convert(samples, 2.4e6, 100e3, 0.0)
    samples = samples + (3 - 2j)
    samples[130_000] = 1e30
    error = convert(samples, 2.4e6, 100e3, 0.0) - clean
    assert power_db(error[:30_000]) < -35
    assert power_db(error[40_000:]) < -40


@pytest.mark.parametrize("dead", [0, np.nan, np.inf, complex(1, -np.inf)])
@pytest.mark.parametrize("rate_hz", [RATE, 2.5e6])
def test_dead_runs_come_out_as_zeros_and_poison_nothing(dead, rate_hz):
    step = round(rate_hz / RATE)
    samples = noise(150_000 * step) + 2
    clean = convert(samples, rate_hz, 100e3, None)
    samples[20_000 * step : 90_000 * step] = dead
    got = convert(samples, rate_hz, 100e3, None)
    np.testing.assert_array_equal(np.flatnonzero(got == 0), np.arange(20_000, 90_000))
    assert power_db(np.delete(got - clean, np.s_[19_988:90_012])) < -30


def test_single_zeros_of_a_quiet_radio_are_not_dead():
    samples = np.round(0.7 * noise(100_000).view(np.float32)).view(np.complex64)
    assert np.all(convert(samples, 2.5e6, 0.0, 0.0) != 0)


@pytest.mark.parametrize("limit", [1.5, 2.5, 10.0])
def test_clipping_is_measured_at_the_source(limit):
    parts = noise(250_000).view(np.float32)
    true_fraction = np.mean(np.any(np.abs(parts.reshape(-1, 2)) >= limit, axis=1))
    samples = np.clip(parts, -limit, limit).view(np.complex64)
    (piece,) = FrontEnd(RATE, 2.5e6).push(samples)
    assert piece.clipped_fraction == pytest.approx(true_fraction, rel=0.15)


@pytest.mark.parametrize(
    ("rate_hz", "offset_hz", "reason"),
    [
        (624e3, 0, "too low"),
        (float("nan"), 0, "too low"),
        (21e6, 0, "over the limit of 20 MS/s"),
        (1.25e6, -400e3, "does not fit"),
        (RATE, 400e3, "does not fit"),
    ],
)
def test_refuses_a_source_that_cannot_hold_the_link(rate_hz, offset_hz, reason):
    with pytest.raises(InputError, match=reason):
        FrontEnd(RATE, rate_hz, offset_hz)


def test_the_widest_ratio_works():
    front_end = FrontEnd(1e3, 20e6, 1e6)
    got = joined(front_end.push(tone(1e6 + 100, 20e6, 1_200_000)) + front_end.finish())
    assert power_db((got - tone(100, 1e3, 60))[12:-12]) < -60
