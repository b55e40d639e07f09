import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cu_receiver.errors import InputError
from cu_receiver.support.text import decode_text, printable, read_text
from cu_receiver.support.units import format_hz, format_rate, parse_quantity

seeded = settings(derandomize=True, database=None, deadline=None)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("625k", 625e3),
        ("2.5M", 2.5e6),
        ("2.4e9", 2.4e9),
        (" 2.4\N{NO-BREAK SPACE}GHz ", 2.4e9),
        ("433.92mhz", 433_920_000),
        ("625 kS/s", 625e3),
        ("2Msps", 2e6),
        ("\N{MINUS SIGN}.5K", -500),
        ("625_000", 625e3),
    ],
)
def test_quantities(text, value):
    assert parse_quantity(text) == value


@pytest.mark.parametrize("text", ["", "k", "nan", "inf", "1e999", "2,5M", "625,000", "1kk", "2 4"])
def test_what_is_not_a_quantity(text):
    with pytest.raises(InputError, match="625k"):
        parse_quantity(text)


@seeded
@given(st.floats(-1e12, 1e12))
def test_formatted_values_read_back(value):
    for text in (format_hz(value), format_rate(value)):
        assert parse_quantity(text) == pytest.approx(value, rel=1e-5)


def test_printable_escapes_only_what_could_do_harm():
    assert printable("Zoë\n\x1b[2J\u202e\udcff") == r"Zoë\n\x1b[2J\u202e\udcff"


@seeded
@given(st.binary())
def test_any_bytes_become_printable_text(data):
    assert printable(decode_text(data)).isprintable()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_text_as_editors_save_it(encoding, tmp_path):
    (tmp_path / "a").write_bytes("a = 'é'\r\nb = 2\r".encode(encoding))
    assert read_text(tmp_path / "a", 100) == "a = 'é'\nb = 2\n"


def test_text_that_cannot_be_read(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_text(tmp_path / "a", 100)
    with pytest.raises(InputError, match="limit of 100 bytes"):
        read_text("/dev/zero", 100)
