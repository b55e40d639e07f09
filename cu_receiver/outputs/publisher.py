"""Publishes messages over ZeroMQ."""

import threading
import time
from collections.abc import Sequence

import zmq

from cu_receiver.outputs.messages import Message
from cu_receiver.outputs.sockets import Server, ServerKeys, Socket, bound_endpoint

PATIENCE_S = 30.0
"""A replay leaves behind a subscriber that has taken nothing for this long."""

_WAKE_MS = 100
# A client sends its topics one by one, and the first message must not overtake the last of them.
_SETTLE_S = 0.2
_LAST_WORDS_MS = 200


class Publisher:
    """Each subscriber has a queue of 1,000 messages, ZeroMQ's default.

    When a queue is full, a `lossless` publisher waits, until `stop` is set. Any other drops that
    subscriber's messages. One thread at a time may use a publisher.
    """

    def __init__(
        self,
        endpoint: str,
        bytes_endpoint: str | None,
        keys: ServerKeys | None,
        *,
        lossless: bool,
        stop: threading.Event,
    ) -> None:
        self._server = Server(keys)
        self._lossless = lossless
        self._stop = stop
        self._sockets: list[Socket] = []
        try:
            self._messages = self._bind(endpoint, secure=True)
            self._bytes = self._bind(bytes_endpoint, secure=False) if bytes_endpoint else None
        except BaseException:
            self.close()
            raise
        self.endpoint = bound_endpoint(self._messages)
        self.bytes_endpoint = bound_endpoint(self._bytes) if self._bytes else None

    def _bind(self, endpoint: str, *, secure: bool) -> Socket:
        socket = self._server.bind(zmq.XPUB, endpoint, secure=secure)
        socket.setsockopt(zmq.XPUB_NODROP, self._lossless)
        socket.sndtimeo = _WAKE_MS
        self._sockets.append(socket)
        return socket

    def wait_for_subscriber(self) -> None:
        while not self._stop.is_set():
            if zmq.select(self._sockets, [], [], _WAKE_MS / 1e3)[0]:
                self._stop.wait(_SETTLE_S)
                return

    def send(self, messages: Sequence[Message]) -> list[str]:
        """Publish `messages`, and return a line for each time that a replay gave up waiting."""
        for socket in self._sockets:
            # Subscriptions arrive as messages, and would pile up.
            while int(socket.getsockopt(zmq.EVENTS)) & zmq.POLLIN:
                socket.recv()
        delivered = True
        for message in messages:
            frames = (message.topic.encode(), message.json, message.payload)
            delivered &= self._send(self._messages, frames)
            if self._bytes and message.topic == "bits" and message.payload:
                delivered &= self._send(self._bytes, (message.payload,))
        return [] if delivered else ["a subscriber has stopped reading, and will miss messages"]

    def _send(self, socket: Socket, frames: Sequence[bytes]) -> bool:
        deadline = time.monotonic() + PATIENCE_S
        while True:
            try:
                socket.send_multipart(frames)
                return True
            except zmq.Again:
                if self._stop.is_set() or time.monotonic() > deadline:
                    break
        # After one dropped message ZeroMQ passes over that subscriber until it reads again.
        socket.setsockopt(zmq.XPUB_NODROP, False)
        socket.send_multipart(frames)
        socket.setsockopt(zmq.XPUB_NODROP, True)
        return False

    def close(self) -> None:
        patient = self._lossless and not self._stop.is_set()
        for socket in self._sockets:
            socket.close(linger=int(PATIENCE_S * 1e3) if patient else _LAST_WORDS_MS)
        self._server.close()
