"""The real daemon around a toy core and a scripted source, which tests can stall or break."""

import contextlib
import json
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import zmq
from hypothesis import strategies as st

from cu_receiver.config import load_config
from cu_receiver.daemon.service import Daemon
from cu_receiver.frontend.chain import Baseband
from cu_receiver.report import Event, EventKind
from cu_receiver.sources.base import Waiting
from tests.outputs.reports import report_of, run_of

ANY_PORT = "tcp://127.0.0.1:0"
HOP = 4000
LOSS_MARK = 1j
"""A sample with this imaginary part is a loss of lock to the toy core."""
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=3,
)


class ToyFrontEnd:
    """Passes the first channel through, as a view like the real one. A known gap is zeros."""

    def __init__(self, settings):
        self.settings = settings

    def push(self, samples):
        return [Baseband(samples[:, 0] if samples.ndim == 2 else samples, 0.0)]

    def gap(self, samples):
        return self.push(np.zeros(samples or 0, np.complex64))

    def finish(self):
        return []


class ToyEstimation:
    """Cuts the stream into hops."""

    def __init__(self, settings, *, first_sample):
        self.hints = []
        self._sample = first_sample
        self._held = np.zeros(0, np.complex64)

    def set_los_doppler(self, hz):
        self.hints.append(hz)

    def take(self, pieces):
        self._held = np.concatenate([self._held, *(piece.samples for piece in pieces)])
        while len(self._held) >= HOP:
            yield from self.finish()

    def finish(self):
        hop, self._held = self._held[:HOP], self._held[HOP:]
        self._sample += len(hop)
        yield self._sample - len(hop), hop


class ToyDetection:
    """Each sample's sign is a bit."""

    def __init__(self, settings, *, background_storage):
        pass

    def close(self):
        pass

    def process(self, hop):
        start, samples = hop
        bits = (samples.real < 0)[: len(samples) // 16 * 16].reshape(-1, 16)
        marks = start + np.flatnonzero(samples.imag == LOSS_MARK.imag)
        events = [Event(sample=int(at), kind=EventKind.LOSS, message="gone") for at in marks]
        runs = [run_of(bits, start // 16)]
        return report_of(start, start + len(samples), bits=runs, events=events, snr_db=20.0)


class Scripted:
    """Gives its items, calling those that are functions. A live one then waits to be stopped."""

    frequency_hz = total_samples = gain_db = None
    channels = (0,)
    paths = warnings = ()
    offset_hz = 0.0
    description = "a script"

    def __init__(self, items, *, live=False, rate_hz=625e3):
        self.live = live
        self.rate_hz = rate_hz
        self.closed = False
        self._items = items

    def read(self, stop):
        for item in self._items:
            if callable(item):
                item()
            else:
                yield item
        while self.live and not stop.wait(0.02):
            yield Waiting("the script has ended")

    def close(self):
        self.closed = True


def signs(count, seed=0):
    return np.random.default_rng(seed).choice([-1, 1], count).astype(np.complex64)


def packed(samples):
    return np.packbits(samples.real < 0).tobytes()


def daemon_for(source, first_sample=0, **options):
    config = load_config(**{"publish": ANY_PORT, "fast": True} | options)
    return Daemon(config, source, first_sample=first_sample)


@contextlib.contextmanager
def running(daemon):
    """Yields the future of `run`, and stops the daemon afterwards."""
    with ThreadPoolExecutor(1) as pool:
        try:
            yield pool.submit(daemon.run)
        finally:
            daemon.stop()


def until(condition, timeout_s=20):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return result


def to_the_end(subscriber):
    messages = []
    while not messages or messages[-1].header.get("kind") != "end":
        messages.append(subscriber.receive(60))
        assert messages[-1] is not None, "the stream never ended"
    return messages


def log_of(capfd):
    return [json.loads(line) for line in capfd.readouterr().err.splitlines()]


def bits_of(messages):
    return b"".join(message.payload for message in messages if message.topic == "bits")


def ask(endpoint, *frames, timeout_s=10, **socket_options):
    """The control endpoint's reply, or None."""
    with zmq.Context.instance().socket(zmq.REQ) as socket:
        for name, value in {"linger": 0, **socket_options}.items():
            setattr(socket, name, value)
        socket.connect(endpoint)
        socket.send_multipart(frames)
        return json.loads(socket.recv()) if socket.poll(timeout_s * 1000) else None
