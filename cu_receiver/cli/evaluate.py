"""`cu-receiver evaluate`: the paper's Monte Carlo experiments, with this receiver."""

import os
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cu_receiver.cli.options import Parsed
from cu_receiver.config import kinds
from cu_receiver.errors import InputError
from cu_receiver.support.text import printable

if TYPE_CHECKING:
    from cu_receiver.outputs.plots.curves import Curve
    from cu_receiver.simulation.tables import Row
    from cu_receiver.simulation.trials import MonteCarloTrial

_TRIALS = click.IntRange(0, 10_000)
_SECONDS = Parsed(kinds.number("SECONDS", 0.02, 10))


@click.command(context_settings={"show_default": True})
@click.option("--out", type=Parsed(kinds.FOLDER), default="results", help="Where results go.")
@click.option("--mse-trials", type=_TRIALS, default=200, help="Draws for each cell of the tables.")
@click.option("--ber-trials", type=_TRIALS, default=20, help="Draws for each point of the curves.")
@click.option("--seconds", type=_SECONDS, default=1.0, help="The length of a draw: the window.")
@click.option("--first-seed", type=click.IntRange(0), default=0, help="Seeds count up from here.")
@click.option("--workers", type=click.IntRange(1, 256), help="Processes.  [default: one a core]")
def command(
    out: Path,
    mse_trials: int,
    ber_trials: int,
    seconds: float,
    first_seed: int,
    workers: int | None,
) -> None:
    """Reproduce the paper's tables and curves, as CSV, Markdown and pictures."""
    if not mse_trials and not ber_trials:
        raise InputError("nothing to do: --mse-trials and --ber-trials are both 0")
    if ber_trials:
        import cu_receiver.outputs.plots  # noqa: F401  # refuses now if matplotlib is missing
    from cu_receiver.simulation import tables, trials

    opening, details = ["# Results"], []
    (out / "images").mkdir(parents=True, exist_ok=True)
    if mse_trials:
        seeds = range(first_seed, first_seed + mse_trials)
        rows = _run("Estimation", trials.estimation_trials(seeds, seconds), workers)
        (out / "estimation.csv").write_text(tables.to_csv(rows))
        failed = [trials.described(row) for row in tables.select(rows, failed=True)]
        opening.append(tables.summary_markdown(rows))
        details += ["## Channel estimation", tables.estimation_markdown(rows)]
        details += ["### Failed draws", tables.failures_markdown(failed)]
    if ber_trials:
        seeds = range(first_seed, first_seed + ber_trials)
        rows = _run("Detection", trials.detection_trials(seeds, seconds), workers)
        (out / "detection.csv").write_text(tables.to_csv(rows))
        first, *pictures = (f"![BER and throughput]({name})" for name in _plot(out, rows))
        opening.append(first)
        details += ["## Detection", tables.detection_markdown(rows), "### Curves", *pictures]
    (out / "results.md").write_text("\n\n".join(opening + details) + "\n")
    click.echo(f"The tables are in {printable(out / 'results.md')}, with the rest beside them.")


def _run(title: str, trials: Sequence["MonteCarloTrial"], workers: int | None) -> list["Row"]:
    from rich.console import Console
    from rich.progress import track

    from cu_receiver.simulation.trials import run_trials

    results = run_trials(trials, workers or os.cpu_count() or 1)
    shown = track(results, title, len(trials), console=Console(stderr=True))
    return [row for rows in shown for row in rows]


def _plot(out: Path, rows: Sequence["Row"]) -> Iterator[str]:
    """Draw each picture, and give its name within `out`."""
    from cu_receiver.outputs.plots.curves import plot_curves
    from cu_receiver.simulation import Scene, tables

    title = f"SJR {Scene.sjr_db:g} dB, jammer at {Scene.jammer_speed_m_s:g} m/s"
    hardest = tables.select(rows, jammer_speed_m_s=Scene.jammer_speed_m_s, sjr_db=Scene.sjr_db)
    name = "images/ber-snr.png"
    plot_curves(out / name, "SNR, dB", {title: _curves(hardest, "snr_db")})
    yield name
    for speed in tables.JAMMER_SPEEDS_M_S:
        panels = {
            f"SJR {sjr_db:g} dB, jammer at {speed:g} m/s": _curves(
                tables.select(rows, jammer_speed_m_s=speed, sjr_db=sjr_db), "snr_db"
            )
            for sjr_db in tables.SJRS_DB
        }
        name = f"images/ber-snr-jammer-{speed:g}.png"
        plot_curves(out / name, "SNR, dB", panels)
        yield name
    title = f"SNR {Scene.snr_db:g} dB, jammer at {Scene.jammer_speed_m_s:g} m/s"
    name = "images/ber-sjr.png"
    plot_curves(out / name, "SJR, dB", {title: _curves(tables.sjr_sweep(rows), "sjr_db")})
    yield name


def _curves(rows: Sequence["Row"], x: str) -> list["Curve"]:
    from cu_receiver.outputs.plots.curves import Curve
    from cu_receiver.simulation import tables

    curves = []
    for (detector, name), channel in product(tables.DETECTOR_NAMES.items(), tables.CHANNELS):
        method = tables.select(rows, detector=detector, channel=channel)
        x_db, ber = tables.curve(method, x, "ber")
        _, throughput = tables.curve(method, x, "throughput_bps")
        source = tables.channel_name(detector, channel)
        curves.append(
            Curve(detector=name, channel=source, x_db=x_db, ber=ber, throughput_bps=throughput)
        )
    return curves
