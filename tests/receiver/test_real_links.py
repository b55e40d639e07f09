"""What real links have: unused subcarriers, crystals, many echoes, and jammers that are keyed."""

import pytest

from cu_receiver import Modulation, Role, Waveform
from tests.receiver.reception import receive

GUARDED = Waveform(unused=(0, 7, 8, 9))


@pytest.mark.parametrize("modulation", [Modulation.BPSK, Modulation.QPSK])
@pytest.mark.parametrize("carrier_hz", [-70e3, 55e3])
def test_a_jammer_that_is_subcarriers_away_is_cancelled_though_some_are_unused(
    modulation, carrier_hz
):
    changes = {"waveform": GUARDED, "jammer_modulation": modulation, "seconds": 0.2}
    assert receive("qpsk-jammer", 1, jammer_carrier_hz=carrier_hz, **changes).ber() < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_parked_qpsk_jammer_with_echoes_is_cancelled(seed):
    changes = {"jammer_paths": 4, "jammer_speed_m_s": 0.0, "seconds": 0.2}
    assert receive("qpsk-jammer", seed, **changes).ber() < 2e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_moving_qpsk_jammer_with_four_paths_is_cancelled(seed):
    assert receive("qpsk-jammer", seed, jammer_paths=4, seconds=0.2).ber() < 2e-3


@pytest.mark.parametrize("seed", [1, 8])
def test_a_slow_uav_with_four_paths_keeps_its_polarity_through_the_fades(seed):
    changes = {"jammer": "none", "uav_paths": 4, "uav_rice_db": None, "uav_speed_m_s": 4.0}
    assert receive("flight", seed, seconds=0.6, **changes).ber() < 1e-3


@pytest.mark.filterwarnings("error")
def test_a_keyed_tone_whose_paths_beat_is_not_taken_for_pulses_that_fill_the_window():
    assert receive("tone", 15, seconds=1.2, jammer_bursts=True, sjr_db=-20.0).ber() < 1e-2


@pytest.mark.parametrize("seed", [6, 20])
def test_a_tone_that_starts_in_a_windows_last_blocks_is_found_by_the_next(seed):
    assert receive("tone", seed, seconds=1.2, jammer_bursts=True, sjr_db=0.0).ber() < 1e-3


@pytest.mark.parametrize("seed", [3, 4])
def test_a_uav_in_deep_slow_fades_is_followed_under_a_jammer_that_is_only_predicted(seed):
    jammer = {"jammer_rice_db": None, "jammer_paths": 2, "sjr_db": -20.0}
    uav = {"uav_rice_db": 4.0, "uav_speed_m_s": 5.0}
    assert receive("flight", seed, seconds=0.8, **jammer, **uav).ber() < 1e-3


@pytest.mark.parametrize("seed", [3, 10])
def test_a_jammers_fades_leave_no_bursts_of_errors(seed):
    assert receive("flight", seed, seconds=0.8).ber() < 1.5e-4


@pytest.mark.parametrize(
    ("modulation", "carrier_hz"),
    [(Modulation.QPSK, -80e3), (Modulation.QPSK, 45e3), (Modulation.BPSK, 75e3)],
)
def test_a_jammers_distortion_shows_which_alias_its_carrier_is_at(modulation, carrier_hz):
    crystals = {"uav_crystal_ppm": 0.0, "jammer_crystal_ppm": 0.0, "jammer_carrier_hz": carrier_hz}
    reception = receive("flight", seconds=0.25, jammer_modulation=modulation, **crystals)
    for path in reception.emitter(0.2, Role.JAMMER).paths:
        assert path.doppler_hz == pytest.approx(carrier_hz, abs=200)


def test_a_qpsk_link_in_scatter_keeps_its_rotation():
    link = {"waveform": Waveform(modulation="qpsk"), "uav_rice_db": 8.0}
    assert receive("scatter-2.4", 3, seconds=0.8, **link).ber() < 5e-3


@pytest.mark.parametrize("seed", [1, 4])
def test_a_slow_uav_is_followed_under_a_jammer_whose_scatter_is_too_fast_for_that(seed):
    waveform = Waveform(subcarriers=64, prefix=16, modulation="qpsk")
    speeds = {"jammer_speed_m_s": 40.0, "uav_speed_m_s": 4.0, "uav_rice_db": 7.0}
    assert receive("scatter-2.4", seed, seconds=0.6, waveform=waveform, **speeds).ber() < 2e-3


@pytest.mark.parametrize(("modulation", "seed", "drift"), [("qpsk", 3, 30.0), ("bpsk", 6, 200.0)])
def test_a_drift_in_scatter_does_not_turn_the_bits_between_two_windows(modulation, seed, drift):
    link = {"waveform": Waveform(modulation=modulation), "drift_hz_per_s": drift}
    assert receive("scatter-2.4", seed, seconds=0.8, **link).ber() < 5e-3
