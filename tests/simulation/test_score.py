from dataclasses import astuple, replace

import numpy as np
import pytest

from cu_receiver.simulation import Dropout, Scene, Underrun, bit_error_rate, draw
from cu_receiver.simulation.score import path_errors, score_bits
from cu_receiver.waveform import Waveform

SCENE = Scene(seconds=0.1)
TRUTH = draw(SCENE, 0)
BITS = TRUTH.bits
HALF = len(BITS) // 2


def test_one_offset_and_one_polarity_are_free():
    assert bit_error_rate(BITS, TRUTH) == 0
    assert bit_error_rate(1 - BITS[3:], TRUTH) == 0
    assert bit_error_rate(np.packbits(np.vstack([BITS[:2], BITS])).tobytes(), TRUTH) == 0
    assert bit_error_rate(BITS[4:], TRUTH) > 0.45


@pytest.mark.parametrize(
    ("modulation", "order", "flips", "ber"),
    [
        ("4pam", [0, 1], [1, 0], 0),
        ("4pam", [0, 1], [1, 1], 0.5),
        ("qpsk", [1, 0], [1, 0], 0),
        ("qpsk", [1, 0], [0, 1], 0),
        ("qpsk", [0, 1], [0, 1], 0.5),
        ("16qam", [2, 3, 0, 1], [1, 0, 0, 0], 0),
        ("16qam", [0, 1, 2, 3], [1, 0, 1, 0], 0),
        ("16qam", [0, 1, 2, 3], [0, 0, 1, 0], 0.25),
    ],
)
def test_a_rotation_is_free_but_a_mirror_image_is_not(modulation, order, flips, ber):
    truth = draw(replace(SCENE, waveform=Waveform(modulation=modulation)), 0)
    got = truth.bits.reshape(-1, len(order))[:, order] ^ flips
    assert bit_error_rate(got, truth) == pytest.approx(ber, abs=0.02 * ber)


def test_the_gains_of_a_circular_emitter_are_right_up_to_a_quarter_turn():
    turned = with_jammer_paths(lambda paths: (replace(p, gain=1j * p.gain) for p in paths))
    circular = draw(replace(SCENE, jammer_modulation="qpsk"), 0)
    assert path_errors(turned, circular, "jammer").gain == 0
    assert path_errors(turned, TRUTH, "jammer").gain > 0.1


def test_wrong_bits_are_counted():
    got = BITS.copy()
    got[:, 5] ^= 1
    assert bit_error_rate(got, TRUTH) == 1 / 16


def test_slips_and_missing_bits_are_not_forgiven():
    flipped = np.vstack([BITS[:HALF], 1 - BITS[HALF:]])
    assert bit_error_rate(flipped, TRUTH) == pytest.approx(0.5, abs=0.01)
    assert bit_error_rate(np.delete(BITS, HALF, axis=0), TRUTH) == pytest.approx(0.25, abs=0.01)
    assert bit_error_rate(BITS[:HALF], TRUTH) == pytest.approx(0.25, abs=0.01)
    assert bit_error_rate(b"", TRUTH) == 0.5
    assert bit_error_rate(flipped, TRUTH, end_s=0.049) == 0
    assert bit_error_rate(flipped, TRUTH, start_s=0.051) == 0


def test_only_what_the_uav_sent_is_scored():
    truth = draw(replace(SCENE, uav_on=((0.0, 0.04),)), 0)
    assert bit_error_rate(BITS[:HALF], truth) == 0
    with pytest.raises(ValueError, match="sends nothing"):
        bit_error_rate(BITS, truth, start_s=0.05)


def test_the_blocks_of_an_underrun_are_passed_over():
    truth = draw(replace(SCENE, uav_underruns=(Underrun(0.032, 0.016),)), 0)
    got = np.insert(BITS, [1000] * 500, 0, axis=0)
    assert bit_error_rate(got, truth, start_s=0.049) == 0
    assert bit_error_rate(got, truth) < 1e-3
    assert bit_error_rate(BITS, truth) > 0.25


@pytest.mark.parametrize("kind", ["unknown-gap", "jump"])
def test_a_span_after_a_loss_of_unknown_length_is_found(kind):
    truth = draw(replace(SCENE, dropouts=(Dropout(kind, 0.032, 0.016),)), 0)
    assert bit_error_rate(np.delete(BITS, np.s_[1000:1500], axis=0), truth, start_s=0.05) == 0


def test_throughput_counts_only_blocks_with_no_error():
    got = BITS.copy()
    got[::4, 0] ^= 1
    assert score_bits(BITS, TRUTH).throughput_bps == 500e3
    assert score_bits(got, TRUTH).throughput_bps == pytest.approx(375e3, rel=1e-3)
    assert score_bits(b"", TRUTH).throughput_bps == 0


def with_jammer_paths(change):
    exact = TRUTH.channel(1000)
    uav, jammer = exact.emitters
    return replace(exact, emitters=(uav, replace(jammer, paths=tuple(change(jammer.paths)))))


def test_path_errors_are_normalised_as_in_the_paper():
    def moved(paths):
        for path in reversed(paths):
            yield replace(
                path,
                doppler_hz=path.doppler_hz + 1.8,
                delay_samples=(path.delay_samples - 3) % 20,
                gain=-path.gain + 0.1 * 10 ** (3 / 20),
            )

    errors = path_errors(with_jammer_paths(moved), TRUTH, "jammer")
    assert astuple(errors) == pytest.approx((1e-2, 1e-6, 1, False))
    assert astuple(path_errors(with_jammer_paths(moved), TRUTH, "uav")) == (0, 0, 0, False)


def test_a_missing_path_or_emitter_counts_with_its_full_error():
    strong, weak = TRUTH.channel(1000).emitters[1].paths
    errors = path_errors(with_jammer_paths(lambda paths: paths[:1]), TRUTH, "jammer")
    assert errors.failed
    assert errors.gain == pytest.approx(abs(weak.gain) ** 2 / 10**0.3 / 2)
    assert errors.doppler == pytest.approx((weak.doppler_hz / 1800) ** 2 / 2)
    nothing = path_errors(replace(TRUTH.channel(1000), emitters=()), TRUTH, "jammer")
    assert nothing.gain == pytest.approx(errors.gain + abs(strong.gain) ** 2 / 10**0.3 / 2)
