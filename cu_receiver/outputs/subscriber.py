"""A subscriber to the daemon's messages that counts the ones it missed."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import zmq

from cu_receiver.errors import InputError
from cu_receiver.outputs.messages import ON_DEMAND_TOPICS, TOPICS, VERSION, Message
from cu_receiver.outputs.sockets import Socket, read_curve_key


class Subscriber:
    """Connects, and reconnects, whenever a daemon is there.

    For CURVE, `key_file` is our .key_secret file and `server_key_file` the daemon's .key file.
    """

    def __init__(
        self,
        endpoint: str,
        topics: Iterable[str] = TOPICS,
        *,
        key_file: Path | None = None,
        server_key_file: Path | None = None,
    ) -> None:
        self.missed = 0
        self.malformed = 0
        self.restarts = 0
        self._next_seq: dict[str, int] = {}
        if (key_file is None) != (server_key_file is None):
            raise InputError("CURVE needs both --curve-key and --curve-server")
        self._socket: Socket = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.setsockopt(zmq.IPV6, "[" in endpoint)
        if key_file and server_key_file:
            self._socket.setsockopt(zmq.CURVE_SECRETKEY, read_curve_key(key_file, "secret"))
            self._socket.setsockopt(zmq.CURVE_PUBLICKEY, read_curve_key(key_file, "public"))
            self._socket.setsockopt(zmq.CURVE_SERVERKEY, read_curve_key(server_key_file, "public"))
        for topic in topics:
            self._socket.subscribe(topic)
        try:
            self._connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot connect to {endpoint}: {error.strerror}") from None

    def _connect(self, endpoint: str) -> None:
        self._socket.connect(endpoint)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def receive(self, timeout_s: float) -> Message | None:
        """The next message, or None if none came in time or it was not one of ours."""
        if not self._socket.poll(max(0, math.ceil(timeout_s * 1e3))):
            return None
        try:
            _, text, payload = self._socket.recv_multipart()
            header = json.loads(text)
            if header["version"] != VERSION or header["type"] not in TOPICS + ON_DEMAND_TOPICS:
                raise ValueError
            self._count(header["type"], int(header["seq"]))
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            self.malformed += 1
            return None
        return Message(header, payload)

    def subscribe(self, topic: str) -> None:
        self._next_seq.pop(topic, None)  # What was sent in the meantime was not missed.
        self._socket.subscribe(topic)

    def unsubscribe(self, topic: str) -> None:
        self._socket.unsubscribe(topic)

    def _count(self, topic: str, seq: int) -> None:
        if seq < self._next_seq.get(topic, 0):
            self.restarts += 1
            self._next_seq.clear()
        self.missed += seq - self._next_seq.get(topic, seq)
        self._next_seq[topic] = seq + 1

    def close(self) -> None:
        self._socket.close()
