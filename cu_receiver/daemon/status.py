"""What the daemon says of itself: to subscribers, the control endpoint, Prometheus and systemd."""

import time

from cu_receiver.daemon.capture import Capture
from cu_receiver.daemon.pipeline import Pipeline
from cu_receiver.daemon.ring import Ring
from cu_receiver.daemon.snapshots import Snapshots
from cu_receiver.outputs.messages import Header, MessageStream
from cu_receiver.report import State

_ENVELOPE = ("version", "type", "seq", "interval_s")
# What was measured before a radio went away says nothing about now.
_WITHOUT_SOURCE: Header = dict.fromkeys(
    ("snr_db", "sjr_db", "jammer", "estimated_ber", "carrier_error_hz", "clock_error_ppm")
) | {"state": "waiting", "throughput_bps": 0}
_SHORTEST_LOAD_INTERVAL_S = 0.5


class Status:
    """Reads counters that each have one writer, so any thread may ask, with no lock."""

    def __init__(
        self,
        capture: Capture,
        ring: Ring,
        pipeline: Pipeline,
        stream: MessageStream,
        snapshots: Snapshots | None,
    ) -> None:
        self._capture = capture
        self._ring = ring
        self._pipeline = pipeline
        self._stream = stream
        self._snapshots = snapshots
        self._pulses = {
            "capture": capture.pulse,
            "estimator": pipeline.estimator_pulse,
            "detector": pipeline.detector_pulse,
        }
        self._started_at = self._measured_at = time.monotonic()
        self._cpu_s = dict.fromkeys(self._pulses, 0.0)
        self._load = dict.fromkeys(self._pulses, 0.0)

    def measure_load(self) -> None:
        now = time.monotonic()
        if (interval_s := now - self._measured_at) >= _SHORTEST_LOAD_INTERVAL_S:
            cpu_s = {name: pulse.cpu_s for name, pulse in self._pulses.items()}
            self._load = {name: (cpu_s[name] - self._cpu_s[name]) / interval_s for name in cpu_s}
            self._cpu_s, self._measured_at = cpu_s, now

    def stalled_threads(self) -> list[str]:
        return [name for name, pulse in self._pulses.items() if pulse.stalled]

    def health(self) -> Header:
        """The keys that the daemon adds to each `stats` message."""
        return {
            "lost_samples": self._capture.lost_samples,
            "gaps": self._capture.gaps,
            "overruns": self._capture.overruns,
            "ring_fill": round(self._ring.fill, 3),
            "latency_s": self._pipeline.latency_s,
        }

    def full(self) -> Header:
        waiting = self._capture.waiting
        stats = {key: value for key, value in self._stream.stats.items() if key not in _ENVELOPE}
        stats = {"state": State.SEARCHING, "throughput_bps": 0} | stats | self.health()
        if waiting is not None:
            stats |= _WITHOUT_SOURCE | ({"goodput_bps": 0} if "goodput_bps" in stats else {})
        return stats | {
            "uptime_s": round(time.monotonic() - self._started_at, 3),
            "source_up": waiting is None,
            "waiting_for": waiting,
            "locked": stats["state"] == State.LOCKED,
            "jammer_present": stats.get("jammer") is not None,
            "los_doppler_hz": self._pipeline.los_doppler_hz,
            "samples": self._capture.samples,
            "locked_bits": self._stream.tally.locked_bits,
            "events": dict(self._stream.tally.events),
            "problems": self._pipeline.problems,
            "snapshots": self._snapshots.saved if self._snapshots else 0,
            "thread_cpu_s": {name: pulse.cpu_s for name, pulse in self._pulses.items()},
            "thread_load": self._load,
        }

    def line(self) -> str:
        """For `systemctl status`."""
        status = self.full()
        if status["waiting_for"] is not None:
            return str(status["waiting_for"])
        forms = {
            "snr_db": "SNR {:.1f} dB",
            "jammer": "jammer: {}",
            "sjr_db": "SJR {:.1f} dB",
            "lost_samples": "{:,} samples lost",
        }
        parts = [form.format(status[key]) for key, form in forms.items() if status.get(key)]
        return ", ".join([status["state"], f"{status['throughput_bps'] / 1e3:.0f} kbit/s", *parts])
