"""The real daemon and core, behind a radio whose signal a test can change."""

import contextlib
import threading
import time
from dataclasses import replace

import numpy as np

from cu_receiver.simulation import SCENES, simulate, stream
from cu_receiver.simulation.payload import draw_with_file
from cu_receiver.sources.base import Gap, Waiting
from tests.daemon.rig import daemon_for, running

KEY = b"0123456789abcdef" * 2
CHUNK = 31_250  # 50 ms
LINK = replace(SCENES["cold-start"], seconds=0.5, sjr_db=-10.0)


def empty_sky():
    return simulate(replace(SCENES["empty"], seconds=0.5), 1).samples


def jammer_alone():
    return simulate(replace(SCENES["tone"], seconds=0.5, uav_on=()), 1).samples


def burst(name, data, key=KEY):
    return np.concatenate(list(stream(draw_with_file(LINK, 1, name, data, key=key))))


class Radio:
    """Plays its signal in a loop. It waits for a busy machine, unless it is told to flood it."""

    live = True
    rate_hz = 625e3
    frequency_hz = 2.4e9
    gain_db = 40.0
    offset_hz = 0.0
    total_samples = None
    channels = (0,)
    paths = warnings = ()
    description = "a test radio"

    def __init__(self):
        self.daemon = None
        self.flooding = False
        self._samples = None

    def play(self, samples):
        self._samples = samples

    def read(self, stop):
        while not stop.is_set():
            if (samples := self._samples) is None:
                yield Waiting("cannot open the radio: no device found")
                stop.wait(0.05)
                continue
            for start in range(0, len(samples), CHUNK):
                if self._samples is not samples:
                    break
                yield from [samples[start : start + CHUNK]] * (50 if self.flooding else 1)
                time.sleep(CHUNK / self.rate_hz)
                while self._is_behind() and not stop.wait(0.01):
                    yield samples[:0]
            yield Gap(None)

    def _is_behind(self):
        return not self.flooding and self.daemon.status.health()["ring_fill"] > 0.1

    def close(self):
        pass


@contextlib.contextmanager
def receiving(folder, **options):
    """Gives the radio of a running daemon, which publishes on ipc://socket."""
    (folder / "key").write_bytes(KEY)
    radio, earlier = Radio(), set(threading.enumerate())
    link = {"files_dir": folder / "files", "key_file": folder / "key"}
    radio.daemon = daemon_for(radio, publish="ipc://socket", **link, **options)
    with running(radio.daemon) as run:
        yield radio
    assert run.result() == 0
    for thread in set(threading.enumerate()) - earlier:  # A stop leaves a busy thread behind.
        if thread.name in radio.daemon.stuck_threads:
            thread.join(60)
