"""Reads the TOML config file."""

import difflib
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cu_receiver.config.schema import OPTIONS, Config
from cu_receiver.errors import InputError
from cu_receiver.sources.radio import is_radio
from cu_receiver.support.text import quoted, read_text

VERSION = 1
MAX_BYTES = 1 << 16

_FIELDS = {option.key: name for name, option in OPTIONS.items()}
_SECTIONS = {key.partition(".")[0] for key in _FIELDS}


def load_config(path: Path | None = None, **overrides: Any) -> Config:
    """The defaults, under the file at `path`, under the `overrides` that are not None."""
    values = {} if path is None else _read(path)
    values |= {name: value for name, value in overrides.items() if value is not None}
    return Config(file=path, **values)


def _read(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_BYTES)
    try:
        document = tomllib.loads(text)
        values = dict(_values(document, path.parent))
    except RecursionError:
        raise InputError(f"{path}: nested too deeply to be a config") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = ": " + quoted(text.split("\n")[int(place[1]) - 1]) if place else ""
        raise InputError(f"{path} is not valid TOML: {error}{line}") from None
    if not str(document).isascii() and path.is_file():
        _refuse_code_page(path)
    return values


def _refuse_code_page(path: Path) -> None:
    """Outside comments, a letter from a guessed code page would name the wrong file."""
    data = path.read_bytes()
    is_wide = b"\0" in data
    if not is_wide and data.decode(errors="ignore").encode() != data:
        raise InputError(f"{path} has letters in an unknown encoding: save it as UTF-8")


def _values(document: dict[str, Any], folder: Path) -> Iterator[tuple[str, Any]]:
    if str(version := document.pop("version", VERSION)) != str(VERSION):
        raise InputError(f"this release reads config version {VERSION}, not {version!r}")
    for key, value in _flatten(document):
        if key not in _FIELDS:
            raise InputError(f"unknown key {key!r}; did you mean {_nearest(key)}?")
        try:
            parsed = OPTIONS[_FIELDS[key]].kind.parse(value)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        yield _FIELDS[key], _anchor(key, parsed, folder)


def _flatten(document: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for section, table in document.items():
        if isinstance(table, dict) and (table or section in _SECTIONS):
            yield from ((f"{section}.{name}", value) for name, value in table.items())
        else:
            yield section, table


def _anchor(key: str, value: object, folder: Path) -> object:
    """Paths are taken from the config's folder, since a service has no working folder."""
    if str(value) == "-":
        return value
    if key == "source.name" and not is_radio(str(value)):
        return str(folder / str(value))
    if key == "daemon.on_file" and isinstance(value, tuple) and "/" in value[0]:
        return (str(folder.absolute() / value[0]), *value[1:])
    return folder / value if isinstance(value, Path) else value


def _nearest(key: str) -> str:
    """The key meant by one that is misspelt, in the wrong section or named like its flag."""
    name = key.rpartition(".")[2].lower()

    def likeness(known: str) -> tuple[float, float]:
        field = _FIELDS[known]
        spellings = (known.partition(".")[2], field, (OPTIONS[field].flag or "").lstrip("-"))
        return max(_ratio(name, each) for each in spellings), _ratio(key, known)

    if _ratio(name, "version") > 0.8:
        return "'version', above the first section"
    section, _, meant = max(_FIELDS, key=likeness).partition(".")
    return f"{meant!r} in [{section}]"


def _ratio(one: str, other: str) -> float:
    return difflib.SequenceMatcher(None, one, other).ratio()
