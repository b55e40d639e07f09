from dataclasses import replace

import numpy as np
import pytest

from cu_receiver.simulation import Dropout, Scene, bit_error_rate, draw

SCENE = Scene(seconds=0.1)
TRUTH = draw(SCENE, 0)
BITS = TRUTH.bits
HALF = len(BITS) // 2


def test_one_offset_and_one_polarity_are_free():
    assert bit_error_rate(BITS, TRUTH) == 0
    assert bit_error_rate(1 - BITS[3:], TRUTH) == 0
    assert bit_error_rate(np.packbits(np.vstack([BITS[:2], BITS])).tobytes(), TRUTH) == 0
    assert bit_error_rate(BITS[4:], TRUTH) > 0.45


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


def test_a_span_after_a_gap_of_unknown_length_is_found():
    truth = draw(replace(SCENE, dropouts=(Dropout("unknown-gap", 0.032, 0.016),)), 0)
    assert bit_error_rate(np.delete(BITS, np.s_[1000:1500], axis=0), truth, start_s=0.05) == 0
