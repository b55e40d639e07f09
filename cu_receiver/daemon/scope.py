"""The `spectrum` and `constellation` topics, which are computed only while someone subscribes."""

import math
import time

import numpy as np

from cu_receiver.daemon.output import Output
from cu_receiver.outputs.messages import MessageStream
from cu_receiver.outputs.publisher import Publisher
from cu_receiver.receiver import Hop
from cu_receiver.receiver.view import view_of
from cu_receiver.report import Report
from cu_receiver.support.arrays import Floats, Samples

BINS = 256
INTERVAL_S = 0.2
"""By the wall clock, so that the cost does not grow with the sample rate."""
MAX_SYMBOLS = 512

_SAMPLES = 8192  # 63 half-overlapping segments, which leave 0.6 dB of ripple.
_MAX_LOAD = 0.02  # Of a core. A slower computer sends fewer pictures.
_WINDOW = np.hanning(BINS + 1)[:-1]
_FLOOR = 1e-30  # Stands for zero, which has no logarithm.


class Scope(Output):
    def __init__(self, stream: MessageStream, publisher: Publisher, rate_hz: float) -> None:
        self.cpu_s = 0.0
        self._stream = stream
        self._publisher = publisher
        self._rate_hz = rate_hz
        self._due = -math.inf

    def observe(self, hop: Hop, report: Report) -> None:
        now = time.monotonic()
        wanted = self._publisher.wanted & {"spectrum", "constellation"}
        if not wanted or now < self._due:
            return
        started_s = time.thread_time()
        self._publish(hop, report, wanted)
        spent_s = time.thread_time() - started_s
        self.cpu_s += spent_s
        # Counted from when it was due, since hops do not come on the beat.
        self._due = max(self._due, now - INTERVAL_S) + max(INTERVAL_S, spent_s / _MAX_LOAD)

    def _publish(self, hop: Hop, report: Report, wanted: frozenset[str]) -> None:
        view = view_of(hop, report, _SAMPLES)
        if len(view.received) < BINS:
            return
        if "spectrum" in wanted:
            body = {
                "bins": BINS,
                "first_hz": view.shift_hz - self._rate_hz / 2,
                "step_hz": self._rate_hz / BINS,
            }
            levels = np.array([spectrum_db(view.received), spectrum_db(view.cancelled)], "<f4")
            message = self._stream.message("spectrum", view.sample, body, levels.tobytes())
            self._publisher.offer(message)
        if "constellation" in wanted:
            symbols = view.symbols[-MAX_SYMBOLS:].astype("<c8")
            count = {"symbols": len(symbols)}
            message = self._stream.message("constellation", view.sample, count, symbols.tobytes())
            self._publisher.offer(message)


def spectrum_db(samples: Samples) -> Floats:
    """Welch's estimate, lowest frequency first. White noise reads as its own power in each bin."""
    segments = np.lib.stride_tricks.sliding_window_view(samples, BINS)[:: BINS // 2]
    spectra = np.fft.fft(segments * _WINDOW)
    power = np.mean(spectra.real**2 + spectra.imag**2, axis=0) / np.sum(_WINDOW**2)
    return np.asarray(10 * np.log10(np.fft.fftshift(power) + _FLOOR), np.float32)
