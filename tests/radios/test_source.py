"""The radio source on the real libraries, sample by sample."""

import gc

import numpy as np
import pytest

from cu_receiver.errors import InputError
from cu_receiver.sources import radio as radio_module
from cu_receiver.sources.radio import OPENING, DriverHungError, RadioSettings, open_radio
from tests.radios.listener import COUNTER, listening
from tests.standins import pluto_model


def test_every_sample_arrives_in_order_in_chunks_of_20_ms(make_standin):
    with listening(make_standin(COUNTER), frequency_hz=1e9, gain_db=20) as listener:
        assert listener.radio.rate_hz is None
        listener.hear(100_000)
    assert listener.stretches == [list(range(len(listener.stretches[0])))]
    assert max(listener.sizes) == 12_500
    assert listener.radio.rate_hz == 625e3
    assert listener.radio.warnings == []


def test_short_and_empty_reads_lose_nothing(make_standin):
    standin = make_standin(COUNTER)
    standin.inject("short")
    with listening(standin) as listener:
        listener.hear(200_000)
    assert standin.noted("short")
    assert listener.gaps == []
    assert min(listener.sizes) > 0
    listener.assert_whole()


@pytest.mark.parametrize("fault", ["overflow", "skip"])
def test_timestamps_size_a_loss_with_or_without_a_flag(make_soapy, fault):
    standin = make_soapy(COUNTER)
    with listening(standin, rate_hz=3e6) as listener:
        listener.hear()
        standin.inject(fault, 4321)
        listener.hear(gaps=1)
    before, after = listener.stretches
    assert listener.gaps == [4321] == [(after[0] - before[-1] - 1) % len(COUNTER)]
    listener.assert_whole()


def test_an_overflow_without_timestamps_is_a_gap_of_unknown_length(make_soapy):
    standin = make_soapy(COUNTER, timestamps=False)
    with listening(standin) as listener:
        listener.hear()
        standin.inject("overflow", 4321)
        listener.hear(gaps=1)
    assert listener.gaps == [None]
    listener.assert_whole()


def test_a_plutos_overflow_is_marked_where_the_samples_break(make_pluto):
    standin = make_pluto(COUNTER)
    with listening(standin) as listener:
        listener.hear()
        standin.inject("overflow", 4321)
        listener.hear(100_000, gaps=1)
    assert listener.gaps == [None]
    assert len(standin.noted("attempt")) == 1
    listener.assert_whole()


@pytest.mark.parametrize("fault", ["stall", "exception"])
def test_a_failed_stream_is_one_gap_and_a_new_connection(make_standin, fault):
    standin = make_standin(COUNTER)
    with listening(standin) as listener:
        listener.hear()
        standin.inject(fault)
        listener.hear(gaps=1)
    assert listener.gaps == [None]
    assert len(standin.noted("attempt")) == 2
    assert listener.reasons[-1].startswith(f"lost {standin.address}: ")
    listener.assert_whole()


def test_a_driver_that_times_out_at_once_is_not_spun_on(make_soapy):
    standin = make_soapy(COUNTER)
    standin.inject("stall")
    with listening(standin) as listener:
        listener.hear()
    assert standin.noted("stall")
    assert max(standin.noted("stalled_reads"), default=0) <= 200


def test_a_late_radio_is_tried_ever_less_often_and_says_one_thing(make_soapy):
    standin = make_soapy(COUNTER)
    standin.unplug()
    with listening(standin) as listener:
        listener.until(lambda: len(standin.noted("attempt")) == 3)
        standin.plug()
        listener.hear()
    attempts = [entry.monotonic_s for entry in standin.journal if entry.name == "attempt"]
    assert (np.diff(attempts)[:2] >= [0.25, 0.5]).all()
    assert set(listener.reasons) == {
        OPENING.reason,
        f"cannot open {standin.address}: no device found",
    }
    assert listener.gaps == []


def test_the_back_off_starts_over_after_a_good_spell_and_only_then(make_soapy, monkeypatch):
    pauses = []
    monkeypatch.setattr(radio_module.Radio, "_pause", lambda _, s, stop: pauses.append(s) or ())
    standin = make_soapy(COUNTER)
    with listening(standin) as listener:
        for gaps, samples in enumerate([1000, 1000, 1000, 320_000, 320_000, 1000]):
            listener.hear(samples, gaps=gaps)
            standin.inject("exception")
        listener.until(lambda: len(pauses) == 6)
    assert pauses == [0.25, 0.5, 1.0, 0.25, 0.25, 0.5]


def test_a_rebooted_pluto_gets_every_setting_again(make_pluto):
    standin = make_pluto(COUNTER)
    settings = {"frequency_hz": 915e6, "rate_hz": 1e6, "gain_db": 30, "antenna": "A_BALANCED"}
    with listening(standin, **settings) as listener:
        listener.hear()
        standin.unplug()
        listener.until(lambda: "refused" in listener.reasons[-1])
        standin.plug()
        listener.hear(gaps=1)
        keys = ["FREQUENCY", "RATE", "BANDWIDTH", "GAIN_MODE", "GAIN"]
        values = [standin.model.attributes[getattr(pluto_model, key)] for key in keys]
    assert values == ["915000000", "1000000", "1000000", "manual", "30.0"]
    assert listener.gaps == [None]


def test_a_failed_open_lets_go_of_the_pluto_without_the_garbage_collector(make_pluto):
    standin = make_pluto(COUNTER)
    standin.model.attributes[f"{pluto_model.PHY} tx_path_rates"] = "garbled"
    gc.disable()
    try:
        with listening(standin) as listener:
            listener.until(lambda: standin.noted("attempt") and not standin.connections)
    finally:
        gc.enable()
    assert listener.sizes == []


def test_stop_ends_the_stream_while_the_library_is_still_blocked(make_standin):
    standin = make_standin(COUNTER)
    standin.freeze()
    with listening(standin) as listener:
        listener.until(lambda: len(listener.reasons) == 3)
        listener.stop.set()
        assert list(listener.stream) == []
        assert set(listener.reasons) == {OPENING.reason}
        standin.plug()


def test_a_call_that_never_returns_ends_the_stream_with_its_cause(make_soapy, monkeypatch):
    monkeypatch.setattr(radio_module, "_HUNG_SECONDS", 0.2)
    standin = make_soapy(COUNTER)
    standin.freeze()
    with listening(standin) as listener:
        with pytest.raises(DriverHungError):
            listener.hear()
        standin.plug()


def test_what_the_radio_substitutes_is_used_and_reported(make_soapy):
    settings = {"frequency_hz": 1e9, "rate_hz": 3e6, "gain_db": 90, "bandwidth_hz": 1e6}
    with listening(make_soapy(COUNTER, bare=True), **settings) as listener:
        listener.hear()
    assert listener.radio.rate_hz == 40e6 / 13
    assert listener.radio.warnings == [
        "the radio set a sample rate of 3076923.077 S/s, not 3000000",
        "the radio set a gain of 76 dB, not 90",
        "the radio ignored the bandwidth of 1000000 Hz",
    ]
    assert "gain 76 dB" in listener.radio.description


def test_a_high_side_downconverter_is_tuned_for_and_its_mirror_undone(make_soapy):
    standin = make_soapy(COUNTER.conj())
    settings = {"frequency_hz": 27e9, "downconverter_lo_hz": 28e9, "tune_offset_hz": 600e3}
    with listening(standin, rate_hz=2.5e6, **settings) as listener:
        listener.hear()
    assert standin.noted("frequency") == [1e9 + 600e3]
    assert (listener.radio.frequency_hz, listener.radio.offset_hz) == (27e9 - 600e3, 600e3)
    listener.assert_whole()


@pytest.mark.parametrize(
    ("settings", "named"), [({"frequency_hz": 27e9}, "27 GHz"), ({"antenna": "RX9"}, "RX9")]
)
def test_a_setting_that_can_never_work_is_refused_and_not_retried(make_standin, settings, named):
    standin = make_standin(COUNTER)
    with listening(standin, **settings) as listener, pytest.raises(InputError, match=named):
        listener.hear()
    assert len(standin.noted("attempt")) == 1


def test_a_missing_soapy_module_names_its_package(soapy_module):
    with pytest.raises(InputError, match=r"apt install \S+ soapysdr-module-rtlsdr"):
        open_radio("soapy:driver=rtlsdr", RadioSettings())
