"""Two channels from each stand-in: through the driver, `record`, `doctor` and the daemon."""

import threading

import numpy as np
import pytest

from cu_receiver.cli.doctor.radio import check_radio
from cu_receiver.errors import InputError
from cu_receiver.sources.radio import RadioSettings, open_radio
from cu_receiver.sources.recording import Recording
from tests.radios.listener import COUNTER, listening
from tests.radios.test_commands import RAMP, run
from tests.standins import pluto_model
from tests.standins.air import Air
from tests.standins.daemon import RunningDaemon

PAIR = np.column_stack([RAMP, -RAMP])


def next_samples(listener):
    return next(item for item in listener.stream if isinstance(item, np.ndarray))


def test_record_keeps_both_channels_in_step_through_short_reads(make_standin, tmp_path):
    standin, out = make_standin(PAIR), tmp_path / "take.sigmf-data"
    standin.inject("short")
    result = run("record", standin.address, "--channels=0,1", "--out", out, "--seconds=0.08")
    assert result.returncode == 0, result.stderr
    assert "channels 0 and 1" in result.stderr
    with Recording(str(out)) as recording:
        samples = np.concatenate([chunk.copy() for chunk in recording.read(threading.Event())])
    assert np.array_equal(samples, np.tile(PAIR, (50, 1)))


@pytest.mark.parametrize(("settings", "column"), [({}, 0), ({"channels": (1,)}, 1)])
def test_one_channel_of_two_is_a_plain_stream(make_standin, settings, column):
    with listening(make_standin(PAIR), **settings) as listener:
        samples = next_samples(listener)
        assert np.array_equal(samples, np.resize(PAIR[:, column], len(samples)))


def test_both_channels_get_the_gain(make_soapy, make_pluto):
    soapy, pluto = make_soapy(PAIR), make_pluto(PAIR)
    for standin in (soapy, pluto):
        with listening(standin, channels=(0, 1), gain_db=21) as listener:
            next_samples(listener)
    assert soapy.noted("gain0") == soapy.noted("gain1") == [21]
    gains = [pluto.model.read(key) for key in (pluto_model.GAIN, pluto_model.SECOND_GAIN)]
    assert list(map(float, gains)) == [21, 21]


def test_a_change_of_a_plutos_second_gain_is_noticed(make_pluto):
    pluto = make_pluto(PAIR)
    with listening(pluto, channels=(0, 1), gain_db=21) as listener:
        next_samples(listener)
        pluto.model.write(pluto_model.SECOND_GAIN, "5")
        reasons = (getattr(next(listener.stream), "reason", "") for _ in range(500))
        assert any("second receiver's gain" in reason for reason in reasons)


def test_a_radio_with_one_receiver_refuses_the_second(make_standin):
    refusal = pytest.raises(InputError, match="has no channel 1")
    with listening(make_standin(COUNTER[:1000]), channels=(0, 1)) as listener, refusal:
        listener.hear(1)


def test_doctor_names_the_dead_channel(make_standin):
    radio = open_radio(make_standin(PAIR * [1, 0]).address, RadioSettings(channels=(0, 1)))
    try:
        verdicts = {finding.subject: finding.verdict for finding in check_radio(radio)}
    finally:
        radio.close()
    assert (verdicts["level 0"], verdicts["level 1"]) == ("ok", "FAIL")


def test_the_daemon_nulls_noise_that_drowns_either_antenna(make_standin, tmp_path):
    air = Air(jammed=False)
    noise = 0.15 * np.random.default_rng(0).standard_normal(2 * len(air.samples)).view(complex)
    standin = make_standin(np.column_stack([air.samples + noise, 0.7j * (air.samples - noise)]))
    with RunningDaemon(standin.address, air, tmp_path, "--buffer=25", "--channels=0,1") as daemon:
        daemon.until_locked(bits=150_000)
        assert daemon.terminate() == 0
    assert daemon.score.bit_error_rate < 1e-3
    assert not daemon.heard("loss")
