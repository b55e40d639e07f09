"""The radio's faults, the stream's promises, and what a scene refuses."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from cu_receiver.errors import InputError
from cu_receiver.simulation import (
    SCENES,
    Dropout,
    ExtraJammer,
    Ray,
    Scene,
    Underrun,
    draw,
    render,
    simulate,
    stream,
)
from cu_receiver.sources.base import Gap
from cu_receiver.waveform import Modulation, Waveform

PLAIN = Scene(seconds=0.2, rayleigh=False)


def samples(**changes):
    return simulate(replace(PLAIN, **changes), 1).samples


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


@pytest.mark.parametrize("name", SCENES)
def test_every_named_scene_is_seeded_and_the_same_in_any_chunks(name):
    scene = replace(SCENES[name], seconds=0.06)
    whole = simulate(scene, 1).samples
    chunks = list(stream(draw(scene, 1), 777))
    assert whole.dtype == np.complex64
    assert len(whole) == scene.total_samples
    assert max(map(len, chunks)) == 777
    assert np.array_equal(np.concatenate(chunks), whole)
    assert not np.array_equal(simulate(scene, 2).samples, whole)


@pytest.mark.parametrize("seed", range(12))
def test_any_mix_of_effects_is_the_same_in_any_tiles(seed, monkeypatch):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    faults = {"rice_db": 3, "image_db": -20, "leak_db": -20, "backoff_db": 3, "phase_noise_deg": 5,
              "crystal_ppm": 3}  # fmt: skip
    scene = Scene(
        seconds=0.012,
        snr_db=150.0,
        waveform=Waveform(prefix=pick(0, 4, 8)),
        pulse=pick("triangle", "sinc"),
        source_rate_hz=pick(None, 1e6, 2.5e6),
        cold_start=True,
        jammer=pick("ofdm", "ofdm", "tone", "noise"),
        jammer_modulation=pick(*Modulation),
        jammer_on=pick(None, ((0.002, 0.007),)),
        extra_jammers=pick((), (ExtraJammer(sjr_db=0),)),
        uav_underruns=(Underrun(0, 1e-5), Underrun(rng.uniform(1e-3, 5e-3), rng.uniform(0, 5e-3))),
        agc_step_db=6.0,
        agc_hold_s=0.01,
        **{f"{role}_{k}": v for role in ("uav", "jammer") for k, v in faults.items() if pick(0, 1)},
    )
    whole = simulate(scene, seed).samples
    monkeypatch.setattr(render, "_TILE_SAMPLES", int(rng.integers(300, 1500)))
    assert np.abs(simulate(scene, seed).samples - whole).max() < 2e-5 * rms(whole)


def test_a_long_flight_streams_in_the_memory_of_a_short_one():
    pieces = stream(draw(replace(SCENES["flight"], seconds=3600), 0))
    next(pieces)
    tracemalloc.start()
    streamed_bytes = sum(next(pieces).nbytes for _ in range(40))
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 5e6 < streamed_bytes / 2


def test_a_long_scene_streams_in_little_memory():
    pieces = stream(draw(replace(SCENES["download"], seconds=4), 0))
    next(pieces)
    tracemalloc.start()
    streamed_bytes = sum(piece.nbytes for piece in pieces)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 4e6 < streamed_bytes / 4


@pytest.mark.parametrize("oversampling", [1, 4])
def test_the_snr_holds_within_the_waveforms_band(oversampling):
    noise = samples(uav_on=(), jammer="none", snr_db=20, source_rate_hz=625e3 * oversampling)
    assert rms(noise) ** 2 / oversampling == pytest.approx(0.01, rel=0.02)


def test_the_mixers_faults_have_their_stated_sizes():
    clean = samples()
    assert np.abs(samples(image_db=-20) - clean) == pytest.approx(0.1 * np.abs(clean), abs=1e-5)
    assert abs(np.mean(samples(dc_db=-20) - clean)) == pytest.approx(0.1 * rms(clean), rel=0.2)
    degrees = np.angle(samples(phase_noise_deg=2) / clean, deg=True)
    assert rms(degrees) == pytest.approx(2, rel=0.1)
    assert np.abs(np.diff(degrees)).max() < 1.5


def test_level_and_gain_step():
    ratio = np.abs(samples(level=1e-6, gain_step_db=20, gain_step_s=0.1) / samples())
    assert np.allclose(ratio[:62500], 1e-6, rtol=1e-3, atol=0)
    assert np.allclose(ratio[62500:], 1e-5, rtol=1e-3, atol=0)


def test_the_agc_moves_signal_and_noise_together_when_the_truth_says():
    made = simulate(replace(PLAIN, agc_step_db=6, agc_hold_s=0.02), 1)
    gain_db = np.round(20 * np.log10(np.abs(made.samples / samples())), 2)
    steps = np.flatnonzero(np.diff(gain_db)) + 1
    assert set(gain_db) == {0, 6}
    assert len(steps) > 6
    assert 0.01 <= np.diff(steps).min() / 625e3 < np.diff(steps).max() / 625e3 <= 0.03
    assert steps / 625e3 == pytest.approx(made.truth.agc_steps_s, abs=2e-6)
    for sample in (*steps, *(steps - 1)):
        noise_db = 10 * np.log10(made.truth.channel(sample).noise_power / made.truth.noise_power)
        assert noise_db == pytest.approx(gain_db[sample])


def test_a_jump_takes_its_samples_and_leaves_no_flag():
    made = simulate(replace(PLAIN, dropouts=(Dropout("jump", 0.04, 1007 / 625e3),)), 1)
    assert not any(isinstance(piece, Gap) for piece in made.pieces)
    assert np.array_equal(made.samples, np.delete(samples(), np.s_[25_000:26_007]))


def test_the_converter_clips_and_quantises():
    clipped = np.abs(samples(clip_db=3).view(np.float32))
    assert 0.01 < np.mean(clipped == clipped.max()) < 0.06
    assert len(np.unique(samples(clip_db=0, adc_bits=4).view(np.float32))) == 16


def test_dropouts_take_their_samples_and_leave_the_rest():
    kinds = ("gap", "nan", "unknown-gap", "zeros")
    dropouts = tuple(Dropout(kind, 0.04 * (n + 1), 0.016) for n, kind in enumerate(kinds))
    made, expected = simulate(replace(PLAIN, dropouts=dropouts), 1), samples()
    expected[50_000:60_000], expected[100_000:110_000] = np.nan, 0
    expected = np.delete(expected, np.r_[25_000:35_000, 75_000:85_000])
    assert [piece for piece in made.pieces if isinstance(piece, Gap)] == [Gap(10_000), Gap(None)]
    assert np.array_equal(made.samples, expected, equal_nan=True)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"seconds": 0}, "seconds"),
        ({"snr_db": float("nan")}, "snr_db"),
        ({"uav_paths": 7}, "uav_paths"),
        ({"jammer_paths": ()}, "jammer_paths"),
        ({"jammer": "loud"}, "jammer"),
        ({"jammer_modulation": "8psk"}, "jammer_modulation"),
        ({"carrier_hz": 2.4}, "carrier_hz"),
        ({"uav_image_db": 25}, "uav_image_db"),
        ({"agc_hold_s": 0}, "agc_hold_s"),
        ({"extra_jammers": (ExtraJammer(sjr_db=0),) * 3}, "extra_jammers"),
        ({"uav_underruns": (Underrun(0, 2), Underrun(1, 1))}, "uav_underruns"),
        ({"pulse": "square"}, "pulse"),
        ({"source_rate_hz": 1e5}, "source_rate_hz"),
        ({"offset_hz": 4e5}, "offset_hz"),
        ({"uav_on": ((2, 1),)}, "uav_on"),
        ({"dropouts": (Dropout("gap", 0, 2), Dropout("nan", 1, 1))}, "dropouts"),
    ],
)
def test_a_bad_scene_is_refused_by_name(changes, named):
    with pytest.raises(InputError, match=named):
        Scene(**changes)


def test_bad_paths_seeds_and_bits_are_refused():
    with pytest.raises(InputError, match="finite"):
        Ray(gain=float("inf"), doppler_hz=0, delay_samples=0)
    with pytest.raises(InputError, match="seed"):
        draw(PLAIN, -1)
    with pytest.raises(InputError, match="whole blocks"):
        draw(PLAIN, 0, uav_bits=np.zeros(17))
