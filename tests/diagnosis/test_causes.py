"""Each mistake gets its own flag as advice, and no other."""

import functools
import re
from dataclasses import replace

import numpy as np
import pytest

from cu_receiver.diagnosis import Excerpt, diagnose, excerpt
from cu_receiver.settings import Settings
from cu_receiver.simulation import SCENES, simulate
from cu_receiver.sources.formats.sample_types import parse_sample_type
from cu_receiver.waveform import Waveform
from tests.cli.program import decode_here
from tests.link.bench import content, frames_of


@functools.cache
def air(**changes):
    """A jammed burst of frames that peaks below 1, and the flag with its Doppler hint."""
    scene = replace(SCENES["cold-start"], seconds=0.35, **changes)
    bits = np.concatenate(frames_of(content(30_000), waveform=scene.waveform))
    sent = simulate(scene, 1, uav_bits=bits)
    return sent.samples / np.abs(sent.samples).max(), f"--los-doppler={sent.truth.hint_hz}"


def stored(samples, name):
    """The bytes of a recorder with a converter of 12 bits or fewer."""
    sample_type, values = parse_sample_type(name), samples.astype(np.complex64).view(np.float32)
    if sample_type.kind != "f":
        values = np.round(values * (127 if sample_type.part_bytes == 1 else 2047))
    return sample_type.stored(values)


@pytest.fixture
def decode(tmp_path):
    def run(samples, *flags, stored_as="cf32", named="cf32"):
        stored(samples, stored_as).tofile(path := tmp_path / f"a.{named}")
        result = decode_here(path, *flags)
        assert result.return_value == 1, result.output
        return result.output

    return run


def cause(samples, stored_as="cf32", read_as="cf32", **settings):
    kept = Excerpt(parse_sample_type(read_as), swap_iq=False)
    kept.add(kept.sample_type.values(stored(samples, stored_as)).view(np.complex64))
    return diagnose(kept, Settings(framed=True, **settings))


def advised(text):
    assert "--los-doppler" not in text
    return re.search(r"A trial with (.*) (locks|finds|decodes)", text)[1]


@pytest.mark.parametrize(
    ("stored_as", "read_as"),
    [("cf32_le", "ci16"), ("cu8", "ci16"), ("ci8", "cu8"), ("ci8", "ci16"), ("ci16_be", "ci16")],
)
def test_a_wrong_sample_type_is_named(stored_as, read_as):
    assert advised(cause(air()[0], stored_as, read_as)) == f"--format {stored_as}"


def test_a_wrong_sample_type_is_named_with_two_channels_of_which_the_first_is_dead():
    columns = np.column_stack([np.zeros_like(air()[0]), air()[0]])[:150_000]
    kept = Excerpt(parse_sample_type("cu8"), swap_iq=False, channels=2)
    kept.add(kept.sample_type.values(stored(columns, "ci8")).view(np.complex64))
    assert advised(diagnose(kept, Settings(framed=True, channels=(0, 1)))) == "--format ci8"


def test_a_mirrored_spectrum_is_named_with_frames_or_a_hint(decode):
    samples, hint = air()
    assert advised(decode(samples, "--framed", "--swap-iq")) == "--no-swap-iq"
    assert advised(decode(samples.conj(), hint)) == "--swap-iq"


def test_a_wrong_rate_and_a_wrong_type_are_named_together(decode):
    samples, _ = air(source_rate_hz=2.048e6)
    assert advised(cause(samples, source_rate_hz=2e6)) == "--sample-rate 2048000"
    both = decode(samples, "--framed", stored_as="ci16")
    assert advised(both) == "--format ci16_le --sample-rate 2048000"


def test_a_link_off_centre_is_found_and_told_from_a_mirrored_one():
    samples, _ = air(source_rate_hz=2.5e6, offset_hz=550e3)
    flag, offset_hz = advised(cause(samples, source_rate_hz=2.5e6)).split()
    assert (flag, float(offset_hz)) == ("--offset", pytest.approx(550e3, abs=40e3))
    assert advised(cause(samples.conj(), source_rate_hz=2.5e6, offset_hz=550e3)) == "--swap-iq"


def test_another_waveform_size_is_told_from_another_rate():
    wide, _ = air(waveform=Waveform(subcarriers=32, prefix=8))
    assert advised(cause(wide)) == "--subcarriers 32 --prefix 8"
    assert advised(cause(air(source_rate_hz=1.25e6)[0])) == "--sample-rate 1250000"


@pytest.mark.parametrize(
    ("sent", "given", "jammer", "by_frames"),
    [
        ("qpsk", "bpsk", "ofdm", True),
        ("qpsk", "bpsk", "ofdm", False),
        ("4pam", "bpsk", "none", True),
        ("16qam", "qpsk", "none", True),
    ],
)
def test_a_wrong_modulation_is_named_by_frames_or_a_hint(decode, sent, given, jammer, by_frames):
    waveform = Waveform(modulation=sent)
    samples, hint = air(waveform=waveform, jammer=jammer, snr_db=35.0, sjr_db=-20.0)
    text = decode(samples, "--framed" if by_frames else hint, "--modulation", given)
    assert advised(text) == f"--modulation {sent}"
    assert "only a jammer" not in text


def test_a_lone_emitter_of_another_modulation_may_be_a_jammer(decode):
    samples, _ = air(uav_on=(), jammer_modulation="qpsk")
    assert cause(samples) is None
    text = decode(samples)
    assert advised(text) == "--modulation qpsk"
    assert "or else only a jammer was on the air" in text


def test_trials_use_the_default_estimator_and_say_so():
    samples, _ = air()
    assert advised(cause(samples, estimator="cccm")) == "--estimator decisions"


def test_frames_are_offered_where_nothing_says_which_emitter_is_the_uav(decode):
    assert advised(decode(air()[0])) == "--framed"


def test_a_wrong_hint_is_still_blamed_when_it_is_the_cause(decode):
    samples = simulate(replace(SCENES["cold-start"], seconds=0.35), 1).samples
    text = decode(samples, "--los-doppler=20000")
    assert ("--los-doppler" in text, "A trial" in text) == (True, False)


def test_silence_and_noise_get_no_made_up_cause(decode):
    silence = decode(np.full(200_000, -0.01), stored_as="cu8", named="cu8")
    assert ("not streaming" in silence, "clipped" in silence) == (True, False)
    noise = decode(np.random.default_rng(0).standard_normal(400_000).view(complex))
    assert ("Cause" in noise, "--los-doppler" in noise) == (False, False)


@pytest.mark.parametrize("seed", range(4))
def test_the_excerpt_is_the_loud_part_however_the_input_is_cut(monkeypatch, seed):
    monkeypatch.setattr(excerpt, "_KEPT_SAMPLES", 1 << 18)
    rng = np.random.default_rng(seed)
    values = rng.integers(-9, 10, 2 << 20).astype("<i2")
    values[1_200_000:1_500_000] *= 100
    kept = Excerpt(parse_sample_type("ci16"), swap_iq=False)
    samples = values.astype(np.float32).view(np.complex64)
    for chunk in np.split(samples, np.sort(rng.integers(len(samples), size=3**seed))):
        kept.add(chunk)
    as_bytes = kept.read_as(parse_sample_type("ci8"), 100_000).view(np.float32).astype("i1")
    start = values.tobytes().index(as_bytes.tobytes()) // 2
    assert start == pytest.approx(1_200_000, abs=40_000)
    assert start % 16 == 0
