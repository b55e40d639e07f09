"""Frames in each constellation, from soft bits that a plain demapper makes of turned symbols."""

import itertools

import numpy as np
import pytest

from cu_receiver.link.convolutional import CODE_RATES
from cu_receiver.link.transmitter import file_blocks
from cu_receiver.waveform import Modulation, Waveform, map_symbols, rails, rotations
from tests.link.bench import content, delivered, frames_of, receive

FOUR_LEVELS = [Modulation.PAM4, Modulation.QAM16]
# What each needs over BPSK, for the same distance between its points.
EXTRA_SNR_DB = {"bpsk": 0, "4pam": 7, "qpsk": 3, "16qam": 10}


def gaussian(shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def heard(frames, waveform, turns=0, snr_db=12.0, jamming=0.0):
    """Max-log soft bits, from a demapper that knows the noise and nothing of `jamming`."""
    noise_power = 10 ** (-(snr_db + EXTRA_SNR_DB[waveform.modulation]) / 10)
    sent = map_symbols(np.concatenate(frames), waveform.modulation)
    received = sent * 1j**turns + noise_power**0.5 * gaussian(sent.shape) + jamming
    labels = np.array(list(itertools.product([0, 1], repeat=waveform.bits_per_symbol)))
    costs = abs(received[..., None] - map_symbols(labels, waveform.modulation)[:, 0]) ** 2
    soft = [costs[..., bit == 1].min(-1) - costs[..., bit == 0].min(-1) for bit in labels.T]
    return (np.stack(soft, -1).reshape(len(sent), -1) / noise_power).astype(np.float32)


@pytest.mark.parametrize(
    ("modulation", "turns"), [(each, turns) for each in Modulation for turns in rotations(each)]
)
def test_every_frame_settles_the_rotation(modulation, turns):
    waveform = Waveform(modulation=modulation)
    for sequence, frame in enumerate(frames_of(b"x", waveform=waveform)[:4]):
        outcome = receive(heard([frame], waveform, turns), waveform=waveform)
        assert [each.sequence for each in outcome.frames] == [sequence]
        assert (outcome.quarter_turns, outcome.inverted) == (turns, turns == 2)


@pytest.mark.parametrize("modulation", list(Modulation)[1:])
@pytest.mark.parametrize(("subcarriers", "unused"), [(8, (0, 1, 4)), (64, (0,)), (256, ())])
def test_any_size_and_rate_however_the_blocks_are_cut(modulation, subcarriers, unused):
    waveform = Waveform(subcarriers=subcarriers, unused=unused, modulation=modulation)
    frames = [next(itertools.islice(file_blocks("a", b"x", waveform, code_rate=rate), 2, 3))
              for rate in CODE_RATES]  # fmt: skip
    soft = heard(frames, waveform, rotations(modulation)[-1])
    cuts = np.sort(np.random.default_rng(0).integers(0, len(soft), 40))
    starts = np.cumsum([0, *map(len, frames[:-1])]) * waveform.block_samples
    outcome = receive(soft, waveform=waveform, cuts=cuts)
    found = [(frame.sample, frame.code_rate) for frame in outcome.frames]
    assert found == list(zip(starts, CODE_RATES, strict=True))


def test_passes_in_different_constellations_add_up(tmp_path):
    data = content(14_000)
    for burst_id, modulation in enumerate(Modulation):
        assert not delivered(tmp_path)
        waveform = Waveform(modulation=modulation)
        frames = frames_of(data, waveform=waveform, burst_id=burst_id)[:4]
        receive(heard(frames, waveform, 2), waveform=waveform, files_dir=tmp_path)
    assert delivered(tmp_path) == {"scan.bin": data}


@pytest.mark.parametrize("modulation", Modulation)
def test_a_dead_subcarrier_costs_no_frame(modulation):
    waveform = Waveform(modulation=modulation)
    soft = heard(frames_of(b"x", waveform=waveform)[:4], waveform)
    soft.reshape(len(soft), 16, -1)[:, 5] = 0
    assert receive(soft, waveform=waveform).totals.frames == 4


@pytest.mark.parametrize("modulation", FOUR_LEVELS)
def test_weak_bits_keep_their_weights_in_noise(modulation):
    waveform = Waveform(modulation=modulation)
    frames = frames_of(b"x", waveform=waveform, code_rate="2/3")[:8]
    soft = heard(frames, waveform, snr_db=2.0)
    assert receive(soft, waveform=waveform).totals.frames >= 7
    assert receive(np.sign(soft), waveform=waveform).totals.frames <= 2


@pytest.mark.parametrize("modulation", FOUR_LEVELS)
def test_sure_and_wrong_sign_bits_do_not_outvote_the_weak_bits(modulation):
    waveform = Waveform(modulation=modulation)
    for seed, frame in enumerate(frames_of(b"x", waveform=waveform, code_rate="2/3")[:4]):
        jamming = 3 * gaussian((len(frame), 16), seed + 1)
        jamming[:50] = jamming[50 + len(frame) // 25 :] = 0
        soft = heard([frame], waveform, snr_db=10.0, jamming=jamming)
        assert receive(soft, waveform=waveform).totals.frames == 1


@pytest.mark.parametrize("modulation", Modulation)
@pytest.mark.parametrize("subcarriers", [16, 256])
def test_a_file_of_zeros_has_the_moments_of_random_symbols(modulation, subcarriers):
    waveform = Waveform(subcarriers=subcarriers, modulation=modulation)
    frames = frames_of(bytes(400_000), waveform=waveform, code_rate="7/8")[:400]
    symbols = map_symbols(np.concatenate(frames), modulation)
    limit = 4.5 / np.sqrt(len(symbols))
    assert abs(symbols.mean(axis=0)).max() < limit
    assert abs((abs(symbols) ** 2).mean(axis=0) - 1).max() < limit
    assert abs((symbols**2).mean(axis=0) - (rails(modulation) == 1)).max() < limit


def test_two_bits_a_symbol_double_the_goodput():
    def blocks(modulation):
        return sum(map(len, file_blocks("a", bytes(200_000), Waveform(modulation=modulation))))

    assert blocks("bpsk") / blocks("qpsk") == pytest.approx(2, rel=0.01)
    assert blocks("bpsk") / blocks("4pam") == pytest.approx(2, rel=0.02)
