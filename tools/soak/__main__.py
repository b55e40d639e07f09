"""Runs the daemon for a long time on a stand-in radio that keeps failing, and judges the run.

With each fault of the radio comes one of the host, and the live page is open throughout. The last
SIGTERM comes while the log is blocked and the disk is stuck.

The radio holds only a quarter of a second, so a machine that is busy with other work can fail it.
"""

import contextlib
import itertools
import sys
import tempfile
import time
from array import array
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click
import numpy as np

from cu_receiver.simulation import SCENES
from tests.standins.air import Air
from tests.standins.daemon import RunningDaemon
from tests.standins.soapy import SoapyStandIn, build_module
from tools.soak import host as hosts
from tools.soak.scenes import LOOP_S, LoopScore, SceneLoop

FIFO_SECONDS = 0.25
FAULTS = ("overflow", "exception", "short", "skip", "stall", "unplug")
OUTAGES = ("exception", "stall", "unplug")
UNPLUGGED_SECONDS = 2.0
LEAST_ROUNDS = 2  # The first is the baseline for memory.
LONGEST_FAULT_INTERVAL_S = 15.0
MAX_LOST_SAMPLES = 20_000
FIRST_BITS = 250_000  # Half a second with lock, before the first fault.

MAX_BER = 1e-3
MAX_SCENE_BER = 1e-2  # Outdoors a fade costs raw bits, which the code then corrects.
LEAST_SPECTRA_PER_S = 1.0
MAX_SPECTRUM_LOAD = 0.03
MAX_MEMORY_GROWTH = 0.05
MAX_P99_LATENCY_S = 0.5
MAX_RELOCK_S = 0.3
MAX_STOP_S = 2.0


class Soak:
    def __init__(self, daemon, radio, host, air):
        self.daemon, self.radio, self.host, self.air = daemon, radio, host, air
        self.injected = []
        self.spectrum_cpu_s = 0.0
        self.resident_bytes = []
        """After each round of faults."""
        self.arrivals_s, self.first_samples = array("d"), array("q")
        self._rng = np.random.default_rng(0)

    def run(self, seconds):
        rounds = max(LEAST_ROUNDS, round(seconds / LONGEST_FAULT_INTERVAL_S / len(FAULTS)))
        interval_s = seconds / (rounds * len(FAULTS))
        self._listen(lambda: self.daemon.score.bits_since_gap > FIRST_BITS)
        with self.host.watching():
            started = time.monotonic()
            self._listen(lambda: time.monotonic() > started + 1)
            del self.arrivals_s[:], self.first_samples[:]  # They waited for us while `web` started.
            for number in range(1, rounds + 1):
                self._round(number, interval_s)
                click.echo(
                    f"round {number}/{rounds}: {self.resident_bytes[-1] / 1e6:.1f} MB", err=True
                )

    def _round(self, number, interval_s):
        """The two lists of faults slide past each other, so that every pair comes up."""
        for index, fault in enumerate(FAULTS):
            with self._host_fault(hosts.FAULTS[(index + number) % len(hosts.FAULTS)]):
                self._suffer(fault, interval_s)
        metrics = self.daemon.metrics()
        self.resident_bytes.append(metrics["process_resident_memory_bytes"])
        self.spectrum_cpu_s = metrics["cu_receiver_spectrum_cpu_seconds_total"]

    @contextlib.contextmanager
    def _host_fault(self, name):
        """It begins and ends on another thread, or the time that takes would pass for latency."""

        def while_listening(action, *arguments):
            done = helper.submit(action, *arguments)
            self._listen(done.done)
            done.result()

        with ThreadPoolExecutor(1) as helper, contextlib.ExitStack() as fault:
            while_listening(fault.enter_context, getattr(self.host, name)())
            yield
            while_listening(fault.close)

    def _suffer(self, fault, interval_s):
        """Inject a fault, and listen until the interval is over and the link is back."""
        deadline = time.monotonic() + interval_s
        self.injected.append(fault)
        if fault == "unplug":
            self.radio.unplug()
            plug_at = time.monotonic() + UNPLUGGED_SECONDS
            self._listen(lambda: time.monotonic() > plug_at)
            self.radio.plug()
        else:
            loses = fault in ("overflow", "skip")
            self.radio.inject(fault, int(self._rng.integers(1, MAX_LOST_SAMPLES)) * loses)
        daemon = self.daemon
        self._listen(
            lambda: (
                time.monotonic() > deadline
                and len(daemon.heard("gap")) >= self.expected_gaps
                and daemon.score.bits_since_gap
            )
        )

    @property
    def expected_gaps(self):
        return sum(fault != "short" for fault in self.injected)

    def _listen(self, done):
        self.daemon.until(done, self._note_arrival)

    def _note_arrival(self, message):
        if message.header.get("overruns"):
            sys.exit("FAIL  the receiver is slower than the radio, and has dropped its backlog")
        if message.topic == "bits":
            self.arrivals_s.append(time.monotonic())
            self.first_samples.append(message.header["sample"])

    def latencies_s(self):
        """From the moment that a message's first sample was on the air to its arrival here."""
        journal = self.radio.journal
        started_s = np.array([entry.monotonic_s for entry in journal if entry.name == "start"])
        # The daemon's count stands still in an outage, and the radio's starts again from 0.
        counted_s = np.cumsum([0, *self.radio.noted("close")])[: len(started_s)] / self.air.rate_hz
        signal_s = np.array(self.first_samples) / self.air.waveform.rate_hz
        connection = np.searchsorted(counted_s, signal_s, "right").clip(1) - 1
        return np.array(self.arrivals_s) - (started_s - counted_s)[connection] - signal_s


def checks(soak, status, stop_s):
    """Each requirement: whether it holds, and what was measured."""
    daemon, radio, waveform = soak.daemon, soak.radio, soak.air.waveform
    stats, score = daemon.stats, daemon.score
    injected = int(sum(radio.noted("overflow") + radio.noted("skip")))
    lost, gaps = stats["lost_samples"], stats["gaps"]
    yield lost == injected, f"samples lost: {lost:,}, injected: {injected:,}"
    yield gaps == soak.expected_gaps, f"gaps: {gaps}, injected: {soak.expected_gaps}"
    yield not daemon.missed_messages, f"messages missed: {daemon.missed_messages}"

    offered_s = sum(radio.noted("close")) / soak.air.rate_hz
    decoded_s = stats["time_s"]
    yield abs(offered_s - decoded_s) < 0.1, f"signal: {offered_s:.2f} s sent, {decoded_s:.2f} s out"
    is_scene = isinstance(soak.air, SceneLoop)
    max_ber, seams = (MAX_SCENE_BER, int(offered_s / LOOP_S)) if is_scene else (MAX_BER, 0)
    yield score.bit_error_rate < max_ber, f"BER: {score.bit_error_rate:.1e} of {score.bits:,} bits"
    slips = sum(one != other for one, other in itertools.pairwise(score.alignments))
    outages = sum(fault in OUTAGES for fault in soak.injected)
    causes = f"outages: {outages}, seams of the loop: at most {seams}"
    yield slips <= outages + seams, f"changes of timing or polarity: {slips}, {causes}"
    unlocked_samples = (stats["blocks"] - stats["locked_blocks"]) * waveform.block_samples
    relock_s = (unlocked_samples / waveform.rate_hz - lost / soak.air.rate_hz) / (gaps + seams + 1)
    yield relock_s < MAX_RELOCK_S, f"signal without lock: {relock_s:.3f} s for each gap or seam"

    host = soak.host
    yield not host.mishaps, f"trouble from other programs: {'; '.join(host.mishaps) or 'none'}"
    problems = [event["message"] for event in daemon.heard("problem")]
    unexpected = [text for text in problems if "left unfinished" not in text]
    yield not unexpected, f"problems before the stop: {'; '.join(unexpected) or 'none'}"
    spectra_per_s = host.page_updates["spectrum"] / decoded_s
    yield spectra_per_s >= LEAST_SPECTRA_PER_S, f"spectra on the page: {spectra_per_s:.1f} a second"
    load = soak.spectrum_cpu_s / decoded_s
    yield load < MAX_SPECTRUM_LOAD, f"their cost to the daemon: {load:.1%} of a core"

    first, peak = soak.resident_bytes[0], max(soak.resident_bytes)
    growth = peak / first - 1
    yield growth <= MAX_MEMORY_GROWTH, f"memory: {first / 1e6:.1f} MB, then at most {growth:+.1%}"
    latencies_s = soak.latencies_s()
    median, p99, worst = np.percentile(latencies_s, [50, 99, 100])
    worst_at_s = soak.first_samples[latencies_s.argmax()] / waveform.rate_hz
    usual = f"median {median:.3f} s, 99th percentile {p99:.3f} s"
    yield p99 < MAX_P99_LATENCY_S, f"latency: {usual}, worst {worst:.2f} s at {worst_at_s:.1f} s"
    yield status == 0 and stop_s < MAX_STOP_S, f"SIGTERM: exit {status} after {stop_s:.2f} s"


@click.command(help=__doc__)
@click.option("--minutes", type=click.FloatRange(0.5), default=20.0, show_default=True)
@click.option(
    "--scene",
    type=click.Choice(list(SCENES)),
    metavar="NAME",
    help="A scene of `simulate --list`, such as flight. Unless given, two sharp paths each.",
)
@click.option("--seed", type=click.IntRange(0), default=1, help="Which draw of that scene.")
def main(minutes, scene, seed):
    with tempfile.TemporaryDirectory() as name:
        folder, air = Path(name), SceneLoop(scene, seed) if scene else Air()
        environment = build_module(folder)
        radio = SoapyStandIn(folder / "radio", air.samples, fifo_seconds=FIFO_SECONDS)
        host = hosts.Host(folder)
        options = [*host.options, *(air.options if scene else ())]
        with RunningDaemon(
            radio.address, air, folder, *options, environment=environment, log_pipe=host.log.path
        ) as daemon:
            host.daemon = daemon
            if scene:
                daemon.score = LoopScore(air)
            soak = Soak(daemon, radio, host, air)
            soak.run(60 * minutes)
            with host.blocked_log(), host.stuck_disk():
                asked_at = time.monotonic()
                status = daemon.terminate()
                stop_s = time.monotonic() - asked_at
            results = list(checks(soak, status, stop_s))
    for holds, measured in results:
        click.echo(f"{'ok' if holds else 'FAIL':4}  {measured}")
    sys.exit(not all(holds for holds, _ in results))


if __name__ == "__main__":
    main()
