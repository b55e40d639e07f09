"""Serves the daemon's status as Prometheus metrics. A scrape costs the hot threads nothing."""

import io
import re
import time
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, MetricsHandler, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cu_receiver.errors import InputError
from cu_receiver.outputs.listener import Listener, listen_on, url_of
from cu_receiver.outputs.messages import Header

PREFIX = "cu_receiver_"
MAX_CONNECTIONS = 8
MAX_REQUEST_BYTES = 8192  # The usual limit of web servers.
REQUEST_TIMEOUT_S = 5.0  # Half of Prometheus's own default time-out.

_LEAST_TIMEOUT_S = 0.001  # A time-out of zero would mean something else.

# Name: (key in the status, help). A name that ends in _total is a counter.
METRICS = {
    "source_up": ("source_up", "1 while the source gives samples."),
    "locked": ("locked", "1 while locked to the UAV."),
    "jammer_present": ("jammer_present", "1 while a jammer is on the air."),
    "antennas": ("antennas", "The channels that the source gives."),
    "live_antennas": ("live_antennas", "Those of them that hear the air."),
    "overloaded": ("overloaded", "1 while the receiver is slower than its source."),
    "authenticated": ("authenticated", "1 if frames must carry our key, 0 if any are taken."),
    "snr_db": ("snr_db", "The UAV's signal to noise ratio."),
    "sjr_db": ("sjr_db", "The UAV's signal to jammer ratio."),
    "estimated_ber": ("estimated_ber", "Estimated bit error rate, before any decoding."),
    "carrier_error_hz": ("carrier_error_hz", "The frequency of the UAV's strongest path."),
    "clock_error_ppm": ("clock_error_ppm", "The UAV's sample clock against ours."),
    "input_power_db": ("input_power_db", "The input's power, in its own units."),
    "clipped_ratio": ("clipped_fraction", "The fraction of samples that are clipped."),
    "throughput_bits_per_second": ("throughput_bps", "Locked bits per second."),
    "bits_total": ("locked_bits", "Bits decoded with lock."),
    "samples_total": ("samples", "Samples read from the source."),
    "lost_samples_total": ("lost_samples", "Samples lost in gaps of known length."),
    "gaps_total": ("gaps", "Gaps in the samples, of known length or not."),
    "overruns_total": ("overruns", "Gaps that came of a full ring buffer."),
    "ring_fill_ratio": ("ring_fill", "How full the ring buffer is."),
    "latency_seconds": ("latency_s", "From a hop's first sample arriving to its publication."),
    "spectrum_cpu_seconds_total": ("spectrum_cpu_s", "CPU time of the spectrum and constellation."),
    "problems_total": ("problems", "Troubles that did not stop reception, such as a full disk."),
    "snapshots_total": ("snapshots", "Snapshots saved."),
    "goodput_bits_per_second": ("goodput_bps", "Frame payload per second."),
    "frames_total": ("frames", "Good frames."),
    "frames_lost_total": ("frames_lost", "Frames missing from the sequence."),
    "frames_rejected_total": ("frames_rejected", "Frames refused as forged or replayed."),
    "corrected_bits_total": ("corrected_bits", "Bits that the code corrected."),
    "payload_bytes_total": ("payload_bytes", "Payload of good frames."),
    "files_total": ("files", "Files delivered whole."),
}
# The same for keys that hold a table, with the label that tells its rows apart.
LABELLED_METRICS = {
    "events_total": ("events", "Events of each kind.", "kind"),
    "thread_cpu_seconds_total": ("thread_cpu_s", "CPU time of each thread.", "thread"),
    "thread_load_ratio": ("thread_load", "The share of a core that each thread uses.", "thread"),
}
# The same for the keys of each item of `interference`.
JAMMER_METRICS = {
    "jammer_power_db": ("power_db", "A jammer's power while it is on, in the input's units."),
    "jammer_over_uav_db": ("over_uav_db", "That power over the UAV's."),
    "jammer_bandwidth_hz": ("bandwidth_hz", "The width of the band that it fills or moves over."),
    "jammer_centre_hz": ("centre_hz", "The middle of that band, from the link's centre."),
    "jammer_duty_ratio": ("duty", "The share of the time for which it is on."),
    "jammer_cancelled_db": ("cancelled_db", "How far it is lowered by subtraction or a null."),
}


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], Header]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        for name, (key, text) in METRICS.items():
            if status.get(key) is not None:
                yield _family(name)(PREFIX + name, text, value=float(status[key]))
        for name, (key, text, label) in LABELLED_METRICS.items():
            metric = _family(name)(PREFIX + name, text, labels=[label])
            for row, value in status[key].items():
                metric.add_metric([str(row)], value)
            yield metric
        yield from _jammer_metrics(status.get("interference") or [])


def _jammer_metrics(entries: list[Header]) -> Iterator[Metric]:
    """`number` counts from 1 among the jammers of one kind, the strongest first."""
    kinds = [str(entry["kind"]) for entry in entries]
    for name, (key, text) in JAMMER_METRICS.items():
        metric = GaugeMetricFamily(PREFIX + name, text, labels=["kind", "number"])
        for index, (kind, entry) in enumerate(zip(kinds, entries, strict=True)):
            if entry[key] is not None:
                metric.add_metric([kind, str(kinds[: index + 1].count(kind))], entry[key])
        yield metric


def _family(name: str) -> type[CounterMetricFamily | GaugeMetricFamily]:
    return CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily


class _Scrape(MetricsHandler):
    """Reads the whole request first, within limits that the standard handler does not have."""

    def setup(self) -> None:
        super().setup()
        deadline, request = time.monotonic() + REQUEST_TIMEOUT_S, b""
        while not re.search(rb"\n\r?\n", request):
            self.connection.settimeout(max(deadline - time.monotonic(), _LEAST_TIMEOUT_S))
            data = self.connection.recv(MAX_REQUEST_BYTES - len(request))
            if not data or time.monotonic() > deadline:
                raise ConnectionAbortedError
            request += data
        self.connection.settimeout(REQUEST_TIMEOUT_S)
        self.rfile.close()
        self.rfile = io.BytesIO(request)


class MetricsServer:
    def __init__(self, address: tuple[str, int], status: Callable[[], Header]) -> None:
        host, port = address
        registry = CollectorRegistry()
        registry.register(_StatusCollector(status))
        ProcessCollector(registry=registry)
        scrape = _Scrape.factory(registry)
        try:
            listening = listen_on(host, port)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"cannot serve metrics on {host}:{port}: {cause}") from None
        self.url = f"{url_of(host, listening)}metrics"
        self._listener = Listener(
            "metrics", listening, lambda client: scrape(client, address, None), MAX_CONNECTIONS
        )

    def close(self) -> None:
        self._listener.close()
