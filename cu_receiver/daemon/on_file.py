"""Runs the user's command on each file that arrives: one at a time, on a thread of its own."""

import contextlib
import os
import select
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from cu_receiver.daemon.handoff import Handoff
from cu_receiver.daemon.log import Log
from cu_receiver.daemon.output import Output
from cu_receiver.errors import InputError
from cu_receiver.receiver import Hop
from cu_receiver.report import Report
from cu_receiver.support.text import quoted

QUEUED_FILES = 1000

_KEPT_OUTPUT_BYTES = 1000  # The end of what it printed, which is where errors are.
_READ_BYTES = 1 << 16  # A whole pipe.
_POLL_S = 0.05
_NICE = 10  # As `nice` sets by default. It would otherwise inherit the service's -5.
_NOT_PASSED_ON = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "CREDENTIALS_DIRECTORY")


class OnFile(Output):
    def __init__(
        self,
        command: Sequence[str],
        timeout_s: float,
        log: Log,
        problem: Callable[[str], None],
        stop: threading.Event,
    ) -> None:
        if shutil.which(command[0]) is None:
            raise InputError(f"--on-file: {quoted(command[0])} is not a program that can be run")
        self._command = command
        self._timeout_s = timeout_s
        self._log = log
        self._problem = problem
        self._stop = stop
        self._abandoned = False
        self._paths: Handoff[Path] = Handoff(QUEUED_FILES)

    def observe(self, hop: Hop, report: Report) -> None:
        for file in report.link.files if report.link else ():
            # An absolute path cannot be taken for an option.
            if file.path and not self._paths.put(file.path.absolute(), wait=False):
                self._problem(f"--on-file was not run on {file.path}: too many files are waiting")

    def flush(self) -> None:
        self._paths.drain(self._stop)

    def close(self) -> None:
        self._abandoned = True
        self._paths.close()

    def run(self) -> None:
        for path in self._paths:
            if self._abandoned:
                self._problem(f"--on-file was not run on {path}: the daemon is stopping")
                continue
            try:
                fault, output = self._run_on(path)
            except OSError as error:
                fault, output = error.strerror, ""
            if fault:
                self._problem(f"--on-file failed on {path}: {fault}" + (output and f": {output}"))
            else:
                self._log.info("on_file", path=str(path), output=output)

    def _run_on(self, path: Path) -> tuple[str | None, str]:
        """What went wrong, if anything, and the end of what the command printed."""
        with subprocess.Popen(
            [*self._command, path],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={name: it for name, it in os.environ.items() if name not in _NOT_PASSED_ON},
            start_new_session=True,
        ) as process:
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PGRP, process.pid, _NICE)
            output = self._follow(process)
            if process.returncode is not None:
                return f"exit status {process.returncode}" if process.returncode else None, output
            os.killpg(process.pid, signal.SIGKILL)  # Its children too.
        if self._abandoned:
            return "the daemon is stopping", output
        return f"it was killed after {self._timeout_s:g} s", output

    def _follow(self, process: "subprocess.Popen[bytes]") -> str:
        """Read its output until it ends or its time is up."""
        assert process.stdout is not None
        deadline, output = time.monotonic() + self._timeout_s, b""
        pipe = process.stdout.fileno()
        readable = select.poll()
        readable.register(pipe, select.POLLIN)
        ended = False
        while not (ended or self._abandoned) and time.monotonic() < deadline:
            ended = process.poll() is not None
            if readable.poll(0 if ended else 1e3 * _POLL_S):
                if not (data := os.read(pipe, _READ_BYTES)):
                    readable.unregister(pipe)
                output = (output + data)[-_KEPT_OUTPUT_BYTES:]
        return output.decode(errors="replace").strip()
