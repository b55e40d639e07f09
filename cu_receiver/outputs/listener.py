"""Serves a bounded number of connections, each on a thread."""

import contextlib
import socket
import threading
import time
from collections.abc import Callable

_RETRY_S = 0.1  # After running out of descriptors.


def listen_on(host: str, port: int) -> socket.socket:
    """A listening TCP socket. Raises OSError, or UnicodeError for an impossible name."""
    family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    return socket.create_server(address, family=family, dualstack_ipv6=host == "::")


def url_of(host: str, listening: socket.socket) -> str:
    return f"http://{f'[{host}]' if ':' in host else host}:{listening.getsockname()[1]}/"


class Listener:
    """At the limit the oldest connection makes way, so that idle ones cannot lock others out."""

    def __init__(
        self,
        name: str,
        listening: socket.socket,
        serve: Callable[[socket.socket], None],
        max_connections: int,
    ) -> None:
        self._name = name
        self._listening = listening
        self._serve = serve
        self._room = threading.Semaphore(max_connections)
        self._open: list[socket.socket] = []
        self._lock = threading.Lock()
        self._closed = False
        threading.Thread(target=self._accept, name=name, daemon=True).start()

    def close(self) -> None:
        self._closed = True
        with self._lock:
            for each in (self._listening, *self._open):
                _wake(each)

    def _accept(self) -> None:
        with self._listening:
            while not self._closed:
                try:
                    connection, _ = self._listening.accept()
                except OSError:
                    time.sleep(0 if self._closed else _RETRY_S)
                    continue
                self._make_room()
                with self._lock:
                    self._open.append(connection)
                threading.Thread(
                    target=self._attend, args=[connection], name=self._name, daemon=True
                ).start()

    def _make_room(self) -> None:
        if not self._room.acquire(blocking=False):
            with self._lock:
                for oldest in self._open[:1]:
                    _wake(oldest)
            self._room.acquire()

    def _attend(self, connection: socket.socket) -> None:
        try:
            with contextlib.suppress(OSError):
                self._serve(connection)
        finally:
            with self._lock:
                self._open.remove(connection)
                connection.close()
            self._room.release()


def _wake(connection: socket.socket) -> None:
    """Unlike closing, this ends a call that another thread is blocked in."""
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
