"""The `cu-receiver` command. Each subcommand is the `command` of the module of its name."""

import contextlib
import gc
import importlib
import os
import sys
from typing import Any, NoReturn

import click

from cu_receiver.cli.startup import importing
from cu_receiver.errors import InputError
from cu_receiver.outputs.stderr import with_priority
from cu_receiver.support.text import printable

_COMMANDS = (
    "demo", "decode", "run", "status", "monitor", "web", "plot", "record", "doctor", "transmit",
    "simulate", "evaluate", "keygen",
)  # fmt: skip
_BAD_INPUT = 2
_INTERRUPTED = 130  # As the shell reports a death by SIGINT.


class _LazyGroup(click.Group):
    """Imports a command only when it is asked for, so that each starts fast."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        with importing():
            command: click.Command = importlib.import_module(f"cu_receiver.cli.{cmd_name}").command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError:
            raise
        except OSError as error:
            # click would turn a broken pipe into status 1, which here means "no link".
            place = f": {error.filename}" if error.filename else ""
            raise InputError(f"{error.strerror or error}{place}") from error


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="cu-receiver")
def cli() -> None:
    """Receive a UAV's OFDM link through a jammer, with one antenna and no pilots."""


def main() -> None:
    # Our matrices are tiny, and a pool of BLAS threads would spin against ours.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        sys.exit(cli.main(standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(_BAD_INPUT)
    except click.ClickException as error:
        _fail(f"error: {' '.join(error.format_message().split())}", _BAD_INPUT)
    except InputError as error:
        _fail(f"error: {error}", _BAD_INPUT)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", _INTERRUPTED)
    finally:
        _abandon_unwritable_output()
        gc.freeze()  # Or Python's exit spends a fifth of a second sweeping up numba's objects.


def _fail(line: str, status: int) -> NoReturn:
    with contextlib.suppress(OSError):
        click.echo(with_priority(printable(line), "error"), err=True)
    sys.exit(status)


def _abandon_unwritable_output() -> None:
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            # Or Python would try again as it exits, complain, and change the status.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
