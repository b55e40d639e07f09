"""BER and throughput curves, laid out as the paper's figures are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cu_receiver.outputs.plots.canvas import BLUE, GREEN, PURPLE, RED, picture
from cu_receiver.support.arrays import Array

_LOOKS = ((PURPLE, "s"), (RED, "^"), (BLUE, "o"), (GREEN, "d"))


@dataclass(frozen=True, kw_only=True, eq=False)
class Curve:
    detector: str
    channel: str
    x_db: Array
    ber: Array
    throughput_bps: Array


def plot_curves(path: Path, x_label: str, panels: Mapping[str, Sequence[Curve]]) -> None:
    """A column for each titled panel: BER above, throughput below. A BER of 0 is not drawn.

    A single panel has the two side by side.
    """
    single = len(panels) == 1
    with picture(path, max(4.0 * len(panels), 11.0), 4.6 if single else 7.0) as figure:
        if single:
            axes = figure.subplots(1, 2, squeeze=False).T
            axes[0, 0].set_xlabel(x_label)
        else:
            axes = figure.subplots(2, len(panels), sharex=True, sharey="row")
        for (upper, lower), (title, curves) in zip(axes.T, panels.items(), strict=True):
            detectors = list(dict.fromkeys(curve.detector for curve in curves))
            for curve in curves:
                colour, marker = _LOOKS[detectors.index(curve.detector)]
                exact = curve.channel == "exact"
                look = {
                    "color": colour,
                    "marker": marker,
                    "linestyle": "--" if exact else "-",
                    "markerfacecolor": "white" if exact else colour,
                    "markersize": 8 if exact else 4,  # or the estimated would hide it
                    "label": f"{curve.detector}, {curve.channel}",
                }
                upper.semilogy(curve.x_db, np.where(curve.ber > 0, curve.ber, np.nan), **look)
                lower.plot(curve.x_db, curve.throughput_bps / 1e3, **look)
            upper.set_title(title)
            lower.set_xlabel(x_label)
        axes[0, 0].set_ylabel("Mean BER")
        axes[1, 0].set(ylabel="Throughput, kbit/s", ylim=(0, None))
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
