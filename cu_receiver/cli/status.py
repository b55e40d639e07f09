"""`cu-receiver status`: how a running daemon is doing, for people and for scripts."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cu_receiver.cli.console import say
from cu_receiver.cli.options import Parsed, with_daemon_address
from cu_receiver.config import kinds
from cu_receiver.outputs import phrases
from cu_receiver.outputs.conditions import Condition
from cu_receiver.outputs.messages import VERSION, Header, to_json

if TYPE_CHECKING:
    from cu_receiver.outputs.viewer import Viewer

_NOT_LOCKED = 1
_NO_DAEMON = 3  # As `systemctl status` says of a service that is not running.
_POLL_S = 0.1


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print the whole status as one JSON object.")
@click.option(
    "--timeout",
    type=Parsed(kinds.number("SECONDS", 0.1, 3600)),
    default=3,
    show_default=True,
    help="How long to wait for the daemon.",
)
@with_daemon_address
def command(
    endpoint: str, as_json: bool, timeout: float, curve_key: Path | None, curve_server: Path | None
) -> int:
    """Print the state of a running daemon, and its reason.

    ENDPOINT is the daemon's --publish, tcp://127.0.0.1:5555 unless given.

    Exits 0 if it is locked and keeping up, 1 in any other state, and 3 if no daemon answers.
    """
    from cu_receiver.outputs.viewer import Viewer

    with Viewer(endpoint, ["status"], key_file=curve_key, server_key_file=curve_server) as viewer:
        status = _first_status(viewer, timeout)
        condition, reason = viewer.daemon.condition() if status else viewer.condition()
    if as_json:
        verdict = {"version": VERSION, "condition": condition, "reason": reason}
        click.echo(to_json(status | verdict).decode())
    else:
        say(f"{condition.label}: {reason}", err=False)
        for line in _details(viewer):
            say(f"  {line}", err=False)
    if condition is Condition.NO_DAEMON:
        return _NO_DAEMON
    return 0 if condition is Condition.LOCKED else _NOT_LOCKED


def _first_status(viewer: "Viewer", timeout_s: float) -> Header:
    deadline = time.monotonic() + timeout_s
    while time.monotonic() < deadline:
        if (message := viewer.receive(_POLL_S)) and message.topic == "status":
            return message.header
    return {}


def _details(viewer: "Viewer") -> Iterator[str]:
    status = viewer.daemon.status
    notes = (status.get("source"), phrases.antennas(status), phrases.authentication(status))
    yield from filter(None, notes)
    for name, value in phrases.figures(status):
        yield f"{name:14} {value}"
    for text in phrases.interference(status):
        yield f"{'on the air':14} {text}"
    for file in viewer.daemon.transfers:
        yield f"{file['name']}: {phrases.progress(file)}"
