"""The daemon: wires a source to the outputs, and watches the threads between them."""

import contextlib
import math
import threading
import time

from cu_receiver.config import Config, open_outputs, receiver_settings
from cu_receiver.daemon.capture import BATCH_S, Capture
from cu_receiver.daemon.control import Control
from cu_receiver.daemon.heap import HeapTrimmer
from cu_receiver.daemon.log import make_log
from cu_receiver.daemon.notify import notify, watchdog_s
from cu_receiver.daemon.pipeline import Pipeline
from cu_receiver.daemon.ring import Ring
from cu_receiver.daemon.snapshots import Snapshots
from cu_receiver.daemon.status import Status
from cu_receiver.daemon.workers import ThreadFailedError, Workers
from cu_receiver.errors import InputError
from cu_receiver.outputs.messages import MessageStream
from cu_receiver.outputs.publisher import Publisher
from cu_receiver.outputs.sockets import ServerKeys
from cu_receiver.outputs.summary import COMPILING, summarise
from cu_receiver.receiver import kernels_cached, warm_up
from cu_receiver.sources.base import Source

_USUAL_RING_S = 4.0
_USUAL_RING_SAMPLES = 14_000_000  # 112 MB
_MAX_RING_SAMPLES = 250_000_000  # 2 GB
_TICK_S = 1.0
_CALM_FILL = 0.1
# A stop has 2 s. The ring is decoded until the first mark; threads are left behind at the second.
_DRAIN_S = 0.8
_GIVE_UP_S = 1.4


class Daemon:
    """Binds its sockets when it is made. `run` it once, on any thread; it closes the source.

    With port 0 in the config, `endpoints` says which ports were taken.
    """

    def __init__(self, config: Config, source: Source, *, first_sample: int = 0) -> None:
        self._config = config
        self._source = source
        self._settings = settings = receiver_settings(config, source)
        self._log = make_log(config.log_level)
        self._stop = threading.Event()
        self._workers = Workers()
        self._ring = _ring(config.buffer_s, settings.source_rate_hz or settings.waveform.rate_hz)
        self._stream = MessageStream(settings.waveform, lambda: self.status.health())
        self.tally = self._stream.tally
        keys = None
        if config.curve_key_file and config.curve_clients_dir:
            keys = ServerKeys.read(config.curve_key_file, config.curve_clients_dir)

        with contextlib.ExitStack() as outputs, contextlib.ExitStack() as servers:
            files = outputs.enter_context(open_outputs(config, source))
            self._publisher = publisher = Publisher(
                config.publish,
                config.publish_bytes,
                keys,
                lossless=not source.live,
                stop=self._stop,
            )
            outputs.callback(publisher.close)
            self.endpoints = {"publish": publisher.endpoint}
            if publisher.bytes_endpoint:
                self.endpoints["publish_bytes"] = publisher.bytes_endpoint
            self._snapshots = (
                Snapshots(config, settings, source, first_sample) if config.snapshots_dir else None
            )
            sinks = [publisher.send, files.write]
            self._pipeline = Pipeline(
                settings, self._stream, sinks, self._snapshots, self._log, first_sample
            )
            self._capture = Capture(
                source, self._ring, self._log, self._pipeline.announce, paced=not config.fast
            )
            self.status = Status(
                self._capture, self._ring, self._pipeline, self._stream, self._snapshots
            )
            self._serve(servers, keys)
            self._outputs, self._servers = outputs.pop_all(), servers.pop_all()

    def _serve(self, servers: contextlib.ExitStack, keys: ServerKeys | None) -> None:
        if self._config.metrics:
            from cu_receiver.outputs.metrics import MetricsServer

            metrics = MetricsServer(self._config.metrics, self.status.full)
            servers.callback(metrics.close)
            self.endpoints["metrics"] = metrics.url
        if self._config.control:
            steer = self._pipeline.set_los_doppler
            edge_hz = self._settings.waveform.rate_hz / 2  # The core refuses more.
            control = Control(self._config.control, keys, self.status.full, steer, edge_hz)
            self._workers.start("control", control.serve)
            servers.callback(control.close)
            self.endpoints["control"] = control.endpoint

    def stop(self) -> None:
        """Ask `run` to drain and return. Safe on any thread, and in a signal handler."""
        self._workers.ask_to_stop()

    @property
    def stuck_threads(self) -> set[str]:
        """After `run`, the threads that it had to leave behind."""
        return self._workers.running

    def run(self) -> int:
        """Receive until the source ends or `stop` is called, and return the exit status.

        Raises InputError for bad input, and ThreadFailedError for any other failure of a thread.
        """
        started = time.monotonic()
        began = False
        try:
            self._workers.start("start-up", self._start_up)
            if began := self._supervise({"start-up"}):
                started = time.monotonic()
                self._supervise(self._start_threads())
        finally:
            self._shut_down(began)
        return self._outcome(time.monotonic() - started)

    def _start_up(self) -> None:
        """On a thread of its own, because a signal must not wait for the compiler."""
        self._pipeline.prepare()
        if not kernels_cached():
            self._log.info("compiling", message=COMPILING)
        warm_up()
        if self._stop.is_set():
            return
        self._log.info("ready", **self.endpoints)
        if self._config.wait_for_subscriber:
            self._capture.waiting = "waiting for a subscriber"
        notify(READY=1, STATUS=self.status.line())
        if self._config.wait_for_subscriber:
            self._publisher.wait_for_subscriber()

    def _start_threads(self) -> set[str]:
        def detect() -> None:
            with self._outputs:  # Closing may wait for subscribers, which a signal must not.
                self._pipeline.detect()

        jobs = {
            "detector": detect,
            "estimator": lambda: self._pipeline.estimate(self._ring, self._source),
            "capture": lambda: self._capture.run(self._stop),
        }
        if snapshots := self._snapshots:
            jobs["snapshots"] = lambda: snapshots.run(self._log, self._pipeline.problem)
        for name, job in jobs.items():
            self._workers.start(name, job)
        return set(jobs)

    def _supervise(self, names: set[str]) -> bool:
        """Keep systemd informed until these threads end. False after a stop or a failure."""
        workers, heap = self._workers, HeapTrimmer()
        tick_s = min(_TICK_S, (watchdog_s() or math.inf) / 4)
        while not workers.stop_asked and workers.failure is None:
            if not workers.running & names:
                return True
            self.status.measure_load()
            heap.tick(sum(list(self.tally.events.values())), self._ring.fill > _CALM_FILL)
            notify(STATUS=self.status.line())
            if stalled := self.status.stalled_threads():
                self._log.warning("stalled", threads=stalled, throttle=True)
            elif watchdog_s():
                notify(WATCHDOG=1)
            workers.wait(tick_s)
        return False

    def _shut_down(self, began: bool) -> None:
        now = time.monotonic()
        notify(STOPPING=1)
        self._stop.set()
        self._ring.close()
        self._servers.close()
        self._workers.join({"estimator"}, now + _DRAIN_S)
        if "estimator" in self._workers.running:
            self._log.warning("drain_cut_short", ring_fill=self._ring.fill)
            self._ring.close(discard=True)
        self._workers.join(set(self._workers.running), now + _GIVE_UP_S)
        if not began:
            self._outputs.close()
            self._source.close()

    def _outcome(self, elapsed_s: float) -> int:
        failure = self._workers.failure
        if isinstance(failure, InputError):
            raise failure
        if failure is not None:
            self._log.error("thread_failed", exc_info=failure)
            raise ThreadFailedError(f"{failure!r} {failure.__notes__[-1]}") from failure
        status = 0 if self._workers.stop_asked else self.tally.exit_status
        summary = summarise(self.tally, self._settings, elapsed_s) if self.tally.samples else []
        write = self._log.warning if status else self._log.info
        write("stopped", message=" ".join(summary), lost_samples=self._capture.lost_samples)
        return status


def _ring(buffer_s: float | None, rate_hz: float) -> Ring:
    usual = min(_USUAL_RING_S * rate_hz, _USUAL_RING_SAMPLES)
    capacity = usual if buffer_s is None else buffer_s * rate_hz
    if capacity > _MAX_RING_SAMPLES:
        most_s = _MAX_RING_SAMPLES / rate_hz
        raise InputError(f"--buffer is limited to 2 GB, which is {most_s:.3g} s at this rate")
    return Ring(math.ceil(capacity), round(BATCH_S * rate_hz))
