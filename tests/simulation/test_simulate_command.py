"""`cu-receiver simulate`, and the overrides that it takes."""

import json
import shlex
import threading
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from cu_receiver.cli import decode
from cu_receiver.cli.simulate import command
from cu_receiver.errors import InputError
from cu_receiver.simulation import (
    SCENES,
    Dropout,
    ExtraJammer,
    Ray,
    Scene,
    Underrun,
    load_truth,
    simulate,
)
from cu_receiver.simulation.overrides import named_scene
from cu_receiver.sources.base import Gap
from cu_receiver.sources.recording import Recording
from cu_receiver.waveform import Waveform


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(command, shlex.split(line), catch_exceptions=False).stdout


def test_the_files_hold_the_draw_and_its_truth():
    overrides = ["seconds=0.4", "dropouts=gap:0.1:0.01,unknown-gap:0.2:0.01", "unused=0,1,2"]
    run("radio --out a.b --seed 4" + "".join(f" --set {text}" for text in overrides))
    made = simulate(named_scene("radio", overrides), 4)
    with Recording("a.b.sigmf-meta") as recording:
        read = [x if isinstance(x, Gap) else x.copy() for x in recording.read(threading.Event())]
    assert [piece for piece in read if isinstance(piece, Gap)] == [Gap(6250), Gap(None)]
    assert np.array_equal(np.concatenate([x for x in read if not isinstance(x, Gap)]), made.samples)
    assert Path("a.b.truth.bits").read_bytes() == np.packbits(made.truth.bits).tobytes()
    truth = json.loads(Path("a.b.truth.json").read_text())
    assert (truth["version"], truth["los_doppler_hz"]) == (1, made.truth.los_doppler_hz)
    assert complex(*truth["emitters"][1]["paths"][0]["gain"]) == made.truth.jammer.rays[0].gain


def test_the_printed_command_delivers_the_carried_file():
    data = np.random.default_rng(0).bytes(20_000)
    Path("my log.bin").write_bytes(data)
    Path("key").write_text("00112233445566778899aabbccddeeff" * 2)
    printed = run("--out 'a b' --file 'my log.bin' --key-file key --set seconds=0.1")
    arguments = shlex.split(printed.partition("cu-receiver decode")[2])
    CliRunner().invoke(decode.command, arguments, catch_exceptions=False)
    assert Path("received/my log.bin").read_bytes() == data


def test_the_uavs_modulation_is_sent_saved_and_advised_and_leaves_the_jammer_alone():
    assert "--modulation 16qam" in run("--out a --modulation 16QAM --set seconds=0.01")
    truth = load_truth("a.sigmf-data")
    assert (truth.uav.modulation, truth.jammer.modulation) == ("16qam", "bpsk")
    made = simulate(named_scene("cold-start", ["seconds=0.01", "modulation=16qam"]), 0)
    assert truth.bits.shape[1] == 64
    assert np.array_equal(truth.bits, made.truth.bits)
    assert np.array_equal(np.fromfile("a.sigmf-data", np.complex64), made.samples)


def test_the_scenes_are_listed_and_documented():
    manual = (Path(__file__).parents[2] / "docs/simulation.md").read_text()
    assert run("--list").split() == list(SCENES)
    names = [*SCENES, *(item.name for item in fields(Scene) if item.name != "waveform")]
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_every_kind_of_field_can_be_typed():
    scene = named_scene(
        "radio",
        ["sjr-db = -20", "source_rate_hz=2.5M", "dc_db=none", "adc_bits=8", "fading=True",
         "jammer=none", "pulse=triangle", "uav_on=0:1,1.5:inf", "jammer_paths=5", "subcarriers=64",
         "prefix=16", "uav_paths=1:400:0.5,0.2-0.1j:-1k:2:100", "dropouts=nan:1:0.5"],
    )  # fmt: skip
    rays = (
        Ray(gain=1, doppler_hz=400, delay_samples=0.5),
        Ray(gain=0.2 - 0.1j, doppler_hz=-1000, delay_samples=2, drift_hz_per_s=100),
    )
    assert scene == replace(
        SCENES["radio"], sjr_db=-20, source_rate_hz=2.5e6, dc_db=None, adc_bits=8, fading=True,
        jammer="none", pulse="triangle", uav_on=((0, 1), (1.5, np.inf)), jammer_paths=5,
        waveform=Waveform(subcarriers=64, prefix=16), uav_paths=rays,
        dropouts=(Dropout("nan", 1, 0.5),),
    )  # fmt: skip


def test_jammers_and_underruns_can_be_typed_and_cleared():
    typed = ["carrier_hz=5.8 GHz", "jammer_modulation=16QAM", "uav_underruns=0.1:2e-3,0.2:0.01",
             "extra_jammers=-10,3:-2k:qpsk:7.5", "dropouts=jump:0.5:0.1"]  # fmt: skip
    second = ExtraJammer(sjr_db=3, carrier_hz=-2e3, modulation="qpsk", lag_samples=7.5)
    assert named_scene("flight", typed) == replace(
        SCENES["flight"], carrier_hz=5.8e9, jammer_modulation="16qam",
        uav_underruns=(Underrun(0.1, 0.002), Underrun(0.2, 0.01)),
        extra_jammers=(ExtraJammer(sjr_db=-10), second), dropouts=(Dropout("jump", 0.5, 0.1),),
    )  # fmt: skip
    assert named_scene("two-jammers", ["extra_jammers=none"]).extra_jammers == ()


def test_any_override_gives_finite_samples_or_one_clear_line():
    values = ["", "0", "-1", "1e-99", "1e7", "150", "-150", "nan", "none", "x", "1:2", "1e30:0:0",
              "1:1:1:1e300", "gap:0:0", "\x1b"]  # fmt: skip
    short, outcomes = ["seconds=0.001"], []
    for name in [item.name for item in fields(Scene) + fields(Waveform)][1:]:
        for value in values:
            try:
                scene = named_scene("paper-fast-3", [*short, f"{name}={value}"])
            except InputError as error:
                outcomes.append((name, value, str(error).isprintable()))
            else:
                outcomes.append((name, value, np.isfinite(simulate(scene, 0).samples).all()))
    assert [outcome for outcome in outcomes if not outcome[2]] == []


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("cold_strat --out a", "nearest is cold-start"),
        ("--out a --set sjr=3", "nearest is sjr_db"),
        ("--out a --set uav_on=1", "uav_on: expected a list of START:END"),
        ("--out a --set extra_jammers=0:0:8psk", "expected one of bpsk, 4pam"),
        ("--out a --key-file key", "add --file"),
        ("--out a --file a.truth.bits", "would overwrite"),
        ("--out -", "needs a file's name"),
    ],
)
def test_bad_usage_is_named_and_writes_nothing(line, said):
    with pytest.raises(InputError, match=said):
        run(line)
    assert not list(Path().iterdir())
