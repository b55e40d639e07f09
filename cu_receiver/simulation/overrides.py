"""Changes to a scene as they are typed: `sjr_db=-20`, `uav_on=0.5:1.8,2.6:4`."""

import difflib
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from typing import Any, get_origin

from cu_receiver.config import kinds
from cu_receiver.errors import InputError
from cu_receiver.simulation.named import SCENES
from cu_receiver.simulation.scene import (
    Dropout,
    DropoutKind,
    ExtraJammer,
    Jammer,
    Ray,
    Scene,
    Spans,
    Underrun,
)
from cu_receiver.support.text import quoted
from cu_receiver.support.units import parse_quantity
from cu_receiver.waveform import PULSES, Modulation, Waveform


def named_scene(name: str, overrides: Iterable[str] = ()) -> Scene:
    """The scene of that name, with each `field=value` applied."""
    scene = SCENES[_known("scene", name, SCENES)]
    changes = dict(map(_parse, overrides))
    waveform = {key: changes.pop(key) for key in _field_names(Waveform) if key in changes}
    return replace(scene, waveform=replace(scene.waveform, **waveform), **changes)


def _field_names(of: type) -> list[str]:
    return [item.name for item in fields(of)]


def _known(what: str, name: str, names: Iterable[str]) -> str:
    if name not in names:
        nearest = difflib.get_close_matches(name, list(names), n=1, cutoff=0)[0]
        raise InputError(f"there is no {what} {quoted(name)}: the nearest is {nearest}")
    return name


def _parse(override: str) -> tuple[str, Any]:
    name, _, text = (part.strip() for part in override.partition("="))
    name = _known("scene field", name.replace("-", "_"), _TYPES)
    kind = _TYPES[name]
    try:
        if text.lower() == "none" and type(None) in getattr(kind, "__args__", ()):
            return name, None
        if text.lower() == "none" and get_origin(kind) is tuple:
            return name, ()
        return name, _PARSERS[kind](text)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _rows(text: str, form: str, make: Callable[..., Any]) -> tuple[Any, ...]:
    """Items between commas, each made from its parts between colons."""
    try:
        return tuple(make(*item.split(":")) for item in text.replace(",", " ").split())
    except InputError as error:
        raise InputError(f"expected a list of {form}, not {quoted(text)}: {error}") from error
    except (TypeError, ValueError) as error:
        raise InputError(f"expected a list of {form}, not {quoted(text)}") from error


def _spans(text: str) -> Spans:
    return _rows(text, "START:END", lambda start, end: (float(start), float(end)))


def _dropouts(text: str) -> tuple[Dropout, ...]:
    def dropout(kind: str, start: str, seconds: str) -> Dropout:
        return Dropout(DropoutKind(kind), float(start), float(seconds))

    return _rows(text, f"{'|'.join(DropoutKind)}:START:SECONDS", dropout)


def _underruns(text: str) -> tuple[Underrun, ...]:
    return _rows(text, "START:SECONDS", lambda start, length: Underrun(float(start), float(length)))


def _modulation(text: str) -> Modulation:
    return Modulation(str(kinds.choice(Modulation).parse(text)))


def _extra_jammers(text: str) -> tuple[ExtraJammer, ...]:
    def jammer(sjr: str, carrier: str = "", modulation: str = "", lag: str = "") -> ExtraJammer:
        return ExtraJammer(
            sjr_db=parse_quantity(sjr),
            carrier_hz=parse_quantity(carrier or "0"),
            modulation=_modulation(modulation or Modulation.BPSK),
            lag_samples=float(lag) if lag else None,
        )

    return _rows(text, "SJR[:CARRIER[:MODULATION[:LAG]]]", jammer)


def _paths(text: str) -> object:
    def ray(gain: str, doppler: str, delay: str, drift: str = "0") -> Ray:
        return Ray(
            gain=complex(gain),
            doppler_hz=parse_quantity(doppler),
            delay_samples=float(delay),
            drift_hz_per_s=float(drift),
        )

    if ":" not in text:
        return kinds.INTEGER.parse(text)
    return _rows(text, "GAIN:DOPPLER:DELAY[:DRIFT]", ray)


_TYPES: dict[str, Any] = {
    item.name: item.type for item in fields(Scene) + fields(Waveform) if item.type is not Waveform
}
_PARSERS: dict[Any, Callable[[str], object]] = {
    float: parse_quantity,
    float | None: parse_quantity,
    int: kinds.INTEGER.parse,
    int | None: kinds.INTEGER.parse,
    bool: lambda text: kinds.choice(("true", "false")).parse(text) == "true",
    str: kinds.choice(PULSES).parse,
    Jammer: lambda text: Jammer(str(kinds.choice(Jammer).parse(text))),
    Modulation: _modulation,
    Spans | None: _spans,
    tuple[Underrun, ...]: _underruns,
    tuple[ExtraJammer, ...]: _extra_jammers,
    int | tuple[Ray, ...]: _paths,
    tuple[Dropout, ...]: _dropouts,
    tuple[int, ...]: kinds.BINS.parse,
}
