"""What the detector thread hands its results to."""

from collections.abc import Sequence

from cu_receiver.outputs.messages import Message
from cu_receiver.receiver import Hop
from cu_receiver.report import Report


class Output:
    """Each takes what it needs. Behind a radio none may wait, for a disk or for anything else."""

    def send(self, messages: Sequence[Message]) -> None:
        """Take the next messages of the stream."""

    def observe(self, hop: Hop, report: Report) -> None:
        """Look at a hop, after its messages have been sent."""

    def flush(self) -> None:
        """Catch up, so that any trouble is known before the last message."""

    def close(self) -> None:
        """Nothing more will come."""
