"""Each fault of a transmitter, and each constellation, measured on the samples."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from cu_receiver.simulation import SCENES, ExtraJammer, Ray, Scene, Underrun, draw, simulate
from cu_receiver.waveform import Waveform

DIRECT = (Ray(gain=1, doppler_hz=0, delay_samples=0),)
BOTH = Scene(
    seconds=0.1, snr_db=150.0, sjr_db=0.0, pulse="sinc", uav_paths=DIRECT, jammer_paths=DIRECT
)
ALONE = {"uav": replace(BOTH, jammer="none"), "jammer": replace(BOTH, uav_on=())}
either = pytest.mark.parametrize("role", ALONE)


def sent(role, scene=None, **faults):
    changes = {f"{role}_{name}": value for name, value in faults.items()}
    return simulate(replace(scene or ALONE[role], **changes), 1)


def decibels(samples, reference):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2) / np.mean(np.abs(reference) ** 2))


def symbols(samples):
    return np.fft.fft(samples.reshape(-1, 20)[:, 4:], norm="ortho")


@either
def test_the_image_and_the_leak_lie_about_the_transmitters_own_carrier(role):
    scene = replace(ALONE[role], carrier_error_hz=50e3, waveform=Waveform(unused=range(6, 11)))
    back = np.exp(-2j * np.pi * 50e3 / 625e3 * np.arange(scene.total_samples))
    clean, made = sent(role, scene).samples * back, sent(role, scene, image_db=-25, leak_db=-30)
    terms = np.column_stack([clean, clean.conj(), np.full(len(clean), clean.std())])
    factors, residual, *_ = np.linalg.lstsq(terms, made.samples * back)
    assert 20 * np.log10(np.abs(factors)) == pytest.approx([0, -25, -30], abs=0.05)
    assert residual < 1e-6
    measured_db = decibels(made.samples * back - clean, clean)
    assert made.truth.channel(0).emitters[0].distortion_db == pytest.approx(measured_db, abs=0.1)


@either
def test_phase_noise_has_its_size_and_its_corner_and_no_seams(role):
    clean, noisy = sent(role).samples, sent(role, phase_noise_deg=2).samples
    degrees = np.angle(noisy * clean.conj(), deg=True)[np.abs(clean) > 1e-3]
    assert degrees.std() == pytest.approx(2, rel=0.06)
    time_constant = round(625e3 / (2 * np.pi * 3e3))
    kept = np.corrcoef(degrees[time_constant:], degrees[:-time_constant])[0, 1]
    assert kept == pytest.approx(np.exp(-1), abs=0.06)
    assert np.abs(np.diff(degrees)).max() < 6 * np.diff(degrees).std()


@either
@pytest.mark.parametrize("backoff_db", [0, 6, 12])
def test_the_amplifier_is_rapps_and_keeps_the_true_gain(role, backoff_db):
    scene = replace(ALONE[role], source_rate_hz=2.5e6)
    clean, got = sent(role, scene).samples, sent(role, scene, backoff_db=backoff_db).samples
    drive = np.abs(clean) / clean.std() / 10 ** (backoff_db / 20)
    expected = clean / (1 + drive**4) ** 0.25
    expected *= np.vdot(clean, clean) / np.vdot(clean, expected)
    assert decibels(got - expected, got - clean) < -25
    assert np.vdot(clean, got) / np.vdot(clean, clean) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("backoff_db", [3, 6, 12])
def test_the_true_distortion_is_the_evm_and_the_regrowth_does_not_fold_back(backoff_db):
    clean, made = sent("uav").samples, sent("uav", backoff_db=backoff_db)
    evm_db = decibels(made.samples - clean, clean)
    assert made.truth.channel(0).emitters[0].distortion_db == pytest.approx(evm_db, abs=0.6)
    wide = replace(ALONE["uav"], source_rate_hz=2.5e6)
    distortion = sent("uav", wide, backoff_db=backoff_db).samples - sent("uav", wide).samples
    assert decibels(distortion, clean) > evm_db + 1
    assert (
        decibels(made.samples - clean - signal.resample_poly(distortion, 1, 4), clean) < evm_db - 20
    )


def test_the_spectrum_spreads_on_both_sides_of_a_link_that_is_off_centre():
    def shoulders_db(samples):
        hertz, density = signal.welch(samples, 2.5e6, "blackmanharris", 512, return_onesided=False)
        low, middle, high, folded = (
            density[np.abs(hertz - centre_hz) < 30e3].mean()
            for centre_hz in (100e3, 600e3, 1100e3, -1100e3)
        )
        return 10 * np.log10(np.array([low, high, folded]) / middle)

    scene = replace(ALONE["uav"], source_rate_hz=2.5e6, offset_hz=600e3)
    clean = sent("uav", scene).samples
    unfiltered = shoulders_db(clean / (1 + (np.abs(clean) / clean.std() / 2) ** 4) ** 0.25)
    low, high, folded = shoulders_db(sent("uav", scene, backoff_db=6.02).samples)
    assert [low, high] == pytest.approx(unfiltered[:2], abs=0.3)
    assert max(folded, *shoulders_db(clean)) < -60 < unfiltered[2]


@either
def test_one_crystal_moves_the_carrier_and_the_clock_together(role):
    scene = replace(ALONE[role], carrier_hz=2.4e9)
    made = sent(role, scene, crystal_ppm=20)
    ppm = made.truth.senders[role].clock_ppm
    apart = sent(role, replace(scene, carrier_error_hz=2400 * ppm), clock_ppm=ppm)
    assert np.abs(made.samples - apart.samples).max() < 1e-4
    drawn = [draw(made.truth.scene, seed).senders[role].clock_ppm for seed in range(50)]
    assert -20 <= min(drawn) < -15
    assert 15 < max(drawn) <= 20


@pytest.mark.parametrize(
    ("modulation", "levels", "axes"),
    [
        ("bpsk", [1, -1], [1]),
        ("qpsk", [1, -1], [1, 1j]),
        ("4pam", [3, 1, -3, -1], [1]),
        ("16qam", [3, 1, -3, -1], [1, 1j]),
    ],
)
def test_a_plain_fft_reads_the_jammers_gray_coded_symbols(modulation, levels, axes):
    made = sent("jammer", modulation=modulation)
    got = symbols(made.samples)
    bits = made.truth.jammer.bits(0, len(got)).reshape(len(got), 16, len(axes), -1)
    points = np.array(levels)[bits @ 2 ** np.arange(bits.shape[-1])[::-1]] @ np.array(axes)
    assert np.abs(got - points / np.sqrt(np.var(levels) * len(axes))).max() < 1e-5
    assert made.truth.channel(0).emitters[0].modulation == modulation


def test_each_extra_jammer_has_its_own_power_carrier_timing_and_bits():
    extras = (
        ExtraJammer(sjr_db=-10, carrier_hz=5e3, modulation="qpsk", lag_samples=7.5),
        ExtraJammer(sjr_db=6, carrier_hz=-9e3),
    )
    scene = replace(BOTH, rayleigh=False, jammer_speed_m_s=0.0, waveform=Waveform(prefix=0))
    truth = draw(replace(scene, extra_jammers=extras), 1)
    _, _, second, third = truth.channel(0).emitters
    assert (second.id, second.role, second.modulation) == (2, "jammer", "qpsk")
    assert (second.paths[0].doppler_hz, second.paths[0].delay_samples) == (5e3, 7.5)
    assert (second.power, third.power) == pytest.approx((10, 10**-0.6))
    assert (third.paths[0].doppler_hz, third.modulation) == (-9e3, "bpsk")
    assert 0 < third.paths[0].delay_samples < 16
    assert np.mean(truth.extra_jammers[1].bits(0, 999) == truth.jammer.bits(0, 999)) < 0.52
    assert len(draw(replace(truth.scene, jammer="none"), 1).emitters) == 1


def test_the_jammers_keep_clear_of_the_uavs_line_of_sight():
    scene = replace(SCENES["scatter-2.4"], extra_jammers=(ExtraJammer(sjr_db=0),))

    def nearest_hz(scene):
        truths = (draw(scene, seed) for seed in range(30))
        return min(
            abs(jammer.rays[0].doppler_hz - truth.los_doppler_hz)
            for truth in truths
            for _, jammer in truth.emitters[1:]
        )

    assert nearest_hz(replace(scene, jammer_clearance_hz=0.0)) < 10
    assert 40 <= nearest_hz(scene) < 50


def test_after_an_underrun_the_uav_carries_on_where_it_stopped():
    pauses = ((10_007, 1237), (32_000, 3001))  # The second spans a seam between tiles.
    underruns = tuple(Underrun(start / 625e3, length / 625e3) for start, length in pauses)
    made, expected = sent("uav", underruns=underruns), sent("uav").samples
    for start, length in pauses:
        expected = np.insert(expected, start, np.zeros(length))
    assert np.abs(made.samples - expected[:62_500]).max() < 1e-5
    assert made.truth.blocks == (62_500 - 1237 - 3001) // 20
    assert made.truth.channel(10_500).emitters == ()
    delays = [made.truth.channel(n).emitters[0].paths[0].delay_samples for n in (0, 20_000, 40_000)]
    assert delays == pytest.approx([0, 1237 % 20, (1237 + 3001) % 20])
    start_s = made.truth.uav.block_start_s(np.array([500, 501]))
    assert start_s * 625e3 == pytest.approx([10_000, 10_020 + 1237])


def test_the_leak_goes_on_through_an_underrun_and_stops_when_the_uav_is_off():
    made = sent("uav", leak_db=-20, underruns=(Underrun(0.016, 0.016),), on=((0.0, 0.08),))
    assert np.abs(made.samples[10_010:19_990]) == pytest.approx(0.1, abs=1e-4)
    assert np.abs(made.samples[50_040:]).max() < 1e-6
