"""The monitor's view of the daemon: a screen for a terminal, and a line for anywhere else."""

import contextlib
import math
import time

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from cu_receiver.outputs.messages import Header, decibels
from cu_receiver.outputs.subscriber import Subscriber
from cu_receiver.outputs.watch import Watch, numbers

_SILENT_AFTER_S = 2.0
_COLOURS = {
    "locked": "green",
    "searching": "yellow",
    "lost": "red",
    "uav": "green",
    "jammer": "red",
}
_FIGURES = {
    "throughput_bps": ("throughput", "{:,.0f} bit/s"),
    "goodput_bps": ("goodput", "{:,.0f} bit/s"),
    "snr_db": ("SNR", "{:.1f} dB"),
    "sjr_db": ("SJR", "{:.1f} dB"),
    "jammer": ("jammer", "{}"),
    "estimated_ber": ("estimated BER", "{:.1e}"),
    "carrier_error_hz": ("carrier error", "{:,.1f} Hz"),
    "clock_error_ppm": ("clock error", "{:.1f} ppm"),
    "input_power_db": ("input level", "{:.1f} dB"),
    "clipped_fraction": ("clipped", "{:.2%}"),
    "frames_lost": ("frames lost", "{:,}"),
    "lost_samples": ("samples lost", "{:,}"),
    "latency_s": ("latency", "{:.2f} s"),
    "missed_messages": ("missed messages", "{:,}"),
}
_PATH_FIGURES = {
    "doppler_hz": "Doppler, Hz",
    "drift_hz_per_s": "drift, Hz/s",
    "delay_samples": "delay, samples",
    "power_db": "power, dB",
}


def line(row: Header) -> str:
    figures = [f"{name} {value}" for name, value in _figures(row)]
    return f"{row['time']} {row['state']}: {', '.join(figures)}"


def screen(endpoint: str, watch: Watch, subscriber: Subscriber) -> Group:
    silent_s = math.inf if watch.heard_at is None else time.monotonic() - watch.heard_at
    heard = silent_s < _SILENT_AFTER_S
    state = (watch.stats["state"] or "unknown") if heard else "silent"
    notes = [
        *([] if heard else ["waiting for the daemon or its radio"]),
        *([f"restarts: {subscriber.restarts}"] if subscriber.restarts else []),
        *([f"unreadable messages: {subscriber.malformed}"] if subscriber.malformed else []),
    ]
    title = Text.assemble(
        (f" {state.upper()} ", f"bold reverse {_COLOURS.get(state, '')}"),
        " " + ", ".join([endpoint, *notes]),
    )
    stats = (watch.stats if heard else {}) | {"missed_messages": subscriber.missed}
    return Group(title, _grid(stats), _paths(watch.paths if heard else []), _events(watch))


def _figures(stats: Header) -> list[tuple[str, str]]:
    known = [key for key in _FIGURES if stats.get(key) is not None]
    return [(_FIGURES[key][0], _FIGURES[key][1].format(stats[key])) for key in known]


def _grid(stats: Header) -> Table:
    table = Table(box=box.SIMPLE, show_header=False)
    cells = [
        cell for name, value in _figures(stats) for cell in (Text(name, "dim"), Text(value, "bold"))
    ]
    for start in range(0, len(cells), 4):
        table.add_row(*cells[start : start + 4])
    return table


def _paths(paths: list[tuple[str, Header]]) -> Table:
    table = Table("emitter", box=box.SIMPLE_HEAD, show_edge=False)
    for name in _PATH_FIGURES.values():
        table.add_column(name, justify="right")
    for role, path in paths:
        figures = numbers(path)
        with contextlib.suppress(KeyError, TypeError, OverflowError):
            figures |= numbers({"power_db": decibels(math.hypot(*path["gain"]) ** 2)})
        cells = [f"{figures[key]:,.2f}" if key in figures else "" for key in _PATH_FIGURES]
        table.add_row(Text(role, _COLOURS.get(role, "")), *cells)
    return table


def _events(watch: Watch) -> Table:
    table = Table(box=box.SIMPLE, show_header=False)
    for event in watch.events:
        table.add_row(*(Text(part) for part in event))
    return table
