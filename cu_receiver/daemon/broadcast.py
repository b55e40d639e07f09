"""The publisher as one of the daemon's outputs, with the `status` topic as its heartbeat."""

import threading
from collections.abc import Callable, Sequence

from cu_receiver.daemon.output import Output
from cu_receiver.outputs.messages import Header, Message, MessageStream
from cu_receiver.outputs.publisher import Publisher


class Broadcast(Output):
    def __init__(
        self,
        publisher: Publisher,
        stream: MessageStream,
        status: Callable[[], Header],
        problem: Callable[[str], None],
    ) -> None:
        self._publisher = publisher
        self._stream = stream
        self._status = status
        self._problem = problem
        self._beating = threading.Lock()

    def send(self, messages: Sequence[Message]) -> None:
        for text in self._publisher.send(messages):
            self._problem(text)

    def beat(self) -> None:
        """The supervising thread calls this, so that it goes on when no hop comes."""
        self._publisher.read_subscriptions()
        if "status" in self._publisher.wanted:
            with self._beating:
                status = self._status()
                sample = status.pop("sample", 0)
                self._publisher.offer(self._stream.message("status", sample, status))

    def flush(self) -> None:
        self.beat()

    def close(self) -> None:
        self._publisher.close()
