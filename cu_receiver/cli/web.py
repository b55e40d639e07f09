"""`cu-receiver web`: a live page for the operator."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from cu_receiver.cli.console import say
from cu_receiver.cli.options import Parsed, with_daemon_address
from cu_receiver.config import kinds
from cu_receiver.errors import InputError

DEFAULT_LISTEN = "127.0.0.1:8555"

listen_option: Callable[[Callable[..., Any]], Callable[..., Any]] = click.option(
    "--listen",
    type=Parsed(kinds.ADDRESS),
    default=DEFAULT_LISTEN,
    show_default=True,
    help="Where the page is served. Port 0 takes any free port.",
)


@click.command()
@listen_option
@click.option(
    "--files-dir", type=Parsed(kinds.FOLDER), help="The daemon's --files-dir, for downloads."
)
@click.option(
    "--allow-host",
    "host_names",
    type=Parsed(kinds.TEXT),
    multiple=True,
    help="Another name by which browsers reach the page, such as a proxy's. May be repeated.",
)
@with_daemon_address
def command(
    endpoint: str,
    listen: tuple[str, int],
    files_dir: Path | None,
    host_names: tuple[str, ...],
    curve_key: Path | None,
    curve_server: Path | None,
) -> None:
    """Serve a live, read-only page of the link, the jammers and the files arriving.

    ENDPOINT is the daemon's --publish, tcp://127.0.0.1:5555 unless given.
    """
    require_server_library()
    if files_dir and files_dir.exists() and not files_dir.is_dir():
        raise InputError(f"--files-dir: {files_dir} is not a folder")

    from cu_receiver.outputs.viewer import Viewer
    from cu_receiver.web.feed import TOPICS
    from cu_receiver.web.server import WebServer

    with Viewer(endpoint, TOPICS, key_file=curve_key, server_key_file=curve_server) as viewer:
        server = WebServer(listen, files_dir, host_names)
        if not server.is_local:
            say("warning: the page has no password; all who can reach it can read it and its files")
        server.run(viewer, lambda: say(f"Serving {server.url}", err=False))


def require_server_library() -> None:
    if importlib.util.find_spec("aiohttp") is None:
        raise InputError("the page needs aiohttp: run `pip install 'cu-receiver[web]'`")
