"""The demo itself: simulated recordings, the real daemon, a real subscriber, and what they gave."""

import hashlib
import math
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table

from cu_receiver import channel
from cu_receiver.config import Config, open_source
from cu_receiver.daemon.service import Daemon
from cu_receiver.outputs.jammers import describe
from cu_receiver.outputs.messages import Header, Message
from cu_receiver.outputs.subscriber import Subscriber
from cu_receiver.outputs.summary import COMPILING
from cu_receiver.receiver import compile_apart, kernels_cached, warm_up
from cu_receiver.settings import Detector
from cu_receiver.simulation import SCENES, Truth, draw
from cu_receiver.simulation.payload import draw_with_file
from cu_receiver.simulation.saving import save
from cu_receiver.simulation.score import pair_paths, score_bits

_FILE_NAME = "sensor-data.bin"
_FILE_BYTES = 100_000
_SWEEP_FILE_BYTES = 30_000
_POLL_S = 0.2
_ROLES = {channel.Role.UAV: "[cyan]UAV", channel.Role.JAMMER: "[red]Jammer"}


@dataclass(frozen=True)
class _Transcript:
    """What the subscriber got from one run of the daemon."""

    messages: list[Message]
    cpu_s: float
    """Of every thread, the subscriber's included."""

    def headers(self, topic: str) -> list[Header]:
        return [message.header for message in self.messages if message.topic == topic]

    @property
    def bits(self) -> bytes:
        return b"".join(message.payload for message in self.messages if message.topic == "bits")


def show(sjr_db: float, seed: int) -> bool:
    """Print the demo, and say whether both files arrived."""
    console = Console(highlight=False)
    scene = replace(SCENES["cold-start"], seconds=4.0, sjr_db=sjr_db)
    console.print(
        "\n[bold]cu-receiver demo[/]\n"
        f"A UAV sends OFDM at {scene.waveform.rate_hz / 1e3:g} kS/s. A jammer copies its waveform,"
        f" [bold]{abs(sjr_db):g} dB {'louder' if sjr_db <= 0 else 'weaker'}[/].\n"
        "The receiver has one antenna, no pilots, and a rough line-of-sight Doppler."
    )
    with console.status("Loading the kernels" if kernels_cached() else COMPILING):
        compile_apart()
        warm_up()
    with tempfile.TemporaryDirectory(prefix="cu-receiver-demo-") as folder:
        config = Config(
            source=str(Path(folder, "scene.sigmf-data")),
            publish="tcp://127.0.0.1:0",
            wait_for_subscriber=True,
            fast=True,
            log_level="error",
        )
        _show_bits(console, draw(scene, seed), config)
        data = np.random.default_rng(seed).bytes(_FILE_BYTES)
        console.print("\n[bold]3. It delivers a file through the jammer, with no Doppler hint")
        truth = draw_with_file(replace(scene, seconds=1.0), seed, _FILE_NAME, data)
        first = _show_file(console, truth, data, config, Path(folder, "first"))
        sweep, data = SCENES["sweep"], data[:_SWEEP_FILE_BYTES]
        console.print(
            f"[bold]4. It does the same through a sweep {-sweep.sjr_db:g} dB louder,"
            " of which it is told nothing"
        )
        truth = draw_with_file(sweep, seed, _FILE_NAME, data, code_rate="1/2")
        return _show_file(console, truth, data, config, Path(folder, "second")) and first


def _show_bits(console: Console, truth: Truth, config: Config) -> None:
    config = replace(config, los_doppler_hz=truth.hint_hz, pulse=truth.scene.pulse)
    with console.status("Running the daemon"):
        save(truth, Path(str(config.source)))
        ours = _listen(config)
        unaware = _listen(replace(config, detector=Detector.UNAWARE))
    reports = ours.headers("channel")
    console.print("\n[bold]1. It finds both channels blind")
    console.print(_paths_table(_as_channel(reports[len(reports) // 2]), truth))
    console.print("\n[bold]2. It cancels the jammer and keeps the UAV's bits")
    table = _table("Receiver", "Bit error rate", "Error-free throughput")
    for name, heard, style in (("cu-receiver", ours, "green"), ("Jamming-unaware", unaware, "")):
        score = score_bits(heard.bits, truth)
        ber = f"{score.ber:.1e}" if score.ber else "no errors"
        table.add_row(name, ber, f"{score.throughput_bps / 1e3:.1f} kbit/s", style=style)
    console.print(table)
    seconds = truth.scene.seconds
    console.print(
        f"{truth.bits.size:,} bits in {seconds:g} s of signal took {ours.cpu_s:.2f} s of CPU:"
        f" [bold]{seconds / ours.cpu_s:.1f} times real time[/]."
    )


def _show_file(console: Console, truth: Truth, data: bytes, config: Config, folder: Path) -> bool:
    with console.status("Sending a file"):
        save(truth, Path(str(config.source)))
        all_stats = _listen(replace(config, files_dir=folder)).headers("stats")
    for jammer in all_stats[len(all_stats) // 2]["interference"]:
        console.print(f"It reports: [red]{describe(jammer)}[/].")
    stats = all_stats[-1]
    path = folder / _FILE_NAME
    received = path.read_bytes() if path.exists() else None
    table = _table(_FILE_NAME, "Bytes", "SHA-256")
    for name, content in (("Sent", data), ("Received", received)):
        if content is not None:
            table.add_row(name, f"{len(content):,}", f"{hashlib.sha256(content).hexdigest():.32}")
    console.print(table)
    verdict = "[green]Delivered byte for byte" if received == data else "[red]Not delivered"
    console.print(
        f"[bold]{verdict}[/][/]: {stats['frames']:,} frames in {truth.scene.seconds:.1f} s,"
        f" {stats['frames_lost']:,} lost, {stats['corrected_bits']:,} bits corrected.\n"
    )
    return received == data


def _listen(config: Config) -> _Transcript:
    """Run the daemon to the end of its recording, with a subscriber on loopback."""
    daemon = Daemon(config, open_source(config))
    messages, started = [], time.process_time()
    with ThreadPoolExecutor(1) as pool, Subscriber(daemon.endpoints["publish"]) as subscriber:
        running = pool.submit(daemon.run)
        try:
            while (message := subscriber.receive(_POLL_S)) or not running.done():
                if message:
                    messages.append(message)
        finally:
            daemon.stop()
        running.result()
    return _Transcript(messages, time.process_time() - started)


def _as_channel(header: Header) -> channel.Channel:
    """The emitters of a `channel` message, as far as the table needs them."""
    emitters = tuple(
        channel.Emitter(
            id=emitter["id"],
            role=channel.Role(emitter["role"]),
            paths=tuple(
                channel.Path(**path | {"gain": complex(*path["gain"])}) for path in emitter["paths"]
            ),
            power=math.nan,
        )
        for emitter in header["emitters"]
    )
    return channel.Channel(sample=header["sample"], emitters=emitters, noise_power=math.nan)


def _paths_table(estimate: channel.Channel, truth: Truth) -> Table:
    titles = ("Doppler, Hz", "Delay, samples", "Gain")
    table = _table("\nPath", *(text for title in titles for text in (f"{title}\ntrue", "\nfound")))
    for role, name in _ROLES.items():
        for number, (true, found) in enumerate(pair_paths(estimate, truth, role), 1):
            pairs = zip(_figures(true), _figures(found), strict=True)
            table.add_row(
                f"{name} {number}", *(cell for a, b in pairs for cell in (f"[dim]{a}", b))
            )
    return table


def _figures(path: channel.Path | None) -> tuple[str, ...]:
    if path is None:
        return ("-",) * 3
    return f"{path.doppler_hz:.2f}", f"{path.delay_samples:.3f}", f"{abs(path.gain):.3f}"


def _table(first: str, *others: str) -> Table:
    return Table(first, *(Column(title, justify="right") for title in others), box=box.ROUNDED)
