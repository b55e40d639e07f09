"""`cu-receiver keygen`: a CURVE key pair, as ZeroMQ certificates."""

import os
from pathlib import Path

import click

from cu_receiver.errors import InputError
from cu_receiver.support.text import printable


@click.command()
@click.argument("name", type=click.Path(path_type=Path))
def command(name: Path) -> None:
    """Make a CURVE key pair for the daemon or a client.

    NAME.key is public. NAME.key_secret stays on the machine that it is for.
    """
    import zmq.auth

    for path in (Path(f"{name}.key"), Path(f"{name}.key_secret")):
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and a key is never overwritten")
    if name.is_dir():
        raise InputError(f"{name} is a folder: add a name, such as {name / 'daemon'}")
    name.parent.mkdir(parents=True, exist_ok=True)
    mask = os.umask(0o077)
    try:
        public, secret = zmq.auth.create_certificates(name.parent, name.name)
    finally:
        os.umask(mask)
    Path(public).chmod(0o644)
    click.echo(printable(f"Wrote {public} (share it) and {secret} (keep it secret)."))
