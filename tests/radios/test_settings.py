"""Addresses, settings and timestamps. No radio library is called here."""

import math
import sys

import numpy as np
import pytest

from cu_receiver.errors import InputError
from cu_receiver.sources.base import Gap
from cu_receiver.sources.drivers import pluto, soapy
from cu_receiver.sources.drivers.delivery import RateCheck
from cu_receiver.sources.drivers.timestamps import GapFinder
from cu_receiver.sources.radio import RadioSettings, is_radio, open_radio


class LibraryReachedError(Exception):
    pass


@pytest.fixture
def no_libraries(monkeypatch):
    def reached():
        raise LibraryReachedError

    monkeypatch.setattr(soapy, "load_bindings", reached)
    monkeypatch.setattr(pluto, "load_libraries", reached)


@pytest.mark.parametrize(
    "name",
    [
        *("soapy:", "soapy:serial=1", "soapy:driver=", "soapy:driver", "soapy:driver=x,driver= "),
        *("soapy:driver=uhd", "soapy:driver=uhd,type=x300", "soapy:driver=uhd,addr="),
        *("soapy:driver=remote", "soapy:driver=plutosdr", "soapy:driver=x\0"),
        "soapy:driver=plutosdr,hostname=127.0.0.1",
        *("pluto:", "pluto:ip:", "pluto:ip: ", "pluto:ip::30431", "pluto:ip:[]", "pluto:usb:"),
        *("pluto:127.0.0.1", "pluto:ip:127.0.0.1\n", "pluto:xml:file", "capture.cf32"),
    ],
)
def test_an_address_that_names_no_one_radio_never_reaches_a_library(no_libraries, name):
    with pytest.raises(InputError) as refusal:
        open_radio(name, RadioSettings())
    assert str(refusal.value).isprintable()


@pytest.mark.parametrize(
    "name",
    [
        *("soapy:driver=uhd,type=b200", "soapy: driver = uhd, addr=127.0.0.1,", "soapy:driver=x"),
        *("pluto:ip:127.0.0.1", "pluto:ip:localhost:1", "pluto:ip:[::1]:1", "pluto:usb:1.2.5"),
    ],
)
def test_an_address_that_names_one_radio_is_passed_on(no_libraries, name):
    assert is_radio(name)
    with pytest.raises(LibraryReachedError):
        open_radio(name, RadioSettings())


@pytest.mark.parametrize("name", ["pluto", "soapy.cf32", "./pluto:1.cf32", "-"])
def test_a_file_is_not_taken_for_a_radio(name):
    assert not is_radio(name)


def test_missing_soapy_bindings_give_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    monkeypatch.setattr(soapy, "_SYSTEM_FOLDERS", [])
    with pytest.raises(InputError, match="apt install --no-install-recommends python3-soapysdr"):
        soapy.load_bindings()


def test_a_missing_pluto_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "adi", None)
    with pytest.raises(InputError, match=r"-m pip install pyadi-iio 'pylibiio>=0\.25,<1'"):
        pluto.load_libraries()


@pytest.mark.parametrize(
    ("settings", "tuned_hz", "mirrored"),
    [
        ({"frequency_hz": 2.4e9}, 2.4e9, False),
        ({"frequency_hz": 2.4e9, "tune_offset_hz": 1e5}, 2.3999e9, False),
        ({"frequency_hz": 2.4e9, "clock_ppm": 25}, 2_399_940_001.5, False),
        ({"frequency_hz": 2.4e9, "inverted": True}, 2.4e9, True),
        (
            {"frequency_hz": 27e9, "downconverter_lo_hz": 25e9, "tune_offset_hz": 1e5},
            1.9999e9,
            False,
        ),
        (
            {"frequency_hz": 27e9, "downconverter_lo_hz": 29e9, "tune_offset_hz": 1e5},
            2.0001e9,
            True,
        ),
        ({"frequency_hz": 27e9, "downconverter_lo_hz": 29e9, "inverted": False}, 2e9, False),
    ],
)
def test_where_the_radio_is_tuned(settings, tuned_hz, mirrored):
    radio = RadioSettings(**settings)
    assert radio.tuning().frequency_hz == pytest.approx(tuned_hz, abs=0.1)
    assert radio.mirrored == mirrored


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"gain_db": math.nan}, "gain_db"),
        ({"frequency_hz": -1.0}, "frequency_hz"),
        ({"rate_hz": 61.44e6}, "20 MS/s"),
        ({"clock_ppm": 6e4}, "clock_ppm"),
        ({"downconverter_lo_hz": 25e9}, "--frequency"),
        ({"frequency_hz": 1e9, "tune_offset_hz": 4e5}, "raise the sample rate"),
    ],
)
def test_impossible_settings_are_named(settings, named):
    with pytest.raises(InputError, match=named):
        RadioSettings(**settings).tuning()


@pytest.mark.parametrize("rate_hz", [625e3, 40e6 / 13, 20e6])
def test_timestamps_give_every_loss_exactly_and_invent_none(rate_hz):
    rng = np.random.default_rng(1)
    gaps, position = GapFinder(rate_hz), 0
    for read in range(2000):
        lost = int(rng.integers(1, 10**5)) if read and rng.random() < 0.2 else 0
        if lost and rng.random() < 0.5:
            gaps.note_overflow()
        position += lost
        count = int(rng.integers(1, 3000))
        stamped = not read or lost or rng.random() < 0.8
        time_ns = 1_700_000_000 * 10**9 + round(position * 1e9 / rate_hz) if stamped else None
        assert gaps.before(count, time_ns) == (Gap(lost) if lost else None)
        position += count


@pytest.mark.parametrize("time_ns", [0, 10**15])
def test_a_clock_that_is_set_gives_a_gap_of_unknown_length(time_ns):
    gaps = GapFinder(1e6)
    gaps.before(1000, 10**9)
    assert gaps.before(1000, time_ns) == Gap(None)
    assert gaps.before(1000, time_ns + 10**6) is None


def test_a_loss_that_was_reported_unsized_is_not_reported_again():
    gaps = GapFinder(1e6)
    gaps.before(1000, 0)
    gaps.note_overflow()
    assert gaps.before(1000, None) == Gap(None)
    assert gaps.before(1000, 10**7) is None


def deliver(speed, reader_s=0.0):
    """Ten seconds of 20 ms chunks at `speed` times 1 MS/s, each taking the reader `reader_s`."""
    check, now_s = RateCheck(1e6, 0.0), 0.0
    for chunk in range(1, 500):
        asked_s, now_s = now_s + reader_s, max(now_s + reader_s + 1e-4, 0.02 * chunk / speed)
        check.add(20_000, asked_s, now_s)


@pytest.mark.parametrize(("speed", "named"), [(1 / 8, "about 1[23]0 kS/s"), (2, "about 2 MS/s")])
def test_a_rate_that_the_clock_contradicts_is_named(speed, named):
    with pytest.raises(OSError, match=f"{named}, not 1 MS/s"):
        deliver(speed)


@pytest.mark.parametrize("reader_s", [0.0, 0.019, 0.2])
def test_a_slow_reader_is_not_taken_for_a_slow_radio(reader_s):
    assert deliver(1.0, reader_s) is None
