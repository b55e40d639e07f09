"""Network addresses as users type them. A bare port means loopback."""

import ipaddress
import re

from cu_receiver.errors import InputError

DEFAULT_PUBLISH = "tcp://127.0.0.1:5555"
IPC = "ipc://"

_HOST_AND_PORT = re.compile(r"(?:(\[[0-9a-fA-F:.]+\]|[\w.*-]*):)?(\d{1,5}|\*)", re.ASCII)


def parse_address(text: str) -> tuple[str, int]:
    """`HOST:PORT` or `PORT` as a host and a port. Port 0, or `*`, asks for any free port."""
    match = _HOST_AND_PORT.fullmatch(text.strip())
    if match is None or (port := int(match[2].replace("*", "0"))) > 65535:
        raise InputError(f"expected HOST:PORT, such as 127.0.0.1:5555, not {text!r}")
    host = (match[1] or "localhost").strip("[]")
    # ZeroMQ binds to addresses and interfaces, never to host names.
    return {"localhost": "127.0.0.1", "*": "0.0.0.0"}.get(host.lower(), host), port


def parse_endpoint(text: str) -> str:
    """A ZeroMQ endpoint in full."""
    text = text.strip()
    if text.startswith(IPC) and text != IPC and text.isprintable():
        return text
    try:
        host, port = parse_address(text.removeprefix("tcp://"))
    except InputError:
        raise InputError(f"expected tcp://HOST:PORT or ipc://PATH, not {text!r}") from None
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach `endpoint`. A name may be anything, so it is not."""
    if endpoint.startswith(IPC):
        return True
    host, _ = parse_address(endpoint.removeprefix("tcp://"))
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
