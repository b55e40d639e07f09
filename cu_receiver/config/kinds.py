"""The kinds of value that an option can have. Each reads a flag's text and a TOML value alike."""

import math
import re
import shlex
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from cu_receiver.errors import InputError
from cu_receiver.outputs.endpoints import parse_address, parse_endpoint
from cu_receiver.settings import checked_channels
from cu_receiver.support.units import parse_quantity

_INTEGER = r"[+-]?[0-9]{1,9}"
# No waveform has more subcarriers, and a range is checked before it is spelt out.
_MAX_BINS = 256


@dataclass(frozen=True)
class Kind:
    metavar: str
    parse: Callable[[object], object]


def _text(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"expected some text, not {value!r}")
    return value


def _path(value: object) -> Path:
    text = _text(value)
    return Path(text).expanduser() if text.startswith("~/") else Path(text)


def _switch(value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"expected true or false, without quotes, not {value!r}")
    return value


def _integer(value: object) -> int:
    if not re.fullmatch(_INTEGER, text := str(value).strip()):
        raise InputError(f"expected a whole number, not {value!r}")
    return int(text)


def _bins(value: object) -> tuple[int, ...]:
    """A list of FFT bins and ranges of them: `0,7..9` or `[0, "7..9"]`."""
    bins: list[int] = []
    for item in value if isinstance(value, list) else str(value).replace(",", " ").split():
        match = re.fullmatch(rf"({_INTEGER})(?:\.\.({_INTEGER}))?", str(item))
        if not match or not 0 <= int(match[2] or match[1]) - int(match[1]) < _MAX_BINS:
            raise InputError(f"expected FFT bins and rising ranges, such as 0,7..9, not {item!r}")
        bins += range(int(match[1]), int(match[2] or match[1]) + 1)
    return tuple(bins)


def _channels(value: object) -> tuple[int, ...]:
    """`0`, `0,1` or `[0, 1]`."""
    items = value if isinstance(value, list) else str(value).replace(",", " ").split()
    try:
        return checked_channels([_integer(item) for item in items])
    except InputError:
        raise InputError(f"expected one channel or two, such as 0 or 0,1, not {value!r}") from None


def _command(value: object) -> tuple[str, ...]:
    """A program and its arguments: a list, or text that is split as a shell would split it."""
    try:
        words = value if isinstance(value, list) else shlex.split(_text(value))
    except ValueError as error:
        raise InputError(f"expected a command, not {value!r}: {error}") from None
    if not words or not all(isinstance(word, str) and "\0" not in word for word in words):
        raise InputError(f"expected a program and its arguments, not {value!r}")
    program = str(_path(words[0])) if words[0].startswith("~/") else _text(words[0])
    return (program, *words[1:])


def number(metavar: str, low: float, high: float) -> Kind:
    """A number from `low` to `high`. One in hertz may be written as 625k or 2.4 GHz."""

    def parse(value: object) -> float:
        if metavar == "HZ" and isinstance(value, str):
            result = parse_quantity(value)
        else:
            try:
                result = float(str(value))
            except ValueError:
                result = math.nan
        if not low <= result <= high:
            raise InputError(f"expected a number from {low:g} to {high:g}, not {value!r}")
        return result

    return Kind(metavar, parse)


def choice(names: Iterable[str]) -> Kind:
    allowed = tuple(names)

    def parse(value: object) -> str:
        if (name := str(value).strip().lower()) not in allowed:
            raise InputError(f"expected one of {', '.join(allowed)}, not {value!r}")
        return name

    return Kind(f"[{'|'.join(allowed)}]", parse)


TEXT = Kind("NAME", _text)
FILE = Kind("FILE", _path)
FOLDER = Kind("DIR", _path)
SWITCH = Kind("", _switch)
INTEGER = Kind("N", _integer)
BINS = Kind("BINS", _bins)
CHANNELS = Kind("N[,N]", _channels)
COMMAND = Kind("COMMAND", _command)
ENDPOINT = Kind("ENDPOINT", lambda value: parse_endpoint(str(value)))
ADDRESS = Kind("HOST:PORT", lambda value: parse_address(str(value)))
# A terahertz is beyond any radio; narrower limits belong to the code that uses the value.
FREQUENCY = number("HZ", 1, 1e12)
SHIFT = number("HZ", -1e9, 1e9)
DECIBELS = number("DB", -300, 300)
