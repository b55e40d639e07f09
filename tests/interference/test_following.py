"""The follower's kernel against plain numpy."""

import numpy as np
import pytest

from cu_receiver.interference import following
from cu_receiver.interference.following import follow


def smooth(x, length):
    box = np.ones(length) / length
    return np.convolve(x, np.convolve(box, box), "same")


def estimate(y, length):
    carrier = np.exp(1j * np.cumsum(np.angle(smooth(y * np.roll(y, 1).conj(), length))))
    carrier *= np.exp(1j * np.angle(smooth(y * carrier.conj(), length)))
    amplitude = smooth(y * carrier.conj(), length)
    return carrier * (amplitude + smooth(y * carrier.conj() - amplitude, length))


def plain_follow(y, tolerable, occupied):
    best, absorbed = np.zeros_like(y), np.zeros(len(y))
    lowest = smooth(abs(y) ** 2 + tolerable, following.SCORE_LENGTH)
    for length in following.LENGTHS:
        carrier, share = estimate(y, length), following.ABSORBED_SAMPLES / length
        score = smooth(abs(y - carrier) ** 2 + tolerable, following.SCORE_LENGTH)
        score *= np.exp(following.PENALTY * share / occupied)
        take = np.clip(0.5 + following.BLEND * (lowest - score) / (lowest + score), 0, 1)
        best, absorbed = best + take * (carrier - best), absorbed + take * (share - absorbed)
        lowest = np.minimum(lowest, score)
    return best, absorbed, lowest


def noise(count):
    return np.random.default_rng(0).standard_normal(2 * count).view(complex) / 2**0.5


@pytest.mark.parametrize(
    ("count", "scale", "tolerable", "occupied"),
    [(1001, 1, 0, 1), (30_001, 1e-7, 0.5, 0.75), (5000, 1e7, 0, 1)],
)
def test_the_kernel_is_the_plain_follower_across_lanes_and_tiles(count, scale, tolerable, occupied):
    time = np.arange(count)
    y = 10 * np.exp(1j * np.cumsum(np.sin(time * 0.02) + np.sin(time * 0.003))) + noise(count)
    found = follow((scale * y).astype(np.complex64), tolerable * scale**2, occupied)
    carrier, absorbed, score = plain_follow(y, tolerable, occupied)
    inner = slice(300, -300)
    # Where a long smoothing all but cancels the steps, rounding decides their angle.
    assert np.quantile(abs(found.carrier / scale - carrier)[inner], 0.999) < 0.01
    assert np.quantile(abs(found.absorbed - absorbed)[inner], 0.999) < 1e-3
    assert np.quantile(abs(found.score / scale**2 / score - 1)[inner], 0.999) < 0.01


@pytest.mark.parametrize("length", following.LENGTHS)
def test_each_length_absorbs_the_share_that_it_is_charged_for(length):
    rest = noise(40_000)
    absorbed = np.vdot(rest, estimate(30 + rest, length) - 30).real / len(rest)
    assert absorbed == pytest.approx(following.ABSORBED_SAMPLES / length, rel=0.1)


def test_it_takes_up_a_carrier_again_after_exact_silence():
    y = np.exp(0.5j * np.arange(16_000)).astype(np.complex64)
    y[500:1000] = 0
    assert abs(follow(y, 0.0, 1.0).carrier - y)[1300:-300].max() < 1e-3
