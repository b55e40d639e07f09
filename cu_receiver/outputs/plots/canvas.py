"""The look that every picture shares, and how one is saved."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cu_receiver.errors import InputError
from cu_receiver.support.arrays import Array
from cu_receiver.support.text import printable

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072b2"
RED = "#d55e00"
GREEN = "#009e73"
PURPLE = "#cc79a7"
GREY = "#555555"
FORMATS = (".png", ".svg", ".pdf")

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "savefig.dpi": 100,
}


def plotted_db(power: Array) -> Array:
    """NaN where there is no power, which leaves a gap in a curve."""
    return np.asarray(10 * np.log10(np.where(power > 0, power, np.nan)))


def blank(axes: Axes, title: str, reason: str) -> None:
    axes.set(title=title, xticks=[], yticks=[])
    axes.text(0.5, 0.5, reason, color=GREY, ha="center", transform=axes.transAxes)


def check_picture_path(path: Path) -> None:
    """Refuse a name that cannot be saved to, before the work is done."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{printable(path)} must end in one of {', '.join(FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {printable(path)}: there is no such folder")


@contextmanager
def picture(path: Path, width_inches: float, height_inches: float) -> Iterator[Figure]:
    """A figure that is saved on leaving. It uses no window system and leaves no global state."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(width_inches, height_inches), layout="constrained")
        yield figure
        try:
            figure.savefig(path)
        except OSError as error:
            raise InputError(f"cannot write {printable(path)}: {error.strerror}") from error
