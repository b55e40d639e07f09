"""From a window's columns to the blocks that are handed out."""

from itertools import groupby

import numpy as np
import pytest

from cu_receiver.receiver.blocks import runs
from cu_receiver.receiver.soft_rows import soft_rows


@pytest.mark.parametrize("blocks", [0, 1, 37])
@pytest.mark.parametrize(("subcarriers", "bits_per_symbol"), [(16, 1), (7, 1), (13, 2), (64, 4)])
def test_soft_rows_are_the_plain_transpose(subcarriers, bits_per_symbol, blocks):
    rng = np.random.default_rng(0)
    soft = rng.standard_normal((subcarriers, bits_per_symbol, 72), np.float32)
    received = rng.random(blocks) < 0.8
    plain = soft.reshape(-1, 72)[:, 17 : 17 + blocks].T * received[:, None]
    assert np.array_equal(soft_rows(soft, 17, received), plain)


@pytest.mark.parametrize("text", ["", "0", "1", "0011101", "1110"])
def test_runs_cover_the_flags(text):
    flags = np.array([letter == "1" for letter in text], bool)
    found = [(value, list(range(start, stop))) for start, stop, value in runs(flags)]
    assert found == [(value, list(run)) for value, run in groupby(range(len(text)), flags.item)]
