"""What every source of samples looks like, whether a recording or a radio."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from cu_receiver.support.arrays import Samples


@dataclass(frozen=True)
class Gap:
    """Samples that the source lost. `samples` is at the source's rate, and None if unknown."""

    samples: int | None


@dataclass(frozen=True)
class Waiting:
    """A radio has nothing to give, and is being waited for or reopened."""

    reason: str


class Source(Protocol):
    @property
    def rate_hz(self) -> float | None:
        """The true rate. A radio may know it only once it has given its first samples."""

    @property
    def frequency_hz(self) -> float | None:
        """The frequency on the air that the band's centre stands for, if known."""

    @property
    def offset_hz(self) -> float:
        """How far above the band's centre the source's own tuning has put the link."""

    @property
    def live(self) -> bool:
        """True if samples are lost when they are not read in time."""

    @property
    def total_samples(self) -> int | None: ...

    @property
    def description(self) -> str:
        """One line: the format and rate in use, and where each came from."""

    @property
    def channels(self) -> tuple[int, ...]:
        """The numbers of the channels that are read. With two, a chunk has a column for each."""

    @property
    def gain_db(self) -> float | None:
        """A radio's fixed gain, if it has one."""

    @property
    def paths(self) -> Sequence[Path]:
        """The files that are read, which no output may overwrite."""

    @property
    def warnings(self) -> Sequence[str]:
        """What the user should know of the source. Reading may add more."""

    def read(self, stop: threading.Event) -> Iterator[Samples | Gap | Waiting]:
        """The stream, until it ends or `stop` is set. A chunk is valid until the next one."""

    def close(self) -> None: ...


def chunk_shape(samples: int, channels: int) -> tuple[int, ...]:
    """One channel is a plain vector."""
    return (samples,) if channels == 1 else (samples, channels)


def describe_channels(channels: tuple[int, ...]) -> str:
    if len(channels) == 1:
        return f"channel {channels[0]}"
    return f"channels {' and '.join(map(str, channels))}"
