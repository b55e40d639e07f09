"""Saved truths open again, and what the release e41b329 made still holds."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cu_receiver.errors import InputError
from cu_receiver.simulation import SCENES, load_truth, simulate, stream, tables
from cu_receiver.simulation.overrides import named_scene
from cu_receiver.simulation.payload import draw_with_file
from cu_receiver.simulation.saving import save

RELEASED = Path(__file__).parent / "released"


def samples_of(truth):
    return np.concatenate([piece for piece in stream(truth) if isinstance(piece, np.ndarray)])


def assert_holds(new, old):
    """`new` has all that `old` has, and may have more keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == pytest.approx(old)


def test_the_released_scenes_give_the_released_samples():
    # The last bit depends on the processor, and may move a 12-bit converter by a step.
    with np.load(RELEASED / "scenes.npz") as released:
        assert len(released) == 35
        for name, expected in released.items():
            got = simulate(replace(SCENES[name], seconds=0.06), 1).samples[::4999]
            step = 1e-2 if SCENES[name].adc_bits else 1e-5
            assert np.abs(got - expected).max() < step * np.abs(expected).max(), name


def test_a_released_truth_opens_whole_and_is_saved_with_the_same_keys(tmp_path):
    truth = load_truth(RELEASED / "radio")
    assert samples_of(truth)[::16] == pytest.approx(
        np.load(RELEASED / "radio.samples.npy"), abs=1e-2
    )
    save(truth, tmp_path / "radio")
    new, old = (json.loads((at / "radio.truth.json").read_text()) for at in (tmp_path, RELEASED))
    assert_holds(new, old)
    new_bits, old_bits = ((at / "radio.truth.bits").read_bytes() for at in (tmp_path, RELEASED))
    assert new_bits == old_bits


def test_a_released_csv_still_makes_its_tables():
    def number(text):
        try:
            return json.loads(text.lower())
        except ValueError:
            return text

    text = (RELEASED / "estimation.csv").read_text()
    rows = [{k: number(v) for k, v in row.items()} for row in csv.DictReader(text.splitlines())]
    assert {row.pop("version") for row in rows} == {1}
    assert tables.estimation_markdown(rows).count("| Doppler |") == 4 * 3
    assert tables.to_csv(rows) == text


def test_every_effect_and_a_payload_survive_saving(tmp_path):
    changes = [
        "seconds=0.01",
        "extra_jammers=-3:1k:16qam:2.5,0",
        "uav_underruns=0.01:0.02",
        "agc_step_db=3",
        "agc_hold_s=0.01",
        "dropouts=jump:0.02:0.001",
        "unused=1,2,3",
    ]
    truth = draw_with_file(named_scene("flight", changes), 2, "a", bytes(range(200)))
    save(truth, tmp_path / "a")
    loaded = load_truth(tmp_path / "a.sigmf-data")
    assert loaded.scene == truth.scene
    assert np.array_equal(loaded.bits[: len(truth.uav.given_bits)], truth.uav.given_bits)
    assert loaded.channel(100) == truth.channel(100)
    saved = json.loads((tmp_path / "a.truth.json").read_text())
    for one, other in zip(saved["emitters"], truth.channel(100).emitters, strict=True):
        keys = ("role", "modulation", "doppler_spread_hz", "scattered_share", "distortion_db")
        assert_holds(one, {key: getattr(other, key) for key in keys})
    captures = json.loads((tmp_path / "a.sigmf-meta").read_text())["captures"]
    assert [capture["core:frequency"] for capture in captures] == [2.4e9]


@pytest.fixture
def copied(tmp_path):
    return Path(shutil.copytree(RELEASED, tmp_path / "copy"))


@pytest.mark.parametrize(
    ("name", "change", "said"),
    [
        ("json", lambda data: data.replace(b'"version": 1', b'"version": 9'), "version is 9"),
        ("json", lambda data: data.replace(b'"seed": 4', b'"seed": 5'), "do not give the draw"),
        ("json", lambda data: data.replace(b'"seed"', b'"sede"'), "lacks the key 'seed'"),
        ("json", lambda data: data[:100], "cannot use"),
        ("bits", lambda data: data[:-1], "should hold"),
    ],
)
def test_a_spoilt_truth_is_refused_with_its_cause(copied, name, change, said):
    path = copied / f"radio.truth.{name}"
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=said):
        load_truth(copied / "radio")


def test_any_value_in_a_truth_opens_or_gives_one_clear_line(copied):
    path, refusals = copied / "radio.truth.json", []
    saved = json.loads(path.read_text())
    for key in saved["scene"]:
        for value in (None, "\x1b", [], [[1]], {"\n": 1}, 1.5, -1, 10**400):
            path.write_text(json.dumps(saved | {"scene": saved["scene"] | {key: value}}))
            try:
                truth = load_truth(copied / "radio")
            except InputError as error:
                refusals.append(str(error))
            else:
                assert np.isfinite(samples_of(truth)).all(), (key, value)
    assert len(refusals) > 100
    assert all(map(str.isprintable, refusals))
    with pytest.raises(InputError, match="cannot read"):
        load_truth(copied / "absent")
