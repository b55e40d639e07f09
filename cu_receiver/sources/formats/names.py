"""What a file's name says of its type, rate and frequency."""

import re
from pathlib import Path

from cu_receiver.sources.formats.sample_types import SampleType, find_sample_type
from cu_receiver.support.units import parse_quantity
from cu_receiver.waveform import MAX_RATE_HZ

_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc", re.ASCII | re.IGNORECASE)
# Universal Radio Hacker writes its decimal points as underscores: 433_92MHz-2_5MSps.
_URH = re.compile(r"-(\d+(?:_\d+)?[kKMG]?Hz)-(\d+(?:_\d+)?[kKMG]?Sps)", re.ASCII)
# gr-osmosdr's osmocom_fft writes name-f2.400000e+09-s2.500000e+06-t20240102030405.cfile.
_NUMBER = r"(\d+(?:\.\d+)?(?:e\+?\d\d?)?)"
_OSMOCOM = re.compile(rf"-f{_NUMBER}-s{_NUMBER}-t\d", re.ASCII)
# Under a name of SatDump's, .f32, .s16, .s8 and .u8 hold I and Q too.
_SATDUMP = re.compile(r"_\d+SPS_\d+Hz\.(f32|s16|s8|u8)$", re.ASCII)
_WORD = re.compile(
    r"(?<![a-z\d.,])(\d+(?:\.\d+)?)([kmg]?(?:hz|sps)|[kmg])(?![a-z\d])", re.ASCII | re.IGNORECASE
)


def type_from_name(path: Path) -> SampleType | None:
    if match := _SATDUMP.search(path.name):
        return find_sample_type(f"c{match[1]}")
    by_extension = find_sample_type(path.suffix.removeprefix("."))
    return by_extension or (SampleType("f", 4) if _GQRX.search(path.name) else None)


def settings_from_name(path: Path) -> tuple[float | None, float | None]:
    """The rate and the frequency in hertz, each if the name has it."""
    if match := _GQRX.search(path.name) or _URH.search(path.name) or _OSMOCOM.search(path.name):
        frequency_hz, rate_hz = (parse_quantity(word.replace("_", ".")) for word in match.groups())
        return rate_hz or None, frequency_hz or None
    by_unit: dict[str, list[float]] = {"sps": [], "hz": [], "k": [], "M": []}
    for number, unit in _WORD.findall(path.name):
        if kind := _unit_kind(unit):
            by_unit[kind].append(parse_quantity(number + unit))
    # In rtl_433's g001_433.92M_250k, k marks the rate and M the frequency. A whole unit wins.
    rates, megas = by_unit["sps"] + by_unit["k"], by_unit["M"]
    if not rates:  # 2.5M alone is far below any tuning of such a link, and a likely rate
        rates = [value for value in megas if value <= MAX_RATE_HZ]
        megas = [value for value in megas if value > MAX_RATE_HZ]
    return _first_unless_zero(rates), _first_unless_zero(by_unit["hz"] + megas)


def _unit_kind(unit: str) -> str | None:
    """A bare "m" or "g" is more likely metres or a generation, and has no kind."""
    for whole_unit in ("sps", "hz"):
        if unit.lower().endswith(whole_unit):
            return whole_unit
    return {"k": "k", "K": "k", "M": "M", "G": "M"}.get(unit)


def _first_unless_zero(values: list[float]) -> float | None:
    return values[0] if values and values[0] else None
