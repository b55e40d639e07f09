"""`cu-receiver run`: the daemon."""

import os
import signal
import sys

import click

from cu_receiver.cli.options import RECEIVING, with_config
from cu_receiver.cli.startup import importing
from cu_receiver.config import Config, open_source
from cu_receiver.errors import InputError
from cu_receiver.outputs import stderr
from cu_receiver.support import heap
from cu_receiver.support.text import printable

_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_BAD_INPUT = 2
_THREAD_FAILED = 70  # EX_SOFTWARE of sysexits.h
_FLUSH_TIMEOUT_S = 0.3


@click.command()
@click.argument("source", required=False)
@with_config(*RECEIVING, "radio", "output", "daemon", "curve", "snapshots")
def command(config: Config) -> int:
    """Receive from a radio, or replay a recording, and publish over ZeroMQ.

    SOURCE is a recording, - for stdin, soapy:driver=uhd,... or pluto:ip:HOST. The config may
    name it instead. SIGTERM or Ctrl-C decodes what has been read, and exits 0.
    """
    for number in _SIGNALS:
        signal.signal(number, lambda *_: sys.exit(0))  # Nothing has been read yet.
    signal.signal(signal.SIGHUP, lambda *_: None)
    stderr.never_block()
    heap.prepare()
    source = open_source(config)

    with importing():
        from cu_receiver.daemon.service import Daemon
        from cu_receiver.daemon.workers import ThreadFailedError

    daemon = Daemon(config, source)
    for number in _SIGNALS:
        signal.signal(number, lambda *_: daemon.stop())
    signal.signal(signal.SIGHUP, lambda *_: daemon.hang_up())
    try:
        status = daemon.run()
    except ThreadFailedError:
        status = _THREAD_FAILED  # The log has the cause.
    except InputError as error:
        line = stderr.with_priority(printable(f"error: {error}"), "error")
        stderr.write_line(line, _FLUSH_TIMEOUT_S)
        status = _BAD_INPUT
    if daemon.stuck_threads:
        # Python's own exit can hang or crash under a thread that is inside a driver or LLVM.
        os._exit(status)
    return status
