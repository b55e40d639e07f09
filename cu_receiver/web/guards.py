"""Who is answered: by the name that they asked for, and by how many there are."""

import asyncio
import ipaddress
import re
import socket
import time
from collections.abc import Callable, Iterable

MAX_CONNECTIONS = 128
"""A browser opens up to six."""
IDLE_S = 15.0
"""A connection that has not been served for this long is closed."""

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d{1,5})?", re.ASCII)


class Hosts:
    """Another site can point its own name at our address, and would then be free to read the page.

    The port is not compared, since a tunnel changes it.
    """

    def __init__(self, names: Iterable[str], *, is_local: bool) -> None:
        own = [] if is_local else [socket.gethostname(), f"{socket.gethostname()}.local"]
        self._names = {_name_in(name) or name.lower() for name in ("localhost", *names, *own)}

    def allow(self, host_header: str, own_address: str) -> bool:
        name = _name_in(host_header)
        if name in self._names:
            return True
        try:
            address = ipaddress.ip_address(name or "")
        except ValueError:
            return False
        return address.is_loopback or str(address) == own_address.removeprefix("::ffff:")


def _name_in(host: str) -> str | None:
    match = _HOST.fullmatch(host.lower())
    return match and (match[1] or match[2]).rstrip(".")


class Connections:
    """aiohttp neither counts its connections, nor closes one that never sends a request."""

    def __init__(self, protocol: Callable[[], asyncio.Protocol]) -> None:
        self._protocol = protocol
        self._served_at: dict[asyncio.Transport, float] = {}

    def __call__(self) -> asyncio.Protocol:
        return _Counted(self._protocol(), self._admit, self._forget)

    def served(self, transport: asyncio.Transport | None) -> None:
        """Note that a request has come, or that the browser has taken more of its answer."""
        if transport in self._served_at:
            self._served_at[transport] = time.monotonic()

    def close_idle(self, idle_s: float) -> None:
        now = time.monotonic()
        for transport in [each for each, at in self._served_at.items() if now - at >= idle_s]:
            self._close(transport)

    def _admit(self, transport: asyncio.Transport) -> None:
        if len(self._served_at) >= MAX_CONNECTIONS:
            self._close(min(self._served_at, key=self._served_at.__getitem__))
        self._served_at[transport] = time.monotonic()

    def _close(self, transport: asyncio.Transport) -> None:
        self._forget(transport)
        transport.abort()

    def _forget(self, transport: asyncio.Transport) -> None:
        self._served_at.pop(transport, None)


class _Counted(asyncio.Protocol):
    """Passes everything on to aiohttp's protocol, and says when its connection opens and closes."""

    def __init__(
        self,
        inner: asyncio.Protocol,
        opened: Callable[[asyncio.Transport], None],
        closed: Callable[[asyncio.Transport], None],
    ) -> None:
        self._inner, self._opened, self._closed = inner, opened, closed

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        self._inner.connection_made(transport)
        self._opened(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._closed(self._transport)
        self._inner.connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._inner.data_received(data)

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()
