"""What a driver must do: open and tune a radio, stream from it, and let go of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from cu_receiver.sources.base import Gap
from cu_receiver.support.arrays import Samples

# Long enough that Python's share of the work is small, short enough to add little latency.
CHUNK_SECONDS = 0.02


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """A radio's own settings, as asked for or as read back. None leaves one to the radio."""

    rate_hz: float
    frequency_hz: float | None = None
    gain_db: float | None = None
    bandwidth_hz: float | None = None
    antenna: str | None = None
    remarks: tuple[str, ...] = ()
    """What the driver chose by itself, and the user should know."""
    channels: tuple[int, ...] = (0,)

    @property
    def chunk_samples(self) -> int:
        return max(1, round(self.rate_hz * CHUNK_SECONDS))


class Driver(Protocol):
    """Building one checks the address and loads the library, but touches no radio.

    InputError means that trying again cannot help. Any other exception means that it may.
    """

    @property
    def library(self) -> str:
        """The library's name and version."""

    def open(self, wanted: Tuning) -> Tuning:
        """Connect, apply every setting, and return what the radio says that it is set to."""

    def retune(self, wanted: Tuning) -> Tuning:
        """Between two chunks of the stream: apply the gain and any frequency, and read back."""

    def stream(self) -> Iterator[Samples | Gap]:
        """Chunks with a full scale of 1, without end. An empty one stands for a brief silence.

        Two channels are two columns.
        """

    def close(self) -> None:
        """Let go of whatever `open` took, even if it or the radio failed half way."""
