"""The trials' rows as CSV, and summarised in Markdown beside the paper's figures."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

from cu_receiver.arrays import Array
from cu_receiver.settings import Detector
from cu_receiver.simulation.scene import Scene

Row = dict[str, float | str]
"""One line of a CSV file: a trial's setting, a method, and how it did."""

CSV_VERSION = 1
JAMMER_SPEEDS_M_S = (20.0, 5.0)
SJRS_DB = (-3.0, 0.0, 3.0)
DETECTOR_NAMES = {
    Detector.MMSE: "WL-MMSE",
    Detector.UNAWARE: "jamming-unaware SIC",
    Detector.SIC: "SIC",
    Detector.AUTO: "auto",
}
CHANNELS = ("exact", "estimated")
AIM_DB = 10.0
"""How far below the paper's error we want our refined mean."""

_PARAMETERS = {"gain": "Gain", "doppler": "Doppler", "delay": "Delay"}
_EMITTERS = {"uav": "UAV", "jammer": "Jammer"}
# The paper's four MSE tables, by the jammer's speed and the emitter, at each of SJRS_DB.
_PAPER_MSE_DB = {
    (20.0, "uav", "gain"): (-33.49, -37.12, -39.72),
    (20.0, "uav", "doppler"): (-63.81, -63.81, -63.89),
    (20.0, "uav", "delay"): (-39.78, -43.44, -46.19),
    (20.0, "jammer", "gain"): (-41.54, -38.41, -34.21),
    (20.0, "jammer", "doppler"): (-70.01, -70.01, -69.92),
    (20.0, "jammer", "delay"): (-46.67, -43.19, -38.38),
    (5.0, "uav", "gain"): (-35.45, -39.50, -42.33),
    (5.0, "uav", "doppler"): (-63.47, -63.47, -63.47),
    (5.0, "uav", "delay"): (-38.78, -43.54, -46.56),
    (5.0, "jammer", "gain"): (-41.94, -38.83, -34.41),
    (5.0, "jammer", "doppler"): (-57.11, -57.21, -57.21),
    (5.0, "jammer", "delay"): (-45.92, -43.24, -39.43),
}


def to_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, ["version", *rows[0]], lineterminator="\n")
    writer.writeheader()
    writer.writerows({"version": CSV_VERSION, **row} for row in rows)
    return text.getvalue()


def select(rows: Iterable[Row], **wanted: float | str) -> list[Row]:
    return [row for row in rows if wanted.items() <= row.items()]


def column(rows: Iterable[Row], name: str) -> Array:
    return np.array([row[name] for row in rows], float)


def curve(rows: Sequence[Row], x: str, y: str) -> tuple[Array, Array]:
    """The mean of `y` at each value of `x`."""
    xs = np.unique(column(rows, x))
    return xs, np.array([column(select(rows, **{x: at}), y).mean() for at in xs])


def sjr_sweep(rows: Iterable[Row]) -> list[Row]:
    """The detection rows that differ from the paper's setting in their SJR alone."""
    return select(rows, snr_db=Scene.snr_db, jammer_speed_m_s=Scene.jammer_speed_m_s)


def estimation_markdown(rows: Sequence[Row]) -> str:
    header = [
        "Error, dB", "SJR, dB", "Paper", "Cyclic mean", "Cyclic median", "Refined mean",
        "Refined median", "Margin", "Failed draws: cyclic, refined",
    ]  # fmt: skip
    parts, margins_db = [], []
    for speed, emitter in product(JAMMER_SPEEDS_M_S, _EMITTERS):
        lines = []
        for name, sjr_db in product(_PARAMETERS, SJRS_DB):
            cell = select(rows, jammer_speed_m_s=speed, emitter=emitter, sjr_db=sjr_db)
            paper_db = _PAPER_MSE_DB[speed, emitter, name][SJRS_DB.index(sjr_db)]
            margin_db, figures = _mse_figures(cell, name, paper_db)
            margins_db.append(margin_db)
            lines.append([_PARAMETERS[name], f"{sjr_db:g}", *figures])
        parts += [f"### {_EMITTERS[emitter]}'s paths, jammer at {speed:g} m/s"]
        parts += [_table(header, lines)]
    met = sum(margin_db >= AIM_DB for margin_db in margins_db)
    verdict = (
        f"{_sample_size(rows)} The refined mean is at least {AIM_DB:g} dB below the paper's"
        f" in {met} of {len(margins_db)} cells. Where it is not, the margin is in bold."
    )
    return "\n\n".join([verdict, *parts])


def _mse_figures(cell: Sequence[Row], name: str, paper_db: float) -> tuple[float, list[str]]:
    cyclic, refined = (select(cell, estimator=which) for which in ("cyclic", "refined"))
    ours_db = [
        _decibels(float(average(column(rows, name))))
        for rows in (cyclic, refined)
        for average in (np.mean, np.median)
    ]
    margin_db = paper_db - _decibels(column(refined, name).mean())
    stress = "**" * (margin_db < AIM_DB)
    return margin_db, [
        *(f"{level_db:.1f}" for level_db in (paper_db, *ours_db)),
        f"{stress}{margin_db:+.1f}{stress}",
        ", ".join(f"{column(rows, 'failed').sum():.0f}" for rows in (cyclic, refined)),
    ]


def detection_markdown(rows: Sequence[Row]) -> str:
    hardest = select(rows, jammer_speed_m_s=Scene.jammer_speed_m_s, sjr_db=Scene.sjr_db)
    fast = f"jammer at {Scene.jammer_speed_m_s:g} m/s"
    parts = [
        f"{_sample_size(rows)} Each cell is the mean, with the median in brackets.",
        f"### BER against SNR, at SJR {Scene.sjr_db:g} dB, {fast}",
        _sweep_table(hardest, "snr_db", "ber"),
        f"### Throughput in kbit/s against SNR, at SJR {Scene.sjr_db:g} dB, {fast}",
        _sweep_table(hardest, "snr_db", "throughput_bps"),
        f"### BER against SJR, at SNR {Scene.snr_db:g} dB, {fast}",
        _sweep_table(sjr_sweep(rows), "sjr_db", "ber"),
    ]
    return "\n\n".join(parts)


def _sweep_table(rows: Sequence[Row], x: str, y: str) -> str:
    def show(value: float) -> str:
        if y == "ber":
            return f"{value:.1e}".replace("e-0", "e-") if value else "0"
        return f"{value / 1e3:.0f}"

    xs, lines = np.unique(column(rows, x)), []
    for detector, channel in product(DETECTOR_NAMES, CHANNELS):
        method = select(rows, detector=detector, channel=channel)
        cells = [column(select(method, **{x: at}), y) for at in xs]
        figures = [f"{show(cell.mean())} ({show(float(np.median(cell)))})" for cell in cells]
        lines.append([DETECTOR_NAMES[detector], channel, *figures])
    return _table(["Detector", "Channel", *(f"{at:g} dB" for at in xs)], lines)


def _sample_size(rows: Sequence[Row]) -> str:
    seeds = np.unique(column(rows, "seed"))
    return (
        f"{len(seeds)} draws a setting (seeds {seeds[0]:.0f} to {seeds[-1]:.0f}),"
        f" each {rows[0]['seconds']:g} s long."
    )


def _decibels(power: float) -> float:
    return 10 * math.log10(power) if power else -math.inf


def _table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *lines))
