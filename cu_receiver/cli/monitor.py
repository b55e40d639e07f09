"""`cu-receiver monitor`: watch a running daemon."""

import contextlib
import math
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cu_receiver.cli.options import Parsed, with_daemon_address
from cu_receiver.config import kinds
from cu_receiver.outputs.messages import Header
from cu_receiver.outputs.throughput_log import ThroughputLog, next_row

if TYPE_CHECKING:
    from cu_receiver.outputs.viewer import Viewer

_TOPICS = ("bits", "channel", "stats", "status", "event", "file")
_FILE = Parsed(kinds.FILE)
_SECONDS = Parsed(kinds.number("SECONDS", 0.05, 1e9))
_REDRAW_S = 0.25


@click.command()
@click.option("--log", type=_FILE, help="Append throughput here: CSV for .csv, or JSON lines.")
@click.option("--interval", type=_SECONDS, default=1, show_default=True, help="Time between rows.")
@click.option("--duration", type=_SECONDS, help="Stop after this long, and not only at Ctrl-C.")
@with_daemon_address
def command(
    endpoint: str,
    log: Path | None,
    interval: float,
    duration: float | None,
    curve_key: Path | None,
    curve_server: Path | None,
) -> None:
    """Watch a running daemon, and log its throughput.

    ENDPOINT is the daemon's --publish, tcp://127.0.0.1:5555 unless given.
    """
    from rich.live import Live

    from cu_receiver.outputs import dashboard
    from cu_receiver.outputs.viewer import Viewer

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        viewer = stack.enter_context(
            Viewer(endpoint, _TOPICS, key_file=curve_key, server_key_file=curve_server)
        )
        throughput_log = ThroughputLog(log) if log else None
        live = stack.enter_context(Live(auto_refresh=False)) if sys.stdout.isatty() else None
        for row in _follow(viewer, interval, duration or math.inf):
            if row and throughput_log:
                throughput_log.write(row)
            if live:
                live.update(dashboard.screen(viewer), refresh=True)
            elif row:
                click.echo(dashboard.line(row, viewer))


def _follow(viewer: "Viewer", interval_s: float, duration_s: float) -> Iterator[Header | None]:
    """A row each interval and at the end, and None whenever the screen is due in between."""
    now = time.monotonic()
    row_due, end = now + interval_s, now + duration_s
    while now < end:
        wake = min(now + _REDRAW_S, row_due, end)
        while (now := time.monotonic()) < wake:
            viewer.receive(wake - now)
        if now >= min(row_due, end):
            row_due += interval_s * (1 + (now - row_due) // interval_s)
            yield next_row(viewer.daemon, viewer.missed)
        else:
            yield None
