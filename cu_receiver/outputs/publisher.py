"""Publishes messages over ZeroMQ."""

import contextlib
import threading
import time
from collections.abc import Sequence

import zmq

from cu_receiver.outputs.messages import ON_DEMAND_TOPICS, Message
from cu_receiver.outputs.sockets import Server, ServerKeys, Socket, bound_endpoint

SUBSCRIBER_TIMEOUT_S = 30.0
"""A replay leaves behind a subscriber that has taken nothing for this long."""

_RETRY_S = 0.005  # A subscriber cannot empty its queue of 1,000 in this time.
_LOOK_S = 0.02
# A client sends its topics one by one, and the first message must not overtake the last of them.
_SETTLE_S = 0.2
_LINGER_MS = 200
_SUBSCRIBE = b"\1"  # The first byte of a subscription. It is 0 when the last subscriber leaves.


class Publisher:
    """Each subscriber has a queue of 1,000 messages, ZeroMQ's default.

    When a queue is full, a `lossless` publisher waits, until `stop` is set. Any other drops that
    subscriber's messages. Any thread may use a publisher: none waits while it holds the lock.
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
        self.wanted: frozenset[str] = frozenset()
        """The topics on demand that someone has subscribed to by name."""
        self._server = Server(keys)
        self._lossless = lossless
        self._stop = stop
        self._lock = threading.Lock()
        self._has_audience = self._ended = False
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
        self._sockets.append(socket)
        return socket

    def wait_for_subscriber(self) -> None:
        """One that only asks for `status` does not count."""
        while not (self._has_audience or self._stop.wait(_LOOK_S)):
            self.read_subscriptions()
        self._stop.wait(_SETTLE_S)

    def read_subscriptions(self) -> None:
        """They arrive as messages, and would pile up."""
        with self._lock:
            for socket in self._sockets:
                while int(socket.getsockopt(zmq.EVENTS)) & zmq.POLLIN:
                    frame = socket.recv()
                    joined, topic = frame[:1] == _SUBSCRIBE, frame[1:].decode(errors="replace")
                    self._has_audience |= joined and topic != "status"
                    if socket is self._messages and topic in ON_DEMAND_TOPICS:
                        self.wanted = self.wanted | {topic} if joined else self.wanted - {topic}

    def send(self, messages: Sequence[Message]) -> list[str]:
        """Publish `messages`, and return a line for each time that a replay gave up waiting."""
        self.read_subscriptions()
        delivered = True
        for message in messages:
            self._ended |= message.header.get("kind") == "end"
            delivered &= self._send(self._messages, _frames(message))
            if self._bytes and message.topic == "bits" and message.payload:
                delivered &= self._send(self._bytes, (message.payload,))
        return [] if delivered else ["a subscriber has stopped reading, and will miss messages"]

    def offer(self, message: Message) -> None:
        """Publish a message that the next of its topic makes up for, so is never waited for."""
        frames = _frames(message)
        with self._lock, contextlib.suppress(zmq.Again):
            if not self._ended:
                self._messages.send_multipart(frames, zmq.DONTWAIT)

    def _send(self, socket: Socket, frames: Sequence[bytes]) -> bool:
        deadline = time.monotonic() + SUBSCRIBER_TIMEOUT_S
        while True:
            with self._lock, contextlib.suppress(zmq.Again):
                socket.send_multipart(frames, zmq.DONTWAIT)
                return True
            if self._stop.wait(_RETRY_S) or time.monotonic() > deadline:
                break
        # After one dropped message ZeroMQ passes over that subscriber until it reads again.
        with self._lock:
            socket.setsockopt(zmq.XPUB_NODROP, False)
            socket.send_multipart(frames)
            socket.setsockopt(zmq.XPUB_NODROP, True)
        return False

    def close(self) -> None:
        patient = self._lossless and not self._stop.is_set()
        with self._lock:
            self._ended = True
            while self._sockets:
                linger_ms = int(SUBSCRIBER_TIMEOUT_S * 1e3) if patient else _LINGER_MS
                self._sockets.pop().close(linger=linger_ms)
        self._server.close()


def _frames(message: Message) -> tuple[bytes, bytes, bytes]:
    return message.topic.encode(), message.json, message.payload
