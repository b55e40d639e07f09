"""The command as a user runs it, and recordings to give it."""

import contextlib
import functools
import subprocess
import sys
from dataclasses import replace

from click.testing import CliRunner

from cu_receiver.cli import decode
from cu_receiver.simulation import SCENES, draw
from cu_receiver.simulation.saving import save

# Tests run as a shell's background job would pass on an ignored Ctrl-C. The child undoes that
# itself: a preexec_fn needs a fork, which deadlocks if another thread is inside OpenBLAS.
_HEED_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
COMMAND = [sys.executable, "-c", f"{_HEED_CTRL_C}; from cu_receiver.cli.main import main; main()"]
TIMEOUT_S = 120  # Long enough to compile the kernels.


def complete(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.run([*COMMAND, *map(str, arguments)], timeout=TIMEOUT_S, **pipes | options)


def decode_here(*arguments):
    """`decode` in this process, which spares a start. Its status is the `return_value`."""
    options = {"standalone_mode": False, "catch_exceptions": False}
    return CliRunner().invoke(decode.command, list(map(str, arguments)), **options)


@contextlib.contextmanager
def started(*arguments, **options):
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stderr=subprocess.PIPE, **options
    ) as it:
        try:
            yield it
        finally:
            it.kill()


@functools.cache
def jammed_recording(folder):
    """A recording's path, the flag with its Doppler hint, and its truth."""
    truth = draw(replace(SCENES["cold-start"], seconds=0.6), seed=1)
    save(truth, path := folder / "jammed.sigmf-data")
    return path, f"--los-doppler={truth.hint_hz}", truth
