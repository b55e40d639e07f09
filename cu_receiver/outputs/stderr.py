"""Standard error for a service: it may be the journal, and whoever reads it may stop reading."""

import contextlib
import os
import select
import stat
import sys
import time

STDERR = 2

# syslog's numbers, which the journal reads from the start of a line (sd-daemon(3)).
_PRIORITIES = {"error": 3, "warning": 4, "info": 6, "debug": 7}


def is_journal() -> bool:
    """systemd names the stream's device and inode, because a child may have been given another."""
    try:
        status = os.fstat(STDERR)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


def with_priority(line: str, level: str) -> str:
    return f"<{_PRIORITIES[level]}>{line}" if is_journal() else line


def never_block() -> None:
    """From now on, a driver or a Python warning that meets a full pipe loses its text."""
    with contextlib.suppress(OSError):
        if is_journal():
            os.set_blocking(STDERR, False)
        elif stat.S_ISFIFO(os.fstat(STDERR).st_mode) or os.isatty(STDERR):
            # Opened anew, because the flag would otherwise reach all who share the pipe.
            own = os.open(f"/proc/self/fd/{STDERR}", os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY)
            os.dup2(own, STDERR)
            os.close(own)


def write_all(descriptor: int, data: bytes, timeout_s: float | None = None) -> None:
    """Raises TimeoutError if the reader has not taken it all in time."""
    deadline = None if timeout_s is None else time.monotonic() + timeout_s
    writable = select.poll()
    writable.register(descriptor, select.POLLOUT)
    rest = memoryview(data)
    while rest:
        wait_ms = None if deadline is None else max(0.0, 1e3 * (deadline - time.monotonic()))
        if not writable.poll(wait_ms):
            raise TimeoutError
        with contextlib.suppress(BlockingIOError):
            rest = rest[os.write(descriptor, rest) :]


def write_line(line: str, timeout_s: float | None = None) -> None:
    """Never fails. It avoids sys.stderr, whose lock a blocked thread would hold at exit."""
    if sys.stderr is not None:  # Or descriptor 2 is some other file by now.
        with contextlib.suppress(OSError):
            write_all(STDERR, line.encode(errors="backslashreplace") + b"\n", timeout_s)
