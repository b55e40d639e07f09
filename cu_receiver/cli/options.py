"""Flags made from the table of options, so that flags and config keys cannot drift apart."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from cu_receiver.config import OPTIONS, kinds, load_config
from cu_receiver.config.schema import Option
from cu_receiver.errors import InputError
from cu_receiver.link.convolutional import CODE_RATES, DEFAULT_CODE_RATE
from cu_receiver.outputs.endpoints import DEFAULT_PUBLISH

_Command = Callable[..., Any]

RECEIVING = ("source", "recording", "waveform", "receiver", "link")
"""The sections that every command which runs the receiver on a recording needs."""


def with_config(*wanted: str) -> Callable[[_Command], _Command]:
    """Add `--config` and the flags of the `wanted` sections or keys, and pass on one `config`.

    A click argument named `source` goes into the config too. For example:

        @click.command()
        @click.argument("source", required=False)
        @with_config("source", "radio", "waveform.rate_hz")
        def command(config: Config) -> None: ...
    """
    chosen = {
        name: option
        for name, option in OPTIONS.items()
        if option.flag and (option.key in wanted or option.key.partition(".")[0] in wanted)
    }

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def configured(config: Path | None, source: str | None = None, **others: Any) -> Any:
            flags = {name: others.pop(name) for name in chosen}
            return command(config=load_config(config, source=source, **flags), **others)

        for name, option in reversed(chosen.items()):
            _flag(name, option)(configured)
        help_text = "A TOML file of settings. Flags override it."
        return click.option("--config", type=Parsed(kinds.FILE), help=help_text)(configured)

    return decorate


def with_daemon_address(command: _Command) -> _Command:
    """Add what a subscriber needs: `endpoint`, `curve_key` and `curve_server`."""
    file = Parsed(kinds.FILE)
    click.option("--curve-server", type=file, help="The daemon's .key file.")(command)
    click.option("--curve-key", type=file, help="This client's .key_secret file.")(command)
    return click.argument("endpoint", type=Parsed(kinds.ENDPOINT), default=DEFAULT_PUBLISH)(command)


def with_code_rate(command: _Command) -> _Command:
    """Add `code_rate`, for a command that puts a file into frames."""
    return click.option(
        "--code-rate",
        type=click.Choice(CODE_RATES),
        default=DEFAULT_CODE_RATE,
        show_default=True,
        help="Of the file's frames. Lower is slower, and corrects more.",
    )(command)


def read_payload(path: Path) -> bytes:
    """A file to send, or stdin for -. One byte too many is enough for the link to refuse it."""
    from cu_receiver.link.transfers import MAX_FILE_BYTES

    with click.open_file(os.fspath(path), "rb") as file:
        data: bytes = file.read(MAX_FILE_BYTES + 1)
    return data


class Parsed(click.ParamType[Any]):
    """A kind of value as a click type."""

    def __init__(self, kind: kinds.Kind) -> None:
        self.name = kind.metavar
        self._kind = kind

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._kind.parse(value)
        except InputError as error:
            self.fail(str(error), param, ctx)


def _flag(name: str, option: Option) -> Callable[[_Command], _Command]:
    """Every flag defaults to None, which lets the config's value through."""
    flag = str(option.flag)
    if option.kind is kinds.SWITCH:
        return click.option(f"{flag}/--no-{flag[2:]}", name, default=None, help=option.help)
    default = f"{option.default:g}" if isinstance(option.default, float) else option.default
    text = f"{option.help}  [default: {default}]" if option.default else option.help
    return click.option(flag, name, type=Parsed(option.kind), help=text)
