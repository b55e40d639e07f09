"""Keeps outputs from overwriting inputs."""

import os
from collections.abc import Iterable
from pathlib import Path

from cu_receiver.errors import InputError
from cu_receiver.support.text import printable


def refuse_overwrite(outputs: Iterable[Path | str | None], inputs: Iterable[Path | str]) -> None:
    """Raise InputError if an output is an input or another output, by any name or link."""
    taken = {_identity(path): f"the input {printable(path)}" for path in inputs}
    for path in outputs:
        if path is None or str(path) == "-" or (identity := _identity(path)) is None:
            continue
        if identity in taken:
            raise InputError(
                f"the output {printable(path)} would overwrite {taken[identity]}: "
                "choose another name"
            )
        taken[identity] = "another output"


def _identity(path: Path | str) -> object:
    """Equal for two names of one file. None for a device or a pipe, which holds nothing."""
    path = Path(path)
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if path.is_file() else None
