"""The command as a user runs it, and recordings to give it."""

import contextlib
import functools
import signal
import subprocess
import sys
from dataclasses import replace

from cu_receiver.simulation import SCENES, draw
from cu_receiver.simulation.saving import save

COMMAND = [sys.executable, "-c", "from cu_receiver.cli.main import main; main()"]
TIMEOUT_S = 120  # Long enough to compile the kernels.


def complete(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.run([*COMMAND, *map(str, arguments)], timeout=TIMEOUT_S, **pipes | options)


@contextlib.contextmanager
def started(*arguments, **options):
    # Tests run as a shell's background job would pass on an ignored Ctrl-C.
    heed_ctrl_c = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stderr=subprocess.PIPE, preexec_fn=heed_ctrl_c, **options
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
