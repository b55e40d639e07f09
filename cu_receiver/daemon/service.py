"""The daemon: wires a source to the outputs, and watches the threads between them."""

import contextlib
import math
import threading
import time
from collections.abc import Callable

from cu_receiver.config import Config, open_outputs, receiver_settings
from cu_receiver.daemon.board import Board
from cu_receiver.daemon.broadcast import Broadcast
from cu_receiver.daemon.capture import BATCH_S, Capture
from cu_receiver.daemon.control import Control
from cu_receiver.daemon.file_writer import FileWriter
from cu_receiver.daemon.heap import HeapTrimmer
from cu_receiver.daemon.load import Load
from cu_receiver.daemon.log import LogWriter
from cu_receiver.daemon.notices import Notices
from cu_receiver.daemon.notify import notify, watchdog_s
from cu_receiver.daemon.on_file import OnFile
from cu_receiver.daemon.output import Output
from cu_receiver.daemon.pipeline import Pipeline
from cu_receiver.daemon.ring import Ring
from cu_receiver.daemon.scope import Scope
from cu_receiver.daemon.snapshots import Snapshots
from cu_receiver.daemon.status import Status
from cu_receiver.daemon.steering import setters
from cu_receiver.daemon.workers import ThreadFailedError, Workers
from cu_receiver.errors import InputError
from cu_receiver.outputs.messages import MessageStream
from cu_receiver.outputs.publisher import Publisher
from cu_receiver.outputs.sockets import ServerKeys
from cu_receiver.outputs.summary import COMPILING, summarise
from cu_receiver.receiver import compile_apart, kernels_cached, warm_up
from cu_receiver.sources.base import Source

_USUAL_RING_S = 4.0
_USUAL_RING_SAMPLES = 14_000_000  # 112 MB
_MAX_RING_SAMPLES = 250_000_000  # 2 GB
_TICK_S = 0.5
_CALM_FILL = 0.1
# A stop has 2 s. The ring is decoded until the first mark; threads are left behind at the second.
_DRAIN_S = 0.8
_GIVE_UP_S = 1.4
_LAST_WRITE_S = 0.2  # For the final messages. A disk that needs longer is stuck.


class Daemon:
    """Binds its sockets when it is made. `run` it once, on any thread; it closes the source.

    With port 0 in the config, `endpoints` says which ports were taken.
    """

    def __init__(self, config: Config, source: Source, *, first_sample: int = 0) -> None:
        self._config = config
        self._source = source
        self._settings = settings = receiver_settings(config, source)
        self._in_real_time = source.live or not config.fast
        self._log_writer = LogWriter(config.log_level)
        self._log = log = self._log_writer.log
        self._notices = notices = Notices(log)
        self._stop = threading.Event()
        self._workers = Workers()
        self._hung_up = self._overloaded = False
        rate_hz = settings.source_rate_hz or settings.waveform.rate_hz
        self._ring = ring = _ring(config.buffer_s, rate_hz, len(source.channels))
        self._capture = Capture(source, ring, log, notices.announce, paced=not config.fast)
        self._stream = stream = MessageStream(settings.waveform, lambda: self.status.health())
        self.tally = stream.tally
        self._load = Load(self._capture, ring, self.tally, rate_hz, in_real_time=self._in_real_time)
        self._output_jobs: dict[str, Callable[[], None]] = {}
        keys = None
        if config.curve_key_file and config.curve_clients_dir:
            keys = ServerKeys.read(config.curve_key_file, config.curve_clients_dir)

        with contextlib.ExitStack() as opened, contextlib.ExitStack() as servers:
            board = Board()
            outputs = [*self._open_publisher(opened, keys), board]
            outputs += self._open_files(opened, first_sample)
            self._pipeline = Pipeline(settings, stream, outputs, notices, log, first_sample)
            self.status = Status(
                source=source,
                capture=self._capture,
                ring=ring,
                pipeline=self._pipeline,
                stream=stream,
                load=self._load,
                board=board,
                scope=self._scope,
                notices=notices,
                snapshots=self._snapshots,
            )
            self._serve(servers, keys)
            # Once the threads have started, they close the outputs.
            self._unused_outputs, self._servers = opened.pop_all(), servers.pop_all()

    def _open_publisher(
        self, opened: contextlib.ExitStack, keys: ServerKeys | None
    ) -> list[Output]:
        config, lossless = self._config, not self._source.live
        self._publisher = publisher = Publisher(
            config.publish, config.publish_bytes, keys, lossless=lossless, stop=self._stop
        )
        opened.callback(publisher.close)
        self.endpoints = {"publish": publisher.endpoint}
        if publisher.bytes_endpoint:
            self.endpoints["publish_bytes"] = publisher.bytes_endpoint
        self._broadcast = Broadcast(
            publisher, self._stream, lambda: self.status.full(), self._notices.problem
        )
        self._scope = Scope(self._stream, publisher, self._settings.waveform.rate_hz)
        return [self._broadcast, self._scope]

    def _open_files(self, opened: contextlib.ExitStack, first_sample: int) -> list[Output]:
        """The outputs that wait for a disk or a command, and so have a thread each."""
        config, problem, jobs = self._config, self._notices.problem, self._output_jobs
        self._writers = [
            FileWriter(file, problem, self._stop, lossless=not self._source.live)
            for file in opened.enter_context(open_outputs(config, self._source))
        ]
        jobs |= {f"writer {number}": it.run for number, it in enumerate(self._writers, 1)}
        outputs: list[Output] = [*self._writers]
        if config.on_file:
            if self._settings.files_dir is None:
                raise InputError(
                    "--on-file needs --files-dir: a file that is not saved has no path"
                )
            command = OnFile(
                config.on_file, config.on_file_timeout_s, self._log, problem, self._stop
            )
            jobs["on-file"] = command.run
            outputs.append(command)
        self._snapshots = None
        if config.snapshots_dir and not config.snapshot_before_s + config.snapshot_after_s:
            self._log.warning("no_snapshots", message="a snapshot of 0 s would be empty")
        elif config.snapshots_dir:
            self._snapshots = snapshots = Snapshots(
                config, self._settings, self._source, first_sample
            )
            jobs["snapshots"] = lambda: snapshots.run(self._log, problem)
            outputs.append(snapshots)
        return outputs

    def _serve(self, servers: contextlib.ExitStack, keys: ServerKeys | None) -> None:
        if self._config.metrics:
            from cu_receiver.outputs.metrics import MetricsServer

            metrics = MetricsServer(self._config.metrics, self.status.full)
            servers.callback(metrics.close)
            self.endpoints["metrics"] = metrics.url
        if self._config.control:
            commands = setters(self._source, self._pipeline, self._notices, self._log)
            control = Control(self._config.control, keys, self.status.full, commands)
            self._workers.start("control", control.serve)
            servers.callback(control.close)
            self.endpoints["control"] = control.endpoint

    def stop(self) -> None:
        """Ask `run` to drain and return. Safe on any thread, and in a signal handler."""
        self._workers.ask_to_stop()

    def hang_up(self) -> None:
        """Reopen the output files that have been moved away. Safe in a signal handler."""
        self._hung_up = True
        for writer in self._writers:
            writer.reopen()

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
        self._log_writer.start()
        with contextlib.closing(self._log_writer):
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
        self._pipeline.prepare(in_real_time=self._in_real_time)
        if not kernels_cached():
            self._log.info("compiling", message=COMPILING)
            self.status.preparing = "compiling the kernels for this machine, which happens once"
            compile_apart()
        warm_up()
        if self._stop.is_set():
            return
        framed = {"authenticated": self.status.authenticated} if self._settings.framed else {}
        self._log.info("ready", **self.endpoints, **framed)
        if self._config.wait_for_subscriber:
            self.status.preparing = "waiting for a subscriber"
        notify(READY=1, STATUS=self.status.line())
        if self._config.wait_for_subscriber:
            self._publisher.wait_for_subscriber()

    def _start_threads(self) -> set[str]:
        self.status.preparing = None
        jobs = self._output_jobs | {
            "detector": self._pipeline.detect,
            "estimator": self._pipeline.estimate,
            "front_end": lambda: self._pipeline.convert(self._ring, self._source, self._snapshots),
            "capture": lambda: self._capture.run(self._stop),
        }
        for name, job in jobs.items():
            self._workers.start(name, job)
        return set(jobs)

    def _supervise(self, names: set[str]) -> bool:
        """Keep everyone informed until these threads end. False after a stop or a failure."""
        workers, heap = self._workers, HeapTrimmer()
        tick_s = min(_TICK_S, (watchdog_s() or math.inf) / 4)
        while not workers.stop_asked and workers.failure is None:
            if not workers.running & names:
                return True
            self.status.measure_load()
            heap.tick(sum(list(self.tally.events.values())), self._ring.fill > _CALM_FILL)
            self._tell_of_changes()
            self._broadcast.beat()
            notify(STATUS=self.status.line())
            if stalled := self.status.stalled_threads():
                self._log.warning("stalled", threads=stalled, throttle=True)
            elif watchdog_s():
                notify(WATCHDOG=1)
            workers.wait(tick_s)
        return False

    def _tell_of_changes(self) -> None:
        if self._hung_up:
            self._hung_up = False
            self._log.info("hangup", message="reception goes on; a new config needs a restart")
        if self._load.overloaded == self._overloaded:
            return
        self._overloaded = not self._overloaded
        if self._overloaded:
            kind, text = "overloaded", "the receiver is slower than its source"
            self._log.warning(kind, message=text, throttle=True)
        else:
            kind, text = "caught_up", "the receiver keeps up with its source again"
            self._log.info(kind, message=text, throttle=True)
        self._notices.announce(kind, text)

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
            self._pipeline.drop_backlog()
        writers = {name for name in self._workers.running if name.startswith("writer")}
        self._workers.join(self._workers.running - writers, now + _GIVE_UP_S)
        self._workers.join(writers, time.monotonic() + _LAST_WRITE_S)
        if not began:
            self._pipeline.close()
            self._unused_outputs.close()
            self._source.close()

    def _outcome(self, elapsed_s: float) -> int:
        failure = self._workers.failure
        if isinstance(failure, InputError):
            # Settings that a radio has already worked with are not at fault: a restart may help.
            if not (self._source.live and self._capture.samples):
                raise failure
            self._log.error("thread_failed", message=str(failure))
        elif failure is not None:
            self._log.error("thread_failed", exc_info=failure)
        if failure is not None:
            raise ThreadFailedError(f"{failure!r} {failure.__notes__[-1]}") from failure
        status = 0 if self._workers.stop_asked else self.tally.exit_status
        summary = summarise(self.tally, self._settings, elapsed_s) if self.tally.samples else []
        if self._capture.overruns:
            decoded = self._ring.taken_samples / self._capture.samples
            summary.insert(0, f"Overloaded: only {decoded:.1%} of the samples were decoded.")
        write = self._log.warning if status or self._capture.overruns else self._log.info
        write("stopped", message=" ".join(summary), lost_samples=self._capture.lost_samples)
        return status


def _ring(buffer_s: float | None, rate_hz: float, channels: int = 1) -> Ring:
    usual = min(_USUAL_RING_S * rate_hz, _USUAL_RING_SAMPLES / channels)
    capacity = usual if buffer_s is None else buffer_s * rate_hz
    if capacity * channels > _MAX_RING_SAMPLES:
        most_s = _MAX_RING_SAMPLES / channels / rate_hz
        raise InputError(f"--buffer is limited to 2 GB, which is {most_s:.3g} s at this rate")
    return Ring(math.ceil(capacity), round(BATCH_S * rate_hz), channels)
