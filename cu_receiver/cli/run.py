"""`cu-receiver run`: the daemon."""

import os
import signal
import sys

import click

from cu_receiver.cli.console import say
from cu_receiver.cli.options import RECEIVING, with_config
from cu_receiver.config import Config, open_source
from cu_receiver.errors import InputError

_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_THREAD_FAILED = 70  # EX_SOFTWARE of sysexits.h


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
    source = open_source(config)

    from cu_receiver.daemon.service import Daemon
    from cu_receiver.daemon.workers import ThreadFailedError

    daemon = Daemon(config, source)
    for number in _SIGNALS:
        signal.signal(number, lambda *_: daemon.stop())
    try:
        status = daemon.run()
    except ThreadFailedError:
        status = _THREAD_FAILED  # The log has the cause.
    except InputError as error:
        if not daemon.stuck_threads:
            raise
        say(f"error: {error}")
        status = 2
    if daemon.stuck_threads:
        # Python's own exit can hang or crash under a thread that is inside a driver or LLVM.
        os._exit(status)
    return status
