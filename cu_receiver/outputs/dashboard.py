"""The monitor's view of the daemon: a screen for a terminal, and a line for anywhere else."""

import time
from collections.abc import Sequence

from rich import box
from rich.console import Group
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from cu_receiver.outputs import phrases
from cu_receiver.outputs.conditions import Condition
from cu_receiver.outputs.jammers import facts, kind_name
from cu_receiver.outputs.messages import Header
from cu_receiver.outputs.viewer import Viewer

_EVENTS_SHOWN = 6
_FILES_SHOWN = 4
_JAMMERS_SHOWN = 4
_PATHS_SHOWN = 12  # Shared among the emitters, so that four of them still fit a screen.
_COLOURS = {
    Condition.LOCKED: "green",
    Condition.SEARCHING: "yellow",
    Condition.STARTING: "yellow",
}
_ROLE_COLOURS = {"uav": "green", "jammer": "red"}
_EMITTER_FIGURES = {
    "modulation": "{}",
    "doppler_spread_hz": "spread {:,.0f} Hz",
    "scattered_share": "{:.0%} scattered",
    "distortion_db": "distortion {:.0f} dB",
}
_PATH_FIGURES = {
    "doppler_hz": "Doppler, Hz",
    "drift_hz_per_s": "drift, Hz/s",
    "delay_samples": "delay, samples",
    "power_db": "power, dB",
}


def line(row: Header, viewer: Viewer) -> str:
    condition, reason = viewer.condition()
    state = f"silent, {condition.label}" if row["state"] == "silent" else condition.label
    figures = ", ".join(f"{name} {value}" for name, value in phrases.figures(row))
    under_way = [file for file in viewer.transfers() if not file["complete"]]
    files = "".join(f" {file['name']}: {phrases.progress(file)}." for file in under_way)
    jammers = "".join(f" Jammer: {text}." for text in phrases.interference(viewer.figures()))
    return f"{row['time']} {state}: {figures}. {reason}{jammers}{files}"


def screen(viewer: Viewer) -> Group:
    daemon, (condition, reason) = viewer.daemon, viewer.condition()
    notes = [
        viewer.endpoint,
        condition is not Condition.NO_DAEMON and phrases.authentication(daemon.status),
        phrases.antennas(viewer.figures()),
        viewer.restarts and f"restarts: {viewer.restarts}",
        viewer.malformed and f"unreadable messages: {viewer.malformed}",
    ]
    title = Text.assemble(
        (f" {condition.label.upper()} ", f"bold reverse {_COLOURS.get(condition, 'red')}"),
        f" {reason}\n",
        (", ".join(str(note) for note in notes if note), "dim"),
    )
    parts = [
        _grid(viewer.figures() | {"missed_messages": viewer.missed}),
        _jammers(viewer.figures().get("interference", [])[:_JAMMERS_SHOWN]),
        _files(viewer.transfers()[:_FILES_SHOWN]),
        _paths(daemon.emitters if viewer.is_receiving else []),
        _events(list(daemon.events)[-_EVENTS_SHOWN:]),
    ]
    return Group(title, *(table for table in parts if table.row_count))


def _grid(stats: Header) -> Table:
    table = Table(box=box.SIMPLE, show_header=False)
    named = phrases.figures(stats)
    cells = [cell for name, value in named for cell in (Text(name, "dim"), Text(value, "bold"))]
    for start in range(0, len(cells), 4):
        table.add_row(*cells[start : start + 4])
    return table


def _jammers(entries: Sequence[Header]) -> Table:
    table = Table(box=None, show_header=False, padding=(0, 0, 0, 2), caption=" ")
    for entry in entries:
        table.add_row(Text(kind_name(entry["kind"]), "bold red"), Text(", ".join(facts(entry))))
    return table


def _files(files: Sequence[Header]) -> Table:
    table = Table(box=None, show_header=False, padding=(0, 0, 0, 2), caption=" ")
    for file in files:
        bar = ProgressBar(1, file["fraction_done"], 20, complete_style="cyan")
        table.add_row(Text(file["name"]), bar, Text(phrases.progress(file)))
    return table


def _paths(emitters: Sequence[Header]) -> Table:
    table = Table("emitter", box=box.SIMPLE_HEAD, show_edge=False)
    for name in _PATH_FIGURES.values():
        table.add_column(name, justify="right")
    captions = []
    for emitter in emitters:
        role = Text(f"{emitter['role']} {emitter.get('id', '')}")
        role.style = _ROLE_COLOURS.get(emitter["role"], "")
        for path in emitter["paths"][: _PATHS_SHOWN // len(emitters)]:
            table.add_row(role, *(f"{path[k]:z,.2f}" if k in path else "" for k in _PATH_FIGURES))
        known = [form.format(emitter[k]) for k, form in _EMITTER_FIGURES.items() if k in emitter]
        captions.append(f" {role}: {', '.join(known)}")
    table.caption, table.caption_justify = Text("\n".join(captions), "dim"), "left"
    return table


def _events(events: Sequence[Header]) -> Table:
    table = Table(box=box.SIMPLE, show_header=False)
    for event in events:
        moment = time.strftime("%H:%M:%S", time.localtime(event["time"]))
        table.add_row(moment, Text(event["kind"]), Text(event["message"]))
    return table
