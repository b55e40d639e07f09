"""The link holds, from the first block to the last, in everything that the field does to it."""

import numpy as np
import pytest

from cu_receiver import JammerKind, Role, Waveform
from cu_receiver.estimation.allowance import Allowance
from cu_receiver.simulation import Dropout, DropoutKind, Jammer, Ray
from tests.receiver.reception import receive

GOOD = 1e-3


@pytest.mark.parametrize(
    "name",
    [
        "cold-start", "weak-jammer", "strong-20", "strong-30", "parked-jammer", "async", "tone",
        "rich", "six-paths", "coinciding", "wide", "band-limited", "radio", "clocks", "clipping",
        "oversampled", "everything",
    ],
)  # fmt: skip
@pytest.mark.parametrize("seed", [1, 2])
def test_a_scene_decodes(name, seed):
    assert receive(name, seed).ber() < (2e-2 if name == "clipping" else GOOD)


@pytest.mark.parametrize("seed", [7, 16, 17, 18, 22, 26, 29, 31, 42])
def test_clocks_that_slide_far_within_the_first_window_invert_none_of_its_bits(seed):
    assert receive("clocks", seed).ber(end_s=0.1) < GOOD


@pytest.mark.parametrize("name", ["bursts", "fading", "crossing", "manoeuvre"])
def test_identity_and_polarity_hold_while_the_channel_changes(name):
    reception = receive(name, 1, seconds=4.0)
    assert reception.ber() < GOOD
    assert len({reception.emitter(seconds).id for seconds in np.arange(0, 4, 0.1)}) == 1
    assert reception.events("lock", "loss") == [("lock", pytest.approx(0, abs=1e-4))]


@pytest.mark.parametrize(
    "waveform",
    [
        Waveform(subcarriers=8, prefix=4),
        Waveform(subcarriers=8, prefix=1),
        Waveform(subcarriers=16, prefix=0),
        Waveform(subcarriers=16, prefix=5, unused=(0, 8)),
        Waveform(subcarriers=32, prefix=16),
        Waveform(subcarriers=64, prefix=16, unused=(0, *range(27, 38))),
        Waveform(subcarriers=128, prefix=16),
        Waveform(subcarriers=256, prefix=128),
    ],
    ids=lambda waveform: f"{waveform.subcarriers}+{waveform.prefix}-{len(waveform.unused)}",
)
def test_any_waveform(waveform):
    assert receive(seed=1, waveform=waveform, jammer_speed_m_s=8.0, seconds=0.3).ber() < GOOD


@pytest.mark.parametrize("seed", [4, 10])
def test_wrong_symbols_in_long_blocks_are_not_taken_for_a_carrier(seed):
    reception = receive(seed=seed, waveform=Waveform(subcarriers=256, prefix=64), seconds=0.8)
    kinds = {jammer.kind for each in reception.reports for jammer in each.quality.interference}
    assert kinds == {"ofdm"}


def test_strong_echoes_are_not_left_as_scatter_with_inverted_patches():
    """These draws all start in that wrong optimum. Rounding may keep one of them there."""
    rates = [receive("six-paths", seed, seconds=0.3).ber() for seed in (4, 35, 42, 43, 56)]
    assert sum(rate > GOOD for rate in rates) <= 1


@pytest.mark.parametrize("carrier_hz", [15e3, 39062.5, -30e3])
def test_a_jammer_on_a_carrier_of_its_own(carrier_hz):
    assert receive(seed=1, jammer_carrier_hz=carrier_hz).ber() < GOOD


@pytest.mark.parametrize("level", [1e-6, 32768.0])
def test_the_level_does_not_matter(level):
    reception, plain = receive("radio", level=level), receive("radio")
    assert reception.ber() < GOOD
    assert reception.emitter(0.3).power == pytest.approx(plain.emitter(0.3).power * level**2, 0.05)


@pytest.mark.parametrize("step_db", [-20.0, -6.0, 10.0])
def test_a_gain_step_keeps_the_polarity(step_db):
    reception = receive(seed=3, seconds=0.8, gain_step_db=step_db, gain_step_s=0.41)
    assert reception.ber() < GOOD
    assert sorted(kind for kind, _ in reception.events()) == ["jammer_onset", "lock"]


@pytest.mark.parametrize("ppm", [-50.0, 50.0])
def test_a_sliding_clock_drops_and_doubles_no_block(ppm):
    reception = receive("clocks", 3, seconds=2.0, uav_clock_ppm=ppm, jammer_clock_ppm=-ppm / 2)
    assert reception.ber() < GOOD
    assert abs(len(reception.bits) - 62500 * (1 + ppm * 1e-6)) <= 1.5
    assert reception.at(1.5).quality.clock_error_ppm == pytest.approx(ppm, abs=3)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_uav_that_arrives_after_the_jammer_leaves_and_comes_back(seed):
    reception = receive(seed=seed, seconds=3.0, uav_on=((0.5, 1.0), (2.3, 3.0)))
    assert reception.events("lock", "loss") == [
        (kind, pytest.approx(seconds, abs=1e-3))
        for kind, seconds in (("lock", 0.5), ("loss", 1.0), ("lock", 2.3))
    ]
    states = [reception.at(seconds).quality.state for seconds in (0.2, 0.7, 1.6, 2.8)]
    assert states == ["searching", "locked", "lost", "locked"]
    assert reception.ber(0.5, 1.0) < GOOD
    assert reception.ber(2.3, 3.0) < GOOD
    assert reception.emitter(1.6, Role.JAMMER).id == reception.emitter(0.2, Role.JAMMER).id
    assert not reception.bits[~reception.locked].any()


@pytest.mark.parametrize("kind", [DropoutKind.GAP, DropoutKind.NAN, DropoutKind.ZEROS])
@pytest.mark.parametrize("lost_s", [0.0003, 0.02, 0.3])
def test_lost_samples_cost_only_their_own_blocks(kind, lost_s):
    reception = receive("manoeuvre", 2, seconds=1.0, dropouts=(Dropout(kind, 0.31, lost_s),))
    assert reception.events("gap") == [("gap", pytest.approx(0.31, abs=1e-4))]
    assert (~reception.locked).sum() == pytest.approx(lost_s * 31250, abs=4)
    # One polarity for the whole file: only the zeros written for the gap may be wrong.
    assert reception.ber() < lost_s / 2 * 1.02 + GOOD


def test_a_long_gap_keeps_time_and_identity_and_is_passed_over_in_a_few_hops():
    reception = receive(seed=2, seconds=30.6, dropouts=(Dropout(DropoutKind.GAP, 0.3, 30.0),))
    assert reception.ber(0, 0.3) < GOOD
    assert reception.ber(30.3, 30.6) < GOOD
    assert reception.emitter(30.5).id == reception.emitter(0.1).id
    assert len(reception.reports) < 60


@pytest.mark.parametrize("told_of_it", [True, False])
def test_lock_returns_at_once_after_a_gap_of_unknown_length(told_of_it, monkeypatch):
    if not told_of_it:
        monkeypatch.setattr("cu_receiver.Receiver.gap", lambda self, samples: [])
    lost = Dropout(DropoutKind.UNKNOWN_GAP, 0.4, 0.12345)
    reception = receive(seed=4, seconds=1.0, dropouts=(lost,))
    assert reception.ber(0, 0.4) < GOOD
    assert reception.ber(0.525, 1.0) < GOOD
    assert reception.emitter(0.7).id == reception.emitter(0.2).id
    assert len(reception.events("gap")) == told_of_it


@pytest.mark.parametrize("seed", range(4))
def test_stale_tracks_are_given_up_before_they_use_up_the_allowance(seed, monkeypatch):
    spent, earn = [], Allowance.earn
    monkeypatch.setattr(Allowance, "earn", lambda own, n: (spent.append(own.spent), earn(own, n)))
    lost = Dropout(DropoutKind.UNKNOWN_GAP, 0.2, 0.1 + seed * 0.01234)
    assert receive(seed=1, seconds=0.7, sjr_db=0.0, dropouts=(lost,)).ber(0.41, 0.7) < GOOD
    assert spent
    assert not any(spent)


def test_a_lone_weak_uav_is_still_found():
    assert receive("no-jammer", 1, rayleigh=False, snr_db=2.0).ber() < 0.12


def test_a_null_on_a_subcarrier_inverts_no_others():
    notched = (
        Ray(gain=1.0, doppler_hz=300.0, delay_samples=0.0),
        Ray(gain=-0.9j, doppler_hz=300.0, delay_samples=2.0),
    )
    assert receive("no-jammer", uav_paths=notched, snr_db=35.0).ber() < GOOD


def test_no_part_of_a_wide_band_stays_inverted():
    wide = Waveform(subcarriers=256, prefix=16)
    assert receive("barrage", 0, seconds=0.25, waveform=wide).ber() < GOOD


@pytest.mark.parametrize("delays", [(0.58, 1.68), (0.54, 2.4)])
def test_a_loud_jammers_own_null_leaves_no_blocks_stuck(delays):
    first = Ray(gain=1.0, doppler_hz=-57.0, delay_samples=delays[0])
    echo = Ray(gain=0.6 if delays[1] < 2 else 0.34, doppler_hz=1800.0, delay_samples=delays[1])
    assert receive("strong-30", 1, jammer_paths=(first, echo)).ber() < 4e-4


def test_a_subcarrier_in_a_null_makes_no_runs_of_errors():
    halfway = (Ray(gain=1.0, doppler_hz=300.0, delay_samples=0.5),)  # the triangle's null
    assert receive(uav_paths=halfway, snr_db=40.0, sjr_db=-10.0).ber() < 2e-5


@pytest.mark.parametrize(("apart_hz", "seed"), [(0.0, 8), (10.0, 0)])
def test_close_dopplers_do_not_settle_on_inverted_symbols(apart_hz, seed):
    first = Ray(gain=1.0, doppler_hz=400.0, delay_samples=0.3)
    echo = Ray(gain=0.7j, doppler_hz=400.0 + apart_hz, delay_samples=1.4)
    assert receive(seed=seed, seconds=0.6, uav_paths=(first, echo)).ber() < GOOD


def test_a_carrier_error_of_130_khz_is_found_with_no_hint():
    scene = {"carrier_error_hz": -130e3, "sjr_db": 30.0, "jammer_on": ()}
    reception = receive("oversampled", told={"los_doppler_hz": None}, **scene)
    assert reception.ber() < GOOD
    assert reception.at(0.3).quality.carrier_error_hz == pytest.approx(
        reception.truth.los_doppler_hz, abs=1
    )


@pytest.mark.parametrize("apart_hz", [-23e3, -10e3, 7e3, 14e3, 24e3])
@pytest.mark.parametrize(("sjr_db", "start_s"), [(0.0, 0.0), (-15.0, 0.0), (-10.0, 0.15)])
def test_a_tone_beside_the_radios_dc_is_cancelled_as_a_tone(apart_hz, sjr_db, start_s):
    tone = {"jammer": Jammer.TONE, "jammer_carrier_hz": apart_hz - 12e3, "sjr_db": sjr_db}
    tone["phase_noise_deg"] = 0.0  # or its skirts set the BER of the subcarrier under it
    reception = receive("radio", 1, seconds=0.4, dc_db=-15.0, jammer_on=((start_s, 1.0),), **tone)
    assert reception.ber() < GOOD
    assert reception.at(0.35).quality.jammer is JammerKind.TONE
