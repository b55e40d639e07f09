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

from cu_receiver.cli.options import Parsed
from cu_receiver.config import kinds
from cu_receiver.outputs.endpoints import DEFAULT_PUBLISH
from cu_receiver.outputs.messages import Header
from cu_receiver.outputs.watch import WATCHED_TOPICS, ThroughputLog, Watch

if TYPE_CHECKING:
    from cu_receiver.outputs.subscriber import Subscriber

_FILE = Parsed(kinds.FILE)
_SECONDS = Parsed(kinds.number("SECONDS", 0.05, 1e9))
_REDRAW_S = 0.25


@click.command()
@click.argument("endpoint", type=Parsed(kinds.ENDPOINT), default=DEFAULT_PUBLISH)
@click.option("--log", type=_FILE, help="Append throughput here: CSV for .csv, or JSON lines.")
@click.option("--interval", type=_SECONDS, default=1, show_default=True, help="Time between rows.")
@click.option("--duration", type=_SECONDS, help="Stop after this long, and not only at Ctrl-C.")
@click.option("--curve-key", type=_FILE, help="This client's .key_secret file.")
@click.option("--curve-server", type=_FILE, help="The daemon's .key file.")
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
    from cu_receiver.outputs.subscriber import Subscriber

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        subscriber = stack.enter_context(
            Subscriber(endpoint, WATCHED_TOPICS, key_file=curve_key, server_key_file=curve_server)
        )
        throughput_log = ThroughputLog(log) if log else None
        live = stack.enter_context(Live(auto_refresh=False)) if sys.stdout.isatty() else None
        watch = Watch()
        for row in _follow(subscriber, watch, interval, duration or math.inf):
            if row and throughput_log:
                throughput_log.write(row)
            if live:
                live.update(dashboard.screen(endpoint, watch, subscriber), refresh=True)
            elif row:
                click.echo(dashboard.line(row))


def _follow(
    subscriber: "Subscriber", watch: Watch, interval_s: float, duration_s: float
) -> Iterator[Header | None]:
    """A row each interval and at the end, and None whenever the screen is due in between."""
    now = time.monotonic()
    row_due, end = now + interval_s, now + duration_s
    while now < end:
        wake = min(now + _REDRAW_S, row_due, end)
        while (now := time.monotonic()) < wake:
            if message := subscriber.receive(wake - now):
                watch.take(message)
        if now >= min(row_due, end):
            row_due += interval_s * (1 + (now - row_due) // interval_s)
            yield watch.row(subscriber.missed)
        else:
            yield None
