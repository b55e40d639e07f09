"""Stands before the control socket, and cuts off a client that sends too much.

ZeroMQ can limit the size of a frame, but not how many frames make a message, and it holds them all
until the last one comes. The gate only counts bytes, so CURVE passes through it.
"""

import selectors
import socket
import tempfile
from pathlib import Path

from cu_receiver.outputs.endpoints import IPC
from cu_receiver.outputs.listener import Listener
from cu_receiver.outputs.sockets import listen_as_zeromq

MAX_CLIENTS = 32
MAX_UNANSWERED_BYTES = 1 << 16
"""Well over a request's limit, so that a merely long one is still told what is wrong."""


class Gate:
    def __init__(self, endpoint: str) -> None:
        listening, self.endpoint = listen_as_zeromq(endpoint)
        self._folder = tempfile.TemporaryDirectory(prefix="cu-receiver-")  # Only we may enter.
        self._inner_path = str(Path(self._folder.name, "control"))
        self.inner_endpoint = IPC + self._inner_path
        self._listener = Listener("gate", listening, self._relay, MAX_CLIENTS)

    def close(self) -> None:
        self._listener.close()
        self._folder.cleanup()

    def _relay(self, client: socket.socket) -> None:
        with socket.socket(socket.AF_UNIX) as inner, selectors.PollSelector() as selector:
            inner.connect(self._inner_path)
            selector.register(client, selectors.EVENT_READ, (client, inner))
            selector.register(inner, selectors.EVENT_READ, (inner, client))
            unanswered_bytes = 0
            while True:
                for key, _ in selector.select():
                    sender, receiver = key.data
                    data = sender.recv(MAX_UNANSWERED_BYTES)
                    unanswered_bytes = unanswered_bytes + len(data) if sender is client else 0
                    if not data or unanswered_bytes > MAX_UNANSWERED_BYTES:
                        return
                    receiver.sendall(data)
