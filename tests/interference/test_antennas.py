"""Two antennas through the combiner, and on through the receiver."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cu_receiver import InputError, Receiver, Settings, Waveform
from cu_receiver.frontend.chain import Baseband
from cu_receiver.interference.antennas.combiner import Combiner, combine
from cu_receiver.receiver import EstimationStage, FrontEndStage
from cu_receiver.simulation import SCENES, Jammer, simulate
from cu_receiver.sources.base import Gap
from tests.receiver.reception import Reception, feed, receive

OWN_RATE = {"source_rate_hz": None}
TWICE_THE_RATE = {"source_rate_hz": 1.25e6}


@functools.cache
def scene(name="barrage", seconds=0.12, **changes):
    return simulate(replace(SCENES[name], seconds=seconds, **changes), 1)


def frames(samples, settings):
    combiner = Combiner(settings)
    return [*combiner.push(samples), *combiner.flush()]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("barrage", {"offset_hz": 550e3}),
        ("barrage", {"sjr_db": -5.0, **TWICE_THE_RATE}),
        ("barrage", {"waveform": Waveform(subcarriers=64, prefix=16), **TWICE_THE_RATE}),
        ("barrage", {"jammer": Jammer.HOPPER, **TWICE_THE_RATE}),
        ("barrage-walking", TWICE_THE_RATE),
        ("unequal-antennas", {"second_gain_db": -25.0, **TWICE_THE_RATE}),
    ],
)
def test_a_jammer_is_nulled_from_the_first_block(name, changes):
    assert receive(name, 1, seconds=0.14, **changes).ber() < 3e-3


def test_one_of_those_antennas_alone_receives_nothing():
    assert receive("barrage", 1, {"channels": (0,)}, seconds=0.07, **TWICE_THE_RATE).ber() > 0.4


def test_at_the_waveforms_rate_only_the_aliased_edge_is_lost():
    reception = receive("barrage", 1, seconds=0.14, **OWN_RATE)
    wrong = (reception.bits != reception.truth.uav.bits(0, len(reception.bits)))[8:-8].mean(axis=0)
    inner = np.r_[wrong[:5], wrong[-4:]]
    assert min(inner.mean(), 1 - inner.mean()) < 2e-3


def test_a_link_that_starts_under_the_jammer_is_heard_at_once():
    reception = receive("barrage", 1, seconds=0.3, uav_on=((0.2, 1.0),), **TWICE_THE_RATE)
    assert reception.ber(0.202) < 3e-3


@pytest.mark.parametrize("error_hz", [0.0, 100e3])
def test_the_carrier_is_found_from_the_link_and_not_from_a_nulls_remains(error_hz):
    changes = {"sjr_db": -30.0, "uav_on": ((0.13, 1.0),), "carrier_error_hz": error_hz}
    made = simulate(replace(SCENES["barrage"], seconds=0.22, **changes, **TWICE_THE_RATE), 0)
    pieces = FrontEndStage(made.truth.settings(los_doppler_hz=None)).push(made.samples)
    shifts_hz = [piece.shift_hz for piece in pieces if isinstance(piece, Baseband)]
    assert shifts_hz[:2] == [0, 0]
    assert shifts_hz[-1] == pytest.approx(error_hz, abs=30e3)


def test_polarity_holds_in_noise_as_a_jammer_comes_and_goes():
    changes = {"jammer_on": ((0.13, 0.25),), "snr_db": 8.0, "uav_paths": 1, **TWICE_THE_RATE}
    assert receive("barrage", 1, seconds=0.36, **changes).ber() < 1e-2


@pytest.mark.parametrize("snr_db", [0.0, 25.0])
@pytest.mark.parametrize("second_gain_db", [0.0, -12.0])
def test_with_no_jammer_two_antennas_gain_3_db(snr_db, second_gain_db):
    made = scene("two-antennas-alone", snr_db=snr_db, second_gain_db=second_gain_db)
    clean = scene("two-antennas-alone", snr_db=100.0).samples[:, 0]

    def snr_of(samples):
        signal = clean * np.vdot(clean, samples) / np.vdot(clean, clean)
        return 20 * np.log10(np.linalg.norm(signal) / np.linalg.norm(samples - signal))

    gain_db = snr_of(combine(made.samples, Settings())) - snr_of(made.samples[:, 0])
    assert 2.6 < gain_db < 3.2


@pytest.mark.parametrize(
    "changes",
    [
        {"jammer": Jammer.OFDM, "sjr_db": -20.0},
        {"jammer": Jammer.OFDM, "sjr_db": 0.0, "jammer_own_timing": True},
        {"waveform": Waveform(prefix=0)},
    ],
)
def test_what_the_prefix_cannot_tell_apart_is_left_to_the_first_antenna(changes):
    made = scene("two-antennas-alone", snr_db=25.0, **changes)
    assert np.array_equal(combine(made.samples, made.truth.settings()), made.samples[:, 0])


@pytest.mark.parametrize("dead", [0, 1])
@pytest.mark.parametrize("filling", [0, np.nan, 1e30, "noise"])
def test_a_dead_channel_is_left_out_and_counted(dead, filling):
    made = scene("two-antennas-alone", snr_db=15.0, dead_antenna=dead)
    samples, alive = made.samples.copy(), made.samples[:, 1 - dead]
    if filling != "noise":
        samples[:, dead] = filling
    pieces = frames(samples, Settings())
    got = np.concatenate([piece.samples for piece in pieces])
    assert abs(np.vdot(got, alive)) > 0.995 * np.linalg.norm(got) * np.linalg.norm(alive) > 0
    assert pieces[1].combining.live_antennas == 1


@pytest.mark.parametrize(
    ("changes", "bandwidth_hz", "centre_hz"),
    [
        ({}, 625e3, 0),
        ({"jammer": Jammer.NARROWBAND, "jammer_carrier_hz": 100e3}, 40e3, 100e3),
    ],
)
def test_each_hop_says_what_was_nulled(changes, bandwidth_hz, centre_hz):
    made = scene(jammer_paths=1, **changes, **TWICE_THE_RATE)
    settings = made.truth.settings()
    front_end, stage = FrontEndStage(settings), EstimationStage(settings)
    pieces = [*front_end.push(made.samples), *front_end.finish()]
    combining = [*stage.take(pieces), *stage.finish()][0].combining
    assert (combining.antennas, combining.live_antennas) == (2, 2)
    nulled = combining.nulled
    assert 10 * np.log10(nulled.power) == pytest.approx(20, abs=1.5)
    assert nulled.bandwidth_hz == pytest.approx(bandwidth_hz, rel=0.25)
    assert nulled.centre_hz == pytest.approx(centre_hz, abs=15e3)
    assert (nulled.duty > 0.9, nulled.depth_db > 20) == (True, True)


@settings(derandomize=True, deadline=None, max_examples=8)
@given(cuts=st.lists(st.integers(0, 150_000), max_size=8))
def test_chunks_do_not_change_the_output(cuts):
    made = scene(**TWICE_THE_RATE)
    combiner = Combiner(made.truth.settings())
    pieces = [p for chunk in np.split(made.samples, sorted(cuts)) for p in combiner.push(chunk)]
    got = np.concatenate([piece.samples for piece in [*pieces, *combiner.flush()]])
    assert np.array_equal(got, combine(made.samples, made.truth.settings()))


def test_gaps_and_zeros_keep_time_and_polarity():
    made = scene(seconds=0.2, **TWICE_THE_RATE)
    samples = made.samples.copy()
    samples[170_000:172_000] = 0
    pieces = [samples[:90_001], Gap(3000), samples[93_001:93_004], Gap(7), samples[93_011:]]
    reception = Reception(feed(Receiver(made.truth.settings()), pieces), made.truth)
    assert reception.reports[-1].end_sample == len(samples) // 2
    assert [round(at, 3) for _, at in reception.events("gap")] == [0.072, 0.136]
    assert reception.ber() < 0.015


def test_clipping_is_measured_before_the_antennas_are_mixed():
    made = scene(clip_db=3.0, **OWN_RATE)
    assert frames(made.samples, Settings())[0].clipped_fraction > 0.02
    assert frames(scene(**OWN_RATE).samples, Settings())[0].clipped_fraction == 0


@pytest.mark.parametrize("count", [0, 1, 500, 40_000])
def test_silence_of_any_length_stays_silence(count):
    assert np.array_equal(combine(np.zeros((count, 2), np.complex64), Settings()), np.zeros(count))


def test_a_chosen_column_is_received_as_one_antenna_would_be():
    made = scene("two-antennas-alone", seconds=0.03, snr_db=10.0)
    chosen = Reception(feed(Receiver(Settings(channels=(1,))), [made.samples]))
    alone = Reception(feed(Receiver(), [made.samples[:, 1]]))
    assert chosen.locked.any()
    assert np.array_equal(*(np.vstack([run.soft for run in r.runs]) for r in (chosen, alone)))


def test_channels_that_cannot_be_had_are_refused():
    one, two = np.ones(8, complex), np.ones((8, 2), complex)
    for channels in [(), (0, 0), (0, 1, 2), (-1,), "0,1", (0.5,)]:
        with pytest.raises(InputError, match="channels must be one number or two"):
            Settings(channels=channels)
    with pytest.raises(InputError, match="have no channel 1"):
        Receiver(Settings(channels=(0, 1))).push(one)
    with pytest.raises(InputError, match="from 2 channels to 1"):
        feed(Receiver(), [two, one])
    with pytest.raises(InputError, match=r"combined at up to 6\.4 MS/s"):
        Receiver(Settings(waveform=Waveform(rate_hz=1e5), source_rate_hz=1e7, channels=(0, 1)))
