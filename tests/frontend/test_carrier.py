"""Finding a large carrier error from the spectrum, and retuning rarely."""

import numpy as np
import pytest

from cu_receiver.frontend.chain import FrontEnd
from cu_receiver.waveform import Waveform

RATE = 625e3
FRAME = 31_250  # at the waveform's rate
DEFAULT = Waveform()


def link(rng, rate_hz, centre_hz, waveform=DEFAULT):
    """One frame of a unit-power link through a raised-cosine pulse and two paths."""
    bits = rng.integers(0, 2, (FRAME // waveform.block_samples + 1, waveform.bits_per_block))
    spectrum = np.fft.fft(waveform.modulate(bits)[:FRAME])
    count = round(FRAME * rate_hz / RATE)
    bins = np.round(np.fft.fftfreq(count) * count).astype(int)
    place = bins / FRAME
    pulse = 0.5 - 0.5 * np.sin(np.pi * np.clip((np.abs(place) - 0.5) / 0.12, -0.5, 0.5))
    echo = rng.uniform(0.3, 0.9) * np.exp(2j * np.pi * (rng.random() - place * rng.uniform(0, 3)))
    samples = np.fft.ifft(spectrum[bins % FRAME] * pulse * (1 + echo)) * rate_hz / RATE
    return samples * np.exp(2j * np.pi * centre_hz / rate_hz * np.arange(count))


def shifts(frames, rate_hz, offset_hz=0.0, hint_hz=None, **options):
    """The shift of each frame, with noise 20 dB under a link."""
    samples = np.concatenate(frames)
    noise = np.random.default_rng(1).standard_normal(2 * len(samples)).view(complex)
    front_end = FrontEnd(RATE, rate_hz, offset_hz, hint_hz, **options)
    pieces = front_end.push(samples + noise * np.sqrt(0.005 * rate_hz / RATE)) + front_end.finish()
    return np.array([piece.shift_hz for piece in pieces])


@pytest.mark.parametrize(("rate_hz", "offset_hz"), [(1e6, 0.0), (2.4e6, -500e3), (10e6, 2e6)])
@pytest.mark.parametrize("error_hz", [-130e3, -55e3, 80e3, 130e3])
def test_the_first_frame_is_shifted_despite_dc_and_a_tone(rate_hz, offset_hz, error_hz):
    rng = np.random.default_rng(int(abs(error_hz) + rate_hz))
    samples = link(rng, rate_hz, offset_hz + error_hz)
    tone_hz = offset_hz + rng.uniform(-400e3, 400e3)
    samples += 3 + 10 * np.exp(2j * np.pi * tone_hz / rate_hz * np.arange(len(samples)))
    assert shifts([samples], rate_hz, offset_hz) == pytest.approx([error_hz], abs=20e3)


def test_unused_subcarriers_do_not_move_the_centre():
    waveform = Waveform(subcarriers=64, prefix=16, unused=(0, *range(20, 38)))
    samples = link(np.random.default_rng(0), 2e6, 100e3, waveform)
    assert shifts([samples], 2e6, waveform=waveform) == pytest.approx([100e3], abs=20e3)


def test_a_small_error_is_left_to_the_receiver():
    samples = link(np.random.default_rng(0), 2e6, 4e3)
    assert shifts([samples], 2e6) == [0]
    assert shifts([samples], 2e6, hint_hz=4e3) == [0]


def test_a_hint_decides_alone():
    frames = [link(np.random.default_rng(0), 1e6, -100e3)] * 15
    assert shifts(frames, 1e6, hint_hz=120e3) == pytest.approx([120e3] * 15, abs=5e3)


def test_a_late_link_is_shifted_from_its_first_frame():
    frame = link(np.random.default_rng(0), 1e6, 120e3)
    got = shifts([0 * frame] * 20 + [frame, 0 * frame], 1e6)
    assert not got[:20].any()
    assert got[20:] == pytest.approx([120e3] * 2, abs=20e3)


def test_only_a_steady_change_retunes_and_each_takes_longer():
    rng = np.random.default_rng(0)
    here, there = link(rng, 1e6, 100e3), link(rng, 1e6, -60e3)
    got = shifts([here] + ([there] * 6 + [here] * 6) * 2 + [there] * 20 + [here] * 30, 1e6)
    first, second = np.flatnonzero(np.diff(got)) + 1
    assert 25 + 9 <= first <= 25 + 14
    assert 45 + 19 <= second <= 45 + 24
    assert got[[0, first, second]] == pytest.approx([100e3, -60e3, 100e3], abs=20e3)
