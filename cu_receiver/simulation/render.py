"""A draw as samples: a stream in bounded memory, or all at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cu_receiver.simulation.air import add_sender
from cu_receiver.simulation.antennas import at_second_antenna
from cu_receiver.simulation.drawing import draw
from cu_receiver.simulation.radio import SimulatedRadio
from cu_receiver.simulation.scene import DropoutKind, Scene
from cu_receiver.simulation.sender import Sender
from cu_receiver.simulation.truth import Truth
from cu_receiver.sources.base import Gap
from cu_receiver.support.arrays import Array, Samples

# Samples are always made this many at a time, so rounding cannot depend on how they are asked for.
_TILE_SAMPLES = 1 << 15


@dataclass(frozen=True, eq=False)
class Simulation:
    truth: Truth
    pieces: tuple[Samples | Gap, ...]
    """The stream as a source would give it."""

    @cached_property
    def samples(self) -> Samples:
        """All that the radio delivered, joined across any gaps. Two antennas are two columns."""
        chunks = [piece for piece in self.pieces if not isinstance(piece, Gap)]
        if chunks:
            return np.concatenate(chunks)
        antennas = self.truth.scene.antennas
        return np.empty((0, antennas) if antennas > 1 else 0, np.complex64)


def simulate(
    scene: Scene, seed: int, *, uav_bits: Array | None = None, jammer_bits: Array | None = None
) -> Simulation:
    """`draw` and `stream` in one, for a scene that fits in memory."""
    truth = draw(scene, seed, uav_bits=uav_bits, jammer_bits=jammer_bits)
    return Simulation(truth, tuple(stream(truth)))


def stream(truth: Truth, chunk_samples: int = _TILE_SAMPLES) -> Iterator[Samples | Gap]:
    """The samples in chunks of at most `chunk_samples`, with a `Gap` for each flagged loss."""
    scene, radio = truth.scene, _Tape(truth)
    for dropout in scene.dropouts:
        start, end = (
            min(round(seconds * scene.rate_hz), scene.total_samples)
            for seconds in (dropout.start_s, dropout.start_s + dropout.seconds)
        )
        yield from radio.read_until(start, chunk_samples)
        for chunk in radio.read_until(end, chunk_samples):
            if dropout.kind in (DropoutKind.NAN, DropoutKind.ZEROS):
                yield np.full_like(chunk, np.nan if dropout.kind == DropoutKind.NAN else 0)
        if end > start and dropout.kind in (DropoutKind.GAP, DropoutKind.UNKNOWN_GAP):
            yield Gap(end - start if dropout.kind == DropoutKind.GAP else None)
    yield from radio.read_until(scene.total_samples, chunk_samples)


class _Tape:
    """The radio's unbroken output, read from front to back."""

    def __init__(self, truth: Truth) -> None:
        self._scene = truth.scene
        self._channels = [
            (SimulatedRadio(truth, antenna), _heard_by(antenna, truth))
            for antenna in range(truth.scene.antennas)
        ]
        self._position = 0
        self._unread: Samples = np.empty(0, np.complex64)

    def read_until(self, end: int, chunk_samples: int) -> Iterator[Samples]:
        while self._position < end:
            if not len(self._unread):
                self._unread = self._next_tile()
            chunk = self._unread[: min(chunk_samples, end - self._position)]
            self._unread = self._unread[len(chunk) :]
            self._position += len(chunk)
            yield chunk

    def _next_tile(self) -> Samples:
        columns = []
        for radio, senders in self._channels:
            air = np.zeros(_TILE_SAMPLES, np.complex64)
            for sender in senders:
                add_sender(air, self._position, sender, self._scene)
            columns.append(radio.receive(air, self._position))
        return np.column_stack(columns) if len(columns) > 1 else columns[0]


def _heard_by(antenna: int, truth: Truth) -> list[Sender]:
    if antenna == truth.scene.dead_antenna:
        return []
    return [at_second_antenna(sender) if antenna else sender for _, sender in truth.emitters]
