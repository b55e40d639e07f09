"""The `cu-receiver` command. Each subcommand is the `command` of the module of its name."""

import importlib
import os
import sys

import click

from cu_receiver.errors import InputError

_COMMANDS = (
    "demo", "decode", "run", "monitor", "plot", "record", "doctor", "transmit", "simulate",
    "evaluate",
)  # fmt: skip


class _LazyGroup(click.Group):
    """Imports a command only when it is asked for, so that each starts fast."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"cu_receiver.cli.{cmd_name}").command
        return command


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
    except click.ClickException as error:
        click.echo(f"error: {error.format_message()}", err=True)
    except InputError as error:
        click.echo(f"error: {error}", err=True)
    except click.Abort:
        sys.exit(130)
    sys.exit(2)
