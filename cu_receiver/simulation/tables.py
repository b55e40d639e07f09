"""The trials' rows as CSV, and summarised in Markdown beside the paper's figures."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

from cu_receiver.settings import Detector
from cu_receiver.simulation.scene import Scene
from cu_receiver.support.arrays import Array
from cu_receiver.support.decibels import decibels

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
ESTIMATOR_NAMES = {"printed": "As printed", "cyclic": "`cccm`", "refined": "Default"}
"""By their names in the CSV file. Files from release 0.1.0 have no "printed" rows."""

_WEAK_PATH_DB = -20.0  # of all the received power; a path's own line then sinks into J's floor
_CLOSE_HZ = 8.0  # the resolution of the default's 0.13 s window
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


def channel_name(detector: Detector, channel: str) -> str:
    """With the estimator that an "estimated" channel comes from."""
    if channel == "exact":
        return channel
    return "estimated (default)" if detector is Detector.AUTO else "estimated (cccm)"


def sjr_sweep(rows: Iterable[Row]) -> list[Row]:
    """The detection rows that differ from the paper's setting in their SJR alone."""
    return select(rows, snr_db=Scene.snr_db, jammer_speed_m_s=Scene.jammer_speed_m_s)


def summary_markdown(rows: Sequence[Row]) -> str:
    """The first column of the paper's first table, and the count over all four tables."""
    estimators, speed, sjr_db = _estimators(rows), JAMMER_SPEEDS_M_S[0], SJRS_DB[0]
    cell = select(rows, jammer_speed_m_s=speed, emitter="uav", sjr_db=sjr_db)
    lines = [
        [
            f"{label} error, dB",
            f"{_PAPER_MSE_DB[speed, 'uav', name][0]:.1f}",
            *(_errors(select(cell, estimator=which), name) for which in estimators),
        ]
        for name, label in _PARAMETERS.items()
    ]
    cells = len(_PAPER_MSE_DB) * len(SJRS_DB)
    each = [select(rows, estimator=which) for which in estimators]
    won = (str(_cells_won(its_rows)) for its_rows in each)
    lines.append([f"Of all {cells} cells, means better than the paper's", "", *won])
    failed = (f"{column(its_rows, 'failed').sum():.0f}" for its_rows in each)
    lines.append([f"Of all {len(each[0])} emitters drawn, failed", "", *failed])
    caption = (
        f"The UAV's mean squared errors, with the medians in brackets, at an SJR of {sjr_db:g} dB"
        f" with the jammer at {speed:g} m/s. {_sample_size(rows)}"
    )
    return f"{_table(['', 'Paper', *estimators.values()], lines)}\n\n{caption}"


def estimation_markdown(rows: Sequence[Row]) -> str:
    estimators = _estimators(rows)
    header = ["Error, dB", "SJR, dB", "Paper", *estimators.values(), "Failed draws"]
    parts = [
        f"{_sample_size(rows)} Each cell is the mean, with the median in brackets. The default's"
        " is in bold where its mean is no better than the paper's."
    ]
    for speed, emitter in product(JAMMER_SPEEDS_M_S, _EMITTERS):
        lines = []
        for name, sjr_db in product(_PARAMETERS, SJRS_DB):
            cell = select(rows, jammer_speed_m_s=speed, emitter=emitter, sjr_db=sjr_db)
            each = [select(cell, estimator=which) for which in estimators]
            paper_db = _PAPER_MSE_DB[speed, emitter, name][SJRS_DB.index(sjr_db)]
            figures = [_errors(its_rows, name) for its_rows in each]
            if decibels(column(each[-1], name).mean()) >= paper_db:
                figures[-1] = f"**{figures[-1]}**"
            failed = ", ".join(f"{column(its_rows, 'failed').sum():.0f}" for its_rows in each)
            lines.append([_PARAMETERS[name], f"{sjr_db:g}", f"{paper_db:.1f}", *figures, failed])
        parts += [f"### {_EMITTERS[emitter]}'s paths, jammer at {speed:g} m/s"]
        parts += [_table(header, lines)]
    return "\n\n".join(parts)


def failures_markdown(failed: Sequence[Row]) -> str:
    """From the failed rows, as `trials.described` gives them."""
    causes = [
        f"Its two Dopplers are within {_CLOSE_HZ:g} Hz",
        f"Else: its weaker path is under {_WEAK_PATH_DB:g} dB of the received power",
        "Neither",
    ]

    def cause(row: Row) -> str:
        if float(row["doppler_gap_hz"]) < _CLOSE_HZ:
            return causes[0]
        return causes[1] if float(row["weaker_path_db"]) < _WEAK_PATH_DB else causes[2]

    counts = Counter((cause(row), row["estimator"]) for row in failed)
    lines = [[it, *(str(counts[it, which]) for which in ESTIMATOR_NAMES)] for it in causes]
    parts = [_table(["The emitter that failed", *ESTIMATOR_NAMES.values()], lines)]
    header = ["Seed", "Jammer, m/s", "SJR, dB", "Emitter", "Dopplers apart, Hz", "Weaker path, dB"]
    lines = [
        [
            *(f"{row[name]:.0f}" for name in ("seed", "jammer_speed_m_s", "sjr_db")),
            _EMITTERS[str(row["emitter"])],
            *(f"{row[name]:.1f}" for name in ("doppler_gap_hz", "weaker_path_db")),
        ]
        for row in sorted(select(failed, estimator="refined"), key=lambda row: row["seed"])
    ]
    if lines:
        parts += ["These are the default's.", _table(header, lines)]
    return "\n\n".join(parts)


def _estimators(rows: Sequence[Row]) -> dict[str, str]:
    return {key: name for key, name in ESTIMATOR_NAMES.items() if select(rows, estimator=key)}


def _errors(rows: Sequence[Row], name: str) -> str:
    errors = column(rows, name)
    return f"{decibels(errors.mean()):.1f} ({decibels(float(np.median(errors))):.1f})"


def _cells_won(rows: Sequence[Row]) -> int:
    won = 0
    for (speed, emitter, name), levels_db in _PAPER_MSE_DB.items():
        for sjr_db, paper_db in zip(SJRS_DB, levels_db, strict=True):
            cell = select(rows, jammer_speed_m_s=speed, emitter=emitter, sjr_db=sjr_db)
            won += decibels(column(cell, name).mean()) < paper_db
    return won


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
        lines.append([DETECTOR_NAMES[detector], channel_name(detector, channel), *figures])
    return _table(["Detector", "Channel", *(f"{at:g} dB" for at in xs)], lines)


def _sample_size(rows: Sequence[Row]) -> str:
    seeds = np.unique(column(rows, "seed"))
    return (
        f"{len(seeds)} draws a setting (seeds {seeds[0]:.0f} to {seeds[-1]:.0f}),"
        f" each {rows[0]['seconds']:g} s long."
    )


def _table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *lines))
