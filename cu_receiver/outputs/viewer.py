"""A subscriber that keeps a `DaemonView` up to date, and can say why it hears nothing."""

import contextlib
import math
import time
from collections.abc import Iterable
from pathlib import Path

import zmq
from zmq.utils.monitor import recv_monitor_message

from cu_receiver.outputs.conditions import Condition
from cu_receiver.outputs.daemon_view import DaemonView
from cu_receiver.outputs.messages import Header, Message
from cu_receiver.outputs.subscriber import Subscriber

REDIAL_S = 5.0
"""ZeroMQ gives up for good after a refusal, and never notices a peer that has lost its power."""

_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
_RECEIVING = (
    Condition.OVERLOADED,
    Condition.WRONG_KEY,
    Condition.JAMMED,
    Condition.SEARCHING,
    Condition.LOCKED,
)


class Viewer(Subscriber):
    def __init__(
        self,
        endpoint: str,
        topics: Iterable[str],
        *,
        key_file: Path | None = None,
        server_key_file: Path | None = None,
    ) -> None:
        self.endpoint = endpoint
        self.daemon = DaemonView()
        self._connected_at = math.inf  # Which stands for "not now".
        self._admitted = False
        self._refused_at = -math.inf
        self._dialled_at = time.monotonic()
        super().__init__(endpoint, topics, key_file=key_file, server_key_file=server_key_file)

    def _connect(self, endpoint: str) -> None:
        self._news = self._socket.get_monitor_socket(_EVENTS)
        super()._connect(endpoint)

    def close(self) -> None:
        self._socket.disable_monitor()
        self._news.close(linger=0)
        super().close()

    def receive(self, timeout_s: float) -> Message | None:
        message = super().receive(timeout_s)
        self._follow_connection()
        if message:
            self.daemon.take(message)
        elif time.monotonic() - max(self._dialled_at, self.daemon.heard_at) > REDIAL_S:
            self._redial()
        return message

    def condition(self) -> tuple[Condition, str]:
        if self.daemon.is_fresh and self.daemon.heard_at >= self._connected_at:
            return self.daemon.condition()
        if time.monotonic() - self._refused_at < 2 * REDIAL_S:
            return Condition.NO_DAEMON, (
                f"Something listens at {self.endpoint}, but refuses us. Check that this is the"
                " daemon's --publish endpoint, and --curve-key and --curve-server."
            )
        if self.daemon.ended:
            return Condition.NO_DAEMON, "The daemon was stopped, or its recording has ended."
        if self._connected_at < math.inf:
            return Condition.NO_DAEMON, f"Something listens at {self.endpoint}, but has not spoken."
        return Condition.NO_DAEMON, f"Nothing listens at {self.endpoint}. Is the daemon running?"

    @property
    def is_receiving(self) -> bool:
        """Whether the daemon's figures and emitters are those of the present."""
        return self.condition()[0] in _RECEIVING

    def figures(self) -> Header:
        return self.daemon.stats if self.is_receiving else {}

    def transfers(self) -> list[Header]:
        """No file is coming nearer while nothing is received."""
        halted = {} if self.is_receiving else {"paused": True, "time_left_s": None}
        return [file | halted for file in self.daemon.transfers]

    def _follow_connection(self) -> None:
        now = time.monotonic()
        while self._news.poll(0):
            event = recv_monitor_message(self._news)["event"]
            if event == zmq.EVENT_CONNECTED:
                self._connected_at, self._admitted = now, False
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._refused_at, self._admitted = -math.inf, True
            else:
                self._connected_at = math.inf
                # Not every kind of refusal has an event of its own, but each one hangs up.
                if not self._admitted:
                    self._refused_at = now

    def _redial(self) -> None:
        self._dialled_at, self._connected_at = time.monotonic(), math.inf
        with contextlib.suppress(zmq.ZMQError):  # After a refusal there is nothing to undo.
            self._socket.disconnect(self.endpoint)
        self._socket.connect(self.endpoint)
