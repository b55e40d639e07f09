"""systemd's notify protocol: one datagram of KEY=value lines to $NOTIFY_SOCKET."""

import contextlib
import os
import socket

from cu_receiver.support.text import printable


def notify(**fields: object) -> None:
    """Tell systemd, if it is listening. It never blocks and never fails."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    text = "\n".join(f"{key}={printable(value)}" for key, value in fields.items())
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.sendto(text.encode(), socket.MSG_DONTWAIT, address)


def watchdog_s() -> float | None:
    """The time within which systemd expects WATCHDOG=1, if it does."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    if not (ours and microseconds.isdecimal() and int(microseconds)):
        return None
    return int(microseconds) / 1e6
