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
    rates, frequencies = [], []
    for number, unit in _WORD.findall(path.name):
        value = parse_quantity(number + unit)
        # In rtl_433's g001_433.92M_250k, k marks the rate and M the frequency. A bare "m" or
        # "g" is more likely metres or a generation, so those need their unit.
        if unit.lower().endswith("sps"):
            rates.append((0, value))
        elif unit.lower().endswith("hz"):
            frequencies.append((0, value))
        elif unit in "kK":
            rates.append((1, value))
        elif unit in "MG":
            frequencies.append((1, value))
    if not rates:  # 2.5M alone is far below any tuning of such a link, and a likely rate
        rates = [entry for entry in frequencies if entry[0] and entry[1] <= MAX_RATE_HZ]
        frequencies = [entry for entry in frequencies if entry not in rates]
    return _surest(rates), _surest(frequencies)


def _surest(candidates: list[tuple[int, float]]) -> float | None:
    """The first value among those with the lowest doubt."""
    return min(candidates, key=lambda entry: entry[0])[1] or None if candidates else None
