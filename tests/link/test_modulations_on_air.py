"""Each of the UAV's constellations through a simulated channel and the whole receiver."""

from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from cu_receiver import Detector, Modulation, Receiver, Role, Settings, Waveform
from cu_receiver.cli import decode, transmit
from cu_receiver.simulation import SCENES, draw, simulate
from cu_receiver.waveform import rotations, turn_bits
from tests.link.bench import content, delivered, frames_of
from tests.receiver.reception import Reception, feed, receive

OTHERS = list(Modulation)[1:]
JAMMED = {"snr_db": 35.0, "sjr_db": -20.0}


@pytest.mark.parametrize(
    ("modulation", "jammer"), [("4pam", "ofdm"), ("qpsk", "ofdm"), ("16qam", "none")]
)
def test_a_file_goes_from_transmit_to_decode(tmp_path, monkeypatch, modulation, jammer):
    def run(command, line):
        options = {"standalone_mode": False, "catch_exceptions": False}
        return CliRunner().invoke(command, f"{line} --modulation {modulation}", **options)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "scan.bin").write_bytes(data := content(10_000))
    run(transmit.command, "scan.bin --out sent --code-rate 2/3")
    scene = replace(SCENES["async"], seconds=0.35, uav_on=(), jammer=jammer, **JAMMED)
    air = simulate(scene, 2).samples
    burst = np.fromfile("sent.sigmf-data", np.complex64)[7:][: len(air)]
    air += burst * np.exp(0.004j * np.arange(len(air)))
    air.tofile("air.cf32")
    assert run(decode.command, "air.cf32 --files-dir inbox").return_value == 0
    assert delivered(tmp_path / "inbox") == {"scan.bin": data}


@pytest.mark.parametrize("modulation", OTHERS)
def test_frames_undo_each_rotation_of_the_raw_bits(modulation):
    """One channel carries each rotation, so no guess of its phase can serve them all."""
    waveform = Waveform(modulation=modulation)
    scene = replace(
        SCENES["cold-start"], seconds=0.2, waveform=waveform, jammer="none", uav_paths=1
    )
    frames = np.concatenate(frames_of(content(30_000), waveform=waveform))
    sent, found = draw(scene, 1, uav_bits=frames).bits, set()
    late = np.arange(len(sent) - 1000, len(sent) - 10)
    for turns in rotations(modulation):
        air = simulate(scene, 1, uav_bits=turn_bits(sent, modulation, turns))
        heard = Reception(feed(Receiver(Settings(waveform=waveform, framed=True)), air.pieces))
        found.add(heard.reports[-1].link.quarter_turns)
        assert min(np.mean(heard.bits[late + lag] != sent[late]) for lag in (-1, 0, 1)) < 1e-3
    assert found == set(rotations(modulation))


@pytest.mark.parametrize("detector", Detector)
@pytest.mark.parametrize("modulation", OTHERS)
def test_every_detector_gives_raw_bits(modulation, detector):
    """The baselines cancel nothing, and 16-QAM is not found under a jammer: those have none."""
    jammed = detector in (Detector.AUTO, Detector.SIC) and modulation is not Modulation.QAM16
    heard = receive(
        seed=2 if jammed else 1,
        told={"detector": detector},
        seconds=0.2,
        waveform=Waveform(modulation=modulation),
        jammer="ofdm" if jammed else "none",
        **JAMMED,
    )
    assert heard.emitter(0.15, Role.UAV).modulation is modulation
    assert heard.ber(start_s=0.1) < 5e-3
