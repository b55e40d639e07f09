"""A saved truth, read back so that a decode of its recording can be scored."""

import json
import math
import operator
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.simulation.drawing import draw
from cu_receiver.simulation.saving import TRUTH_VERSION, truth_paths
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
from cu_receiver.simulation.truth import Truth
from cu_receiver.support.text import printable, quoted
from cu_receiver.waveform import Modulation, Waveform


def load_truth(recording: Path | str) -> Truth:
    """The truth that lies beside a recording. Fields that the file lacks take their defaults.

    The scene is drawn again from its seed. The UAV's bits come from their file, as they may carry
    a payload, and take a byte of memory each.
    """
    json_path, bits_path = truth_paths(Path(recording))
    text, packed = _read(json_path), _read(bits_path)
    try:
        truth = _redraw(json.loads(text))
    except KeyError as error:
        raise InputError(f"{printable(json_path)} lacks the key {error}") from error
    except (TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"cannot use {printable(json_path)}: {printable(str(error))}") from error
    width = truth.scene.waveform.bits_per_block
    if len(packed) != (wanted := math.ceil(truth.blocks * width / 8)):
        raise InputError(f"{printable(bits_path)} should hold {wanted} bytes, not {len(packed)}")
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), count=truth.blocks * width)
    return replace(truth, uav=replace(truth.uav, given_bits=bits.reshape(-1, width)))


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {printable(path)}: {error.strerror}") from error


def _redraw(saved: Any) -> Truth:
    if saved["version"] != TRUTH_VERSION:
        raise InputError(f"its version is {saved['version']!r}, and only {TRUTH_VERSION} is known")
    truth = draw(_build(Scene, saved["scene"]), saved["seed"])
    # numpy does not promise the same random numbers for ever.
    if not math.isclose(truth.hint_hz, saved["hint_hz"], abs_tol=1e-6):
        raise InputError("its scene and seed do not give the draw that it describes")
    return truth


def _build(kind: Any, saved: Any) -> Any:
    """One of our dataclasses from its JSON object."""
    types: dict[str, Any] = {item.name: item.type for item in fields(kind)}
    values = {}
    for name, value in saved.items():
        if name not in types:
            raise InputError(f"there is no field {quoted(name)}")
        expected = types[name]
        if expected in _READERS:
            values[name] = _READERS[expected](value)
        elif isinstance(value, expected) or (isinstance(value, int) and isinstance(0.0, expected)):
            values[name] = value
        else:
            raise InputError(f"{name} cannot be {quoted(json.dumps(value))}")
    return kind(**values)


def _each(kind: Any, saved: Any) -> tuple[Any, ...]:
    return tuple(_build(kind, item) for item in saved)


def _spans(saved: Any) -> Spans | None:
    return None if saved is None else tuple((float(start), float(end)) for start, end in saved)


_READERS: dict[Any, Callable[[Any], Any]] = {
    complex: lambda saved: complex(*saved) if isinstance(saved, list) else complex(saved),
    Jammer: Jammer,
    Modulation: Modulation,
    DropoutKind: DropoutKind,
    Waveform: lambda saved: _build(Waveform, saved),
    Spans | None: _spans,
    tuple[int, ...]: lambda saved: tuple(map(operator.index, saved)),
    int | tuple[Ray, ...]: lambda saved: saved if isinstance(saved, int) else _each(Ray, saved),
    tuple[Underrun, ...]: lambda saved: _each(Underrun, saved),
    tuple[ExtraJammer, ...]: lambda saved: _each(ExtraJammer, saved),
    tuple[Dropout, ...]: lambda saved: _each(Dropout, saved),
}
