"""`cu-receiver decode`: a recording in, the UAV's bits out."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import click

from cu_receiver.cli.console import say
from cu_receiver.cli.options import RECEIVING, with_config
from cu_receiver.cli.startup import importing
from cu_receiver.config import Config, open_outputs, open_recorded_source, receiver_settings
from cu_receiver.errors import InputError
from cu_receiver.outputs.files import STDOUT, OutputFiles
from cu_receiver.outputs.messages import Message, MessageStream
from cu_receiver.outputs.summary import COMPILING, describe_file, summarise
from cu_receiver.outputs.tally import Tally
from cu_receiver.report import Report
from cu_receiver.sources.base import Gap
from cu_receiver.sources.recording import Recording
from cu_receiver.support import heap

if TYPE_CHECKING:
    from cu_receiver.diagnosis import Excerpt
    from cu_receiver.receiver import Receiver

# Several hops, whose messages are then made and written together. That costs less, since
# each hop's kernels push the code for it out of the CPU's caches.
_CHUNK_SAMPLES = 1 << 19


@click.command()
@click.argument("source", metavar="RECORDING")
@with_config(*RECEIVING, "output")
def command(config: Config) -> int:
    """Decode a recording, or - for stdin.

    Exits 0 when done, 1 if no link was found or a file is incomplete, and 2 on bad input.
    """
    with contextlib.ExitStack() as stack:
        recording = stack.enter_context(open_recorded_source(config))
        settings = receiver_settings(config, recording)
        files = stack.enter_context(open_outputs(config, recording))

        with importing():
            from cu_receiver.diagnosis import Excerpt, diagnose
            from cu_receiver.receiver import Receiver, compile_apart, kernels_cached

        heap.prepare()
        receiver = stack.enter_context(Receiver(settings))
        say(recording.description)
        if not kernels_cached():
            say(COMPILING)
            compile_apart()
        started = time.monotonic()
        stream = MessageStream(settings.waveform)
        excerpt = Excerpt(
            recording.sample_type, swap_iq=recording.swap_iq, channels=len(recording.channels)
        )
        piped = STDOUT in (config.bits, config.diagnostics)
        with _progress(recording.total_samples) as advance:
            for reports in _reports(recording, receiver, advance, stream.tally, excerpt):
                _write(files, [message for report in reports for message in stream.report(report)])
                for report in reports:
                    _announce_files(report, err=piped)
        _write(files, stream.finish())

    elapsed_s = time.monotonic() - started
    cause = None if _has_decoded(stream.tally) else diagnose(excerpt, settings)
    for warning in recording.warnings:
        say(f"warning: {warning}")
    for line in summarise(stream.tally, settings, elapsed_s, cause):
        say(line, err=piped or not stream.tally.locked_blocks)
    return stream.tally.exit_status


def _has_decoded(tally: Tally) -> bool:
    """With frames, only they are proof: a mirrored link locks too."""
    link = tally.link
    return bool(link.frames or link.frames_rejected if link else tally.locked_blocks)


def _reports(
    recording: Recording,
    receiver: "Receiver",
    advance: Callable[[int], None],
    tally: Tally,
    excerpt: "Excerpt",
) -> Iterator[list[Report]]:
    """In batches, one for each chunk."""
    for item in recording.read(threading.Event(), _CHUNK_SAMPLES):
        if isinstance(item, Gap):
            # One at a time, since a gap may stand for an hour of zero bits.
            yield from ([report] for report in receiver.gap(item.samples))
            advance(item.samples or 0)
        else:
            if not _has_decoded(tally):
                excerpt.add(item)
            yield receiver.push(item)
            advance(len(item))
    yield receiver.finish()


def _write(files: OutputFiles, messages: list[Message]) -> None:
    if messages and (problems := files.write(messages)):
        raise InputError(problems[0])


def _announce_files(report: Report, *, err: bool) -> None:
    if report.link is None:
        return
    for problem in report.link.problems:
        say(f"warning: {problem}")
    for file in report.link.files:
        if file.complete:
            say(describe_file(file), err=err)


@contextlib.contextmanager
def _progress(total_samples: int | None) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal. Elsewhere nothing, not even the import."""
    if not sys.stderr.isatty():
        yield lambda samples: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task("Decoding", total=total_samples)
        yield lambda samples: bar.advance(task, samples)
