"""Filling the kernels' cache from a child process.

Compiling leaves over 100 MB that LLVM and numba never give back. The child takes that with it.
"""

import contextlib
import gc
import os
import subprocess
import sys
import threading
from functools import partial

from cu_receiver import jit
from cu_receiver.receiver.warming import kernels_cached, warm_up

_PROGRAM = f"from {__name__} import _compile_for_parent; _compile_for_parent()"


def compile_apart() -> None:
    """It reports no failure: whatever is still missing is compiled here when it is first called."""
    if kernels_cached() or jit.cache_trouble():
        return
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command, nowhere = [sys.executable, "-P", "-c", _PROGRAM], subprocess.DEVNULL
    start = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere)
    with contextlib.suppress(OSError), start(command, env=env) as child:
        child.wait()


def _compile_for_parent() -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    gc.freeze()
    warm_up()
    os._exit(0)  # An orderly exit would first sweep up all of numba's objects.


def _exit_with_parent() -> None:
    """The pipe closes however the parent ends, even by SIGKILL."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)
