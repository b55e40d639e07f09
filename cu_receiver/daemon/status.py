"""What the daemon says of itself: to subscribers, the control endpoint, Prometheus and systemd."""

import time

from cu_receiver.daemon.board import Board
from cu_receiver.daemon.capture import Capture
from cu_receiver.daemon.condition import Evidence, condition_of
from cu_receiver.daemon.load import Load
from cu_receiver.daemon.notices import Notices
from cu_receiver.daemon.pipeline import Pipeline
from cu_receiver.daemon.ring import Ring
from cu_receiver.daemon.scope import Scope
from cu_receiver.daemon.snapshots import Snapshots
from cu_receiver.outputs.conditions import Condition
from cu_receiver.outputs.messages import Header, MessageStream
from cu_receiver.report import State
from cu_receiver.sources.base import Source

_ENVELOPE = ("version", "type", "seq", "interval_s")
# What was measured before a radio went away, or a thread got stuck, says nothing about now.
_STALE = ("snr_db", "sjr_db", "jammer", "estimated_ber", "carrier_error_hz", "clock_error_ppm")
_NOT_RECEIVING = (Condition.STARTING, Condition.NO_RADIO, Condition.STALLED)
_SHORTEST_LOAD_INTERVAL_S = 0.9  # So that ticks of half a second give a second's mean.
_FRAME_WINDOW_S = 3.0  # Over a hundred frames, and still quick to notice a new key.


class Status:
    """Reads counters that each have one writer, so any thread may ask, with no lock."""

    def __init__(
        self,
        *,
        source: Source,
        capture: Capture,
        ring: Ring,
        pipeline: Pipeline,
        stream: MessageStream,
        load: Load,
        board: Board,
        scope: Scope,
        notices: Notices,
        snapshots: Snapshots | None,
    ) -> None:
        self.preparing: str | None = "starting"
        """What the daemon is doing before it reads its source."""
        self._source = source
        self._capture = capture
        self._ring = ring
        self._pipeline = pipeline
        self._stream = stream
        self._load = load
        self._board = board
        self._scope = scope
        self._notices = notices
        self._snapshots = snapshots
        self._liveness = {
            "capture": capture.liveness,
            "front_end": pipeline.front_end_liveness,
            "estimator": pipeline.estimator_liveness,
            "detector": pipeline.detector_liveness,
        }
        self._start_time = time.time()
        self._started_at = self._measured_at = time.monotonic()
        self._cpu_s = dict.fromkeys(self._liveness, 0.0)
        self._thread_load = dict.fromkeys(self._liveness, 0.0)

    @property
    def authenticated(self) -> bool | None:
        """Whether frames must carry our key. None if frames are not decoded."""
        settings = self._pipeline.settings
        return settings.key is not None if settings.framed else None

    def measure_load(self) -> None:
        self._load.tick()
        now = time.monotonic()
        if (interval_s := now - self._measured_at) >= _SHORTEST_LOAD_INTERVAL_S:
            cpu_s = {name: liveness.cpu_s for name, liveness in self._liveness.items()}
            self._thread_load = {
                name: (cpu_s[name] - self._cpu_s[name]) / interval_s for name in cpu_s
            }
            self._cpu_s, self._measured_at = cpu_s, now

    def stalled_threads(self) -> list[str]:
        return [name for name, liveness in self._liveness.items() if liveness.stalled]

    def health(self) -> Header:
        """The keys that the daemon adds to each `stats` message, or corrects in it."""
        health: Header = {
            "lost_samples": self._capture.lost_samples,
            "gaps": self._capture.gaps,
            "overruns": self._capture.overruns,
            "ring_fill": round(self._ring.fill, 3),
            "latency_s": self._pipeline.latency_s,
            "overloaded": self._load.overloaded,
        }
        if health["overloaded"]:  # A second of signal now takes longer than a second.
            lately = self._load.lately()
            health["throughput_bps"] = round(lately.locked_bits / lately.time_s)
            if self._pipeline.settings.framed:
                health["goodput_bps"] = round(8 * lately.payload_bytes / lately.time_s)
        return health

    def full(self) -> Header:
        waiting = self.preparing or self._capture.waiting
        condition, reason = condition_of(self._evidence())
        stats = {key: value for key, value in self._stream.stats.items() if key not in _ENVELOPE}
        stats = {"state": State.SEARCHING, "throughput_bps": 0} | stats | self.health()
        if condition in _NOT_RECEIVING:
            rates = stats.keys() & {"throughput_bps", "goodput_bps"}
            stats |= dict.fromkeys(_STALE) | dict.fromkeys(rates, 0)
            stats |= {"state": "waiting", "interference": []}
        return stats | {
            "condition": condition,
            "reason": reason,
            "authenticated": self.authenticated,
            "start_time": self._start_time,
            "uptime_s": round(time.monotonic() - self._started_at, 3),
            "source_up": waiting is None,
            "waiting_for": waiting,
            **self._tuning(),
            "locked": stats["state"] == State.LOCKED,
            "jammer_present": stats.get("jammer") is not None,
            "los_doppler_hz": self._pipeline.los_doppler_hz,
            "samples": self._capture.samples,
            "locked_bits": self._stream.tally.locked_bits,
            "events": dict(self._stream.tally.events),
            "problems": self._notices.problems,
            "snapshots": self._snapshots.saved if self._snapshots else 0,
            "thread_cpu_s": {name: liveness.cpu_s for name, liveness in self._liveness.items()},
            "thread_load": self._thread_load,
            "spectrum_cpu_s": self._scope.cpu_s,
            "transfers": self._board.transfers(),
            "recent_events": self._board.events,
        }

    def line(self) -> str:
        """For `systemctl status`."""
        status = self.full()
        condition = status["condition"]
        if status["waiting_for"] is not None:
            return str(status["waiting_for"])
        forms = {
            "snr_db": "SNR {:.1f} dB",
            "jammer": "jammer: {}",
            "sjr_db": "SJR {:.1f} dB",
            "lost_samples": "{:,} samples lost",
        }
        parts = [condition.label, f"{status['throughput_bps'] / 1e3:.0f} kbit/s"]
        parts += [form.format(status[key]) for key, form in forms.items() if status.get(key)]
        if self.authenticated is not None:
            parts.append("authenticated" if self.authenticated else "not authenticated")
        return ", ".join(parts) + ("" if condition is Condition.LOCKED else f". {status['reason']}")

    def _tuning(self) -> Header:
        settings, centre_hz = self._pipeline.settings, self._source.frequency_hz
        return {
            "source": self._source.description,
            "frequency_hz": None if centre_hz is None else centre_hz + settings.offset_hz,
            "gain_db": self._source.gain_db,
            "block_samples": settings.waveform.block_samples,
        }

    def _evidence(self) -> Evidence:
        lately, latest = self._load.lately(), self._load.lately(_FRAME_WINDOW_S)
        # Just after a start, having no frames yet means nothing.
        frames_are_due = self._pipeline.settings.framed and lately.time_s > _FRAME_WINDOW_S
        return Evidence(
            preparing=self.preparing,
            waiting_for=self._capture.waiting,
            stalled=tuple(self.stalled_threads()),
            overloaded=self._load.overloaded,
            dropping=self._load.dropping,
            decoded_share=self._load.decoded_share(lately),
            lost_share=latest.lost_samples / max(1, latest.read_samples + latest.lost_samples),
            report=self._board.report,
            ambiguity=self._board.ambiguity,
            frames=latest.frames or (0 if frames_are_due else None),
            foreign_frames=latest.foreign_frames,
            keyed=bool(self.authenticated),
            knows_noise_floor=self._pipeline.settings.noise_floor_db is not None,
        )
