"""Lines for the user, which may quote outside text."""

import sys

import click

from cu_receiver.support.text import printable


def say(line: str, *, err: bool = True) -> None:
    # The streams are named here because a progress bar replaces them while it runs.
    click.echo(printable(line), sys.stderr if err else sys.stdout, err=err)
