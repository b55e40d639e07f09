"""`cu-receiver record`: a radio, or a recording of any format, written as SigMF."""

import contextlib
import itertools
import math
import shlex
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

import click

from cu_receiver.cli.console import say
from cu_receiver.cli.options import Parsed, with_config
from cu_receiver.config import Config, kinds, open_source
from cu_receiver.errors import InputError
from cu_receiver.sources.base import Gap, Source, Waiting
from cu_receiver.sources.sigmf_writer import SigmfWriter, sigmf_paths
from cu_receiver.support.arrays import Samples
from cu_receiver.support.paths import refuse_overwrite
from cu_receiver.support.text import printable


@click.command()
@click.argument("source", required=False)
@click.option("--out", type=Parsed(kinds.FILE), required=True, help="NAME.sigmf-data to write.")
@click.option(
    "--seconds",
    type=Parsed(kinds.number("SECONDS", 1e-3, 1e7)),
    help="How much to record.  [default: until Ctrl-C or the source's end]",
)
@with_config("source", "recording", "radio", "waveform.rate_hz")
def command(config: Config, out: Path, seconds: float | None) -> int:
    """Write a radio's samples, or a recording's, as SigMF with every gap marked.

    Exits 1 if it is stopped before any sample has come.
    """
    with contextlib.closing(open_source(config)) as source, _stop_on_signals() as stop:
        _check_destination(out, source, config)
        stream = _announcing_waits(source.read(stop))
        first = next((item for item in stream if not isinstance(item, Gap)), None)
        if first is None or (rate_hz := source.rate_hz) is None:
            say("no samples came, so nothing was written")
            return 1
        say(source.description)
        limit = max(1, round(seconds * rate_hz)) if seconds else math.inf
        with SigmfWriter(
            out, rate_hz, source.frequency_hz, source.description, channels=len(source.channels)
        ) as writer:
            gaps = _copy(itertools.chain([first], stream), writer, limit)
    for warning in source.warnings:
        say(f"warning: {warning}")
    say(f"wrote {writer.samples_written / rate_hz:.3f} s to {writer.data_path}; gaps: {gaps}")
    if offset_hz := source.offset_hz + config.offset_hz:
        path = shlex.quote(str(writer.data_path))
        say(f"the link is off centre: cu-receiver decode {path} --offset {offset_hz:.10g}")
    return 0


def _check_destination(out: Path, source: Source, config: Config) -> None:
    """Before the radio is waited for, which may take any time."""
    paths = sigmf_paths(out)
    inputs = [*source.paths, *filter(None, [config.file])]
    refuse_overwrite(paths, inputs)
    if not out.parent.is_dir():
        raise InputError(f"cannot write {printable(out)}: its folder does not exist")
    if source.live and paths[0].is_file():
        raise InputError(
            f"{printable(paths[0])} exists, and the air cannot be recorded twice: "
            "delete it or choose another --out"
        )


def _copy(stream: Iterator[Samples | Gap], writer: SigmfWriter, limit: float) -> int:
    """Write up to `limit` samples. Returns the number of gaps."""
    gaps = 0
    for item in stream:
        if isinstance(item, Gap):
            writer.gap(item.samples)
            gaps += 1
        else:
            writer.write(item[: int(min(len(item), limit - writer.samples_written))])
        if writer.samples_written >= limit:
            break
    return gaps


def _announcing_waits(stream: Iterator[Samples | Gap | Waiting]) -> Iterator[Samples | Gap]:
    said = None
    for item in stream:
        if not isinstance(item, Waiting):
            said = None
            yield item
        elif item != said:
            said = item
            say(f"waiting: {item.reason}")


@contextlib.contextmanager
def _stop_on_signals() -> Iterator[threading.Event]:
    """Ctrl-C is the usual way to end a recording, so it must leave a whole one."""
    stop = threading.Event()

    def handle(*_: object) -> None:
        # A handler runs inside the main thread, which may be holding the event's lock.
        threading.Thread(target=stop.set).start()

    with contextlib.ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, handle))
        yield stop
