"""Frames out of soft values: any waveform, any cut, and the damage that a jammer does."""

import numpy as np
import pytest

from cu_receiver.link import viterbi
from cu_receiver.link.convolutional import CODE_RATES
from cu_receiver.link.layout import layouts
from cu_receiver.link.receiver import LinkReceiver
from cu_receiver.link.transmitter import file_blocks
from cu_receiver.waveform import Modulation, Waveform
from tests.link.bench import WAVEFORM, blocks, content, frames_carrying, frames_of, receive, soft

WAVEFORMS = [
    Waveform(subcarriers=8, prefix=2, unused=(0, 1, 4, 7)),
    Waveform(unused=(0,)),
    Waveform(subcarriers=64, prefix=16, unused=(0, *range(27, 38))),
    Waveform(subcarriers=256, prefix=32),
]


def sequences(outcome):
    return [frame.sequence for frame in outcome.frames]


@pytest.mark.parametrize("rate", CODE_RATES)
@pytest.mark.parametrize("waveform", WAVEFORMS, ids=lambda waveform: str(waveform.bits_per_block))
def test_every_frame_arrives_from_the_first_to_the_last(waveform, rate):
    frames = frames_of(b"x", waveform=waveform, code_rate=rate)[:4]
    outcome = receive(soft(frames), waveform=waveform)
    length = len(frames[0]) * waveform.block_samples
    assert [(f.sequence, f.sample, f.code_rate) for f in outcome.frames] == [
        (i, i * length, rate) for i in range(4)
    ]


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("sign", [1, -1])
def test_frames_settle_polarity_and_emitter(sign, count):
    uav = sign * soft(frames_of(b"x")[:count])
    jammer = np.random.default_rng(0).standard_normal(uav.shape, np.float32)
    outcome = receive(jammer, uav)
    assert (outcome.uav_id, outcome.inverted, outcome.totals.frames) == (1, sign < 0, count)


def test_corrected_bits_are_the_channels_errors():
    frames = frames_of(b"x")
    values = soft(frames, sigma=0.36)
    wrong = ((values < 0) != np.concatenate(frames)).reshape(len(frames), -1)
    outcome = receive(values)
    expected = wrong[:, layouts(16)[outcome.frames[0].code_rate].code_cells].sum(axis=1)
    assert [frame.corrected_bits for frame in outcome.frames] == list(expected)
    assert outcome.totals.corrected_bits == expected.sum() > 0


@pytest.mark.parametrize("seed", range(4))
def test_results_do_not_depend_on_the_cuts(seed):
    rng = np.random.default_rng(seed)
    first = soft(frames_of(content(5000)), sigma=0.45)
    first[3000:3400] = 0
    second = -soft(frames_of(content(5000, 1), burst_id=2, code_rate="1/2"))[300:][: len(first)]
    cuts = np.sort([*rng.integers(0, len(first), 200), *range(640, 740), 700])
    whole, cut = receive(first, second, cuts=[]), receive(first, second, cuts=cuts)
    assert whole.totals.files == 2
    for field in ("frames", "files", "totals", "uav_id", "inverted", "problems"):
        assert getattr(whole, field) == getattr(cut, field)


@pytest.mark.parametrize(
    ("rate", "cells", "value"),
    [
        ("5/6", np.s_[:, 5], 0),
        ("5/6", np.s_[200:250], 0),
        ("5/6", np.s_[200:250], np.nan),
        ("3/4", np.s_[:, 5:8], 0),
        ("2/3", np.s_[200:230], 1e6),
        ("2/3", np.s_[:, 3], -np.inf),
    ],
)
def test_a_frame_survives_local_damage(rate, cells, value):
    values = soft(frames_of(b"x", code_rate=rate)[:1])
    values[cells] = value
    assert sequences(receive(values)) == [0]


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_faded_subcarriers_count_for_little_at_any_level(scale):
    frames = frames_of(b"x")[:4]
    values = soft(frames, sigma=0.05)
    values[:, 6:8] = np.random.default_rng(1).normal(0, 20, (len(values), 2))
    assert sequences(receive(scale * values)) == [0, 1, 2, 3]


def test_lost_frames_are_counted():
    frames = frames_of(b"x")
    values = soft(frames)
    values[2 * len(frames[0]) + 100 : 5 * len(frames[0])] = 0
    totals = receive(values).totals
    assert (totals.frames, totals.frames_lost) == (len(frames) - 3, 3)


@pytest.mark.parametrize("new_id", [0, 5])
def test_reacquisition_with_another_count_and_polarity(new_id):
    frames = frames_of(b"x")[:6]
    values, size = soft(frames), len(frames[0])
    receiver = LinkReceiver(WAVEFORM)
    before = receiver.push([blocks(values[: 2 * size - 10])])
    after = receiver.push([blocks(-values[3 * size - 50 :], new_id, first_block=17)])
    assert (sequences(before), before.uav_id, before.inverted) == ([0], 0, False)
    assert (sorted(sequences(after)), after.uav_id, after.inverted) == ([1, 3, 4, 5], new_id, True)
    assert receiver.push([]).uav_id is None


def test_an_unknown_version_is_rejected_by_name():
    outcome = receive(soft(frames_carrying([b""], version=2)))
    assert (outcome.totals.frames, outcome.totals.frames_rejected) == (0, 1)
    assert "version" in outcome.problems[0]


def test_a_jammer_causes_little_decoding(monkeypatch):
    calls, decode = [], viterbi.decode
    monkeypatch.setattr(viterbi, "decode", lambda *args: calls.append(1) or decode(*args))
    receive(np.random.default_rng(0).standard_normal((100_000, 16), np.float32))
    assert not calls
    frame = frames_of(b"x")[0]
    receive(soft([frame[:8]] * (10 * len(frame) // 8)))
    assert 0 < len(calls) <= 41


@pytest.mark.parametrize("waveform", [WAVEFORM, WAVEFORMS[-1]], ids=["16", "256"])
def test_a_file_of_zeros_looks_random(waveform):
    frames = frames_of(bytes(100_000), waveform=waveform)
    symbols = 1 - 2.0 * np.concatenate(frames)
    limit = 5.5 / np.sqrt(len(symbols))
    assert np.abs(symbols.mean(axis=0)).max() < limit
    assert np.abs(np.triu(symbols.T @ symbols, 1)).max() / len(symbols) < limit + 1 / len(frames[0])
    by_frame = symbols.reshape(len(frames), -1)
    assert np.abs(np.triu(by_frame @ by_frame.T, 1)).max() / by_frame.shape[1] < 0.07


def test_the_default_burst_is_fast_enough_and_never_too_short():
    def seconds(size):
        count = sum(map(len, file_blocks("a", bytes(size), WAVEFORM)))
        return count * WAVEFORM.block_samples / WAVEFORM.rate_hz

    assert 8 * 200_000 / seconds(200_000) >= 300e3
    assert seconds(0) >= 0.4


def pulsed(values, period_blocks):
    """Pulses fill 15% of the time, and leave soft values that are faint and random."""
    hit = np.arange(len(values)) % period_blocks < 0.15 * period_blocks
    return np.where(hit[:, None], np.random.default_rng(0).normal(0, 0.1, values.shape), values)


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
def test_a_frame_whose_preamble_a_pulse_took_is_found_by_its_place(modulation):
    waveform = Waveform(modulation=Modulation(modulation))
    frames = frames_of(content(9000), waveform=waveform, code_rate="1/2")
    values = pulsed(soft(frames), 61)
    values[3 * len(frames[0]) :][: len(frames[0])] = 0
    outcome = receive(values, waveform=waveform)
    assert [frame.sequence for frame in outcome.frames] == [1, 2, *range(4, len(frames))]
