"""A radio's settings: at the start, when another program changes them, and when we do."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from cu_receiver.errors import InputError
from cu_receiver.sources import radio as radio_module
from cu_receiver.sources.drivers import delivery
from tests.radios.listener import COUNTER, listening
from tests.standins import pluto_model


@pytest.fixture(autouse=True)
def patient_retuning(monkeypatch):
    monkeypatch.setattr(radio_module, "_RETUNE_SECONDS", 30)


def retune(listener, **changes):
    with ThreadPoolExecutor() as control:
        done = control.submit(listener.radio.retune, **changes)
        listener.until(done.done)
    done.result()


def test_a_b2xx_with_no_gain_is_not_left_deaf_and_wide_open(make_soapy):
    with listening(make_soapy(COUNTER)) as listener:
        listener.hear(1)
    assert "tuned to 100 MHz, gain 38 dB, bandwidth 625 kHz" in listener.radio.description
    assert listener.radio.warnings == [
        "no --frequency was given, and the radio starts at 100 MHz",
        "no --gain was given, so it is set to 38 dB, the middle of its range",
    ]


@pytest.mark.parametrize(("bare", "asked_db"), [(True, None), (False, 0.0)])
def test_a_running_agc_and_a_gain_of_zero_are_respected(make_soapy, bare, asked_db):
    with listening(make_soapy(COUNTER, bare=bare), frequency_hz=1e9, gain_db=asked_db) as listener:
        listener.hear(1)
    assert (listener.radio.gain_db, listener.radio.warnings) == (asked_db, [])


def test_a_decimator_that_the_last_program_left_on_is_turned_off(make_pluto):
    standin = make_pluto(COUNTER)
    standin.model.decimation = 8
    with listening(standin) as listener:
        listener.hear(1)
    assert (standin.model.delivered_hz, listener.radio.rate_hz) == (625e3, 625e3)


@pytest.mark.parametrize(
    ("key", "value", "named"),
    [
        (pluto_model.CORE_RATE, "78124", "sample rate"),
        (pluto_model.RATE, "2000000", "sample rate"),
        (pluto_model.FREQUENCY, "433000000", "frequency"),
        (pluto_model.GAIN_MODE, "fast_attack", "gain"),
    ],
)
def test_what_another_program_changes_on_a_pluto_is_named_and_restored(
    make_pluto, key, value, named
):
    standin = make_pluto(COUNTER)
    with listening(standin, gain_db=30) as listener:
        listener.hear(1)
        ours = standin.model.read(key)
        assert standin.model.write(key, value) == 0
        listener.hear(1, gaps=1)
    assert f"another program changed its {named}" in listener.reasons[-1]
    assert standin.model.read(key) == ours != value


def test_a_pluto_that_delivers_too_slowly_is_reopened(make_pluto, monkeypatch):
    monkeypatch.setattr(delivery, "_WINDOW_S", 0.3)
    standin = make_pluto(COUNTER)
    standin.speed = 1 / 4
    with listening(standin) as listener:
        listener.until(lambda: listener.reasons and "not 625 kS/s" in listener.reasons[-1])
    assert listener.gaps[0] is None


def test_a_retuning_is_applied_at_once_and_outlasts_a_reopening(make_standin):
    standin = make_standin(COUNTER)
    with listening(standin, frequency_hz=915e6, tune_offset_hz=1e5) as listener:
        listener.hear(1)
        retune(listener, gain_db=12)
        listener.hear(200_000)
        assert (listener.radio.gain_db, listener.gaps) == (12, [])
        retune(listener, frequency_hz=868.1e6)
        listener.hear(200_000, gaps=1)
        assert (listener.radio.frequency_hz, listener.gaps) == (868e6, [None])
        assert len(standin.noted("attempt")) == 1
        standin.inject("exception")
        listener.hear(1, gaps=2)
    assert "tuned to 868 MHz, gain 12 dB" in listener.radio.description
    assert listener.radio.warnings == []


@pytest.mark.parametrize("frequency_hz", [27e9, -1.0, float("nan")])
def test_a_refused_retuning_leaves_the_radio_as_it_was(make_standin, frequency_hz):
    standin = make_standin(COUNTER)
    with listening(standin, frequency_hz=915e6) as listener:
        listener.hear(1)
        gain_db = listener.radio.gain_db
        with pytest.raises(InputError):
            retune(listener, frequency_hz=frequency_hz, gain_db=5)
        actual = listener.radio._driver._read_back()
    assert (actual.frequency_hz, actual.gain_db) == (915e6, gain_db)
    assert (listener.radio.frequency_hz, len(standin.noted("attempt"))) == (915e6, 1)


def test_a_radio_that_is_not_streaming_is_not_retuned_later(make_soapy):
    with listening(make_soapy(COUNTER), gain_db=30) as listener:
        with pytest.raises(InputError, match="not streaming"):
            listener.radio.retune(gain_db=5)
        listener.hear()
    assert listener.radio.gain_db == 30
