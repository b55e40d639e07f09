"""Reads a radio source, and keeps which samples it gave."""

import threading
import time
from contextlib import contextmanager

import numpy as np

from cu_receiver.sources.base import Gap, Waiting
from cu_receiver.sources.radio import RadioSettings, open_radio

PATIENCE_SECONDS = 30
# Each sample spells its own index, in values that 12 bits hold exactly.
INDEX = np.arange(1 << 20)
COUNTER = ((INDEX % 1024 + 1j * (INDEX // 1024)) / 2048).astype(np.complex64)


class Listener:
    """Keeps what a radio gave: the index of each sample, in stretches parted by the gaps."""

    def __init__(self, radio):
        self.radio = radio
        self.stop = threading.Event()
        self.stream = radio.read(self.stop)
        self.stretches, self.gaps, self.reasons, self.sizes = [[]], [], [], []

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            assert time.monotonic() < deadline, self.reasons[-1:]
            item = next(self.stream)
            if isinstance(item, Waiting):
                self.reasons.append(item.reason)
            elif isinstance(item, Gap):
                self.gaps.append(item.samples)
                self.stretches.append([])
            else:
                assert item.dtype == np.complex64
                self.sizes.append(len(item))
                self.stretches[-1] += (2048 * (item.real + 1024 * item.imag)).astype(int).tolist()

    def hear(self, samples=40_000, *, gaps=0):
        self.until(lambda: len(self.gaps) >= gaps and len(self.stretches[-1]) >= samples)

    def assert_whole(self):
        for stretch in self.stretches:
            assert (np.diff(stretch) % len(COUNTER) == 1).all()


@contextmanager
def listening(standin, **settings):
    listener = Listener(open_radio(standin.address, RadioSettings(**settings)))
    try:
        yield listener
    finally:
        listener.stop.set()
        listener.radio.close()
