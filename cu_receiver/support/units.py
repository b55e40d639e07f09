"""Rates and frequencies as people type and read them."""

import math
import re
import unicodedata

from cu_receiver.errors import InputError
from cu_receiver.support.text import quoted

# Nothing here is measured in millihertz, so "m" is mega in either case.
_EXPONENTS = {"": 0, "k": 3, "m": 6, "g": 9}
_QUANTITY = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:e([+-]?\d{1,3}))? *([kmg]?) *(?:hz|sps|sa?/s)?", re.ASCII
)


def parse_quantity(text: str) -> float:
    """A rate or a frequency such as 625k, 2.5M, 2.4e9, 2.4 GHz or 625 kS/s, in hertz."""
    plain = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip().lower()
    if match := _QUANTITY.fullmatch(re.sub(r"(?<=\d)_(?=\d)", "", plain)):
        digits, exponent, prefix = match.groups()
        # Scaling the text and not the float keeps 433.92M exact.
        value = float(f"{digits}e{int(exponent or 0) + _EXPONENTS[prefix]}")
        if math.isfinite(value):
            return value
    comma = ", with a decimal point and no comma" if "," in text else ""
    raise InputError(f"{quoted(text)} is not a number: write it like 625k, 2.5M or 2.4e9{comma}")


def format_hz(value: float) -> str:
    """A frequency such as "433.92 MHz", which `parse_quantity` reads back."""
    return _with_prefix(value, "Hz")


def format_rate(value: float) -> str:
    """A sample rate such as "625 kS/s", which `parse_quantity` reads back."""
    return _with_prefix(value, "S/s")


def _with_prefix(value: float, unit: str) -> str:
    for prefix, scale in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if abs(value) >= scale:
            return f"{value / scale:.9g} {prefix}{unit}"
    return f"{value:.6g} {unit}"
