"""`demo --web`: a simulated flight that plays in a loop, through the real daemon to the page."""

import itertools
import secrets
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from cu_receiver.cli.console import say
from cu_receiver.config import Config
from cu_receiver.daemon.service import Daemon
from cu_receiver.link.transmitter import file_blocks
from cu_receiver.outputs.viewer import Viewer
from cu_receiver.simulation import SCENES, Jammer, Truth, draw, stream
from cu_receiver.sources.base import Gap
from cu_receiver.support.arrays import Samples
from cu_receiver.web.feed import TOPICS
from cu_receiver.web.server import WebServer

_SCENE = replace(SCENES["cold-start"], uav_paths=3, jammer_paths=3, level=0.02)
_FILES = {"telemetry-{}.bin": 100_000, "survey-{}.bin": 600_000}  # At rate 5/6: 3 s, and 15 s.
# One for each pass, in turn, with a code rate that suits what is left of it.
_JAMMERS = ((Jammer.OFDM, "5/6"), (Jammer.SWEEP, "1/2"), (Jammer.NARROWBAND, "1/2"))
_EMPTY_SKY_S = 1.0
_JAMMER_FROM_S = 5.0  # About when the second file begins.
_JAMMER_STAYS_S = 1.0  # After the UAV has gone.
_FILES_KEPT = 6
_KEY_BYTES = 32


class Story:
    """A source. In each pass a UAV appears and sends two files, the second through a jammer."""

    rate_hz = _SCENE.rate_hz
    frequency_hz = 2.4e9
    offset_hz = 0.0
    live = False
    total_samples = gain_db = None
    channels = (0,)
    paths = warnings = ()
    description = "a simulated flight, played in a loop"

    def __init__(self, sjr_db: float, seed: int, key: bytes, files_dir: Path) -> None:
        self._sjr_db = sjr_db
        self._seed = seed
        self._key = key
        self._files_dir = files_dir
        self._burst_ids = itertools.count(1)
        self._first = self._draw(1)

    def read(self, stop: threading.Event) -> Iterator[Samples | Gap]:
        yield from stream(self._first)
        for number in itertools.count(2):
            self._delete_old_files()
            yield from stream(self._draw(number))

    def close(self) -> None:
        """Nothing is open."""

    def _draw(self, number: int) -> Truth:
        waveform, rng = _SCENE.waveform, np.random.default_rng([self._seed, number])
        jammer, code_rate = _JAMMERS[(number - 1) % len(_JAMMERS)]
        block_s = waveform.block_samples / waveform.rate_hz
        parts = [np.zeros((round(_EMPTY_SKY_S / block_s), waveform.bits_per_block), np.uint8)]
        for name, size_bytes in _FILES.items():
            data, burst_id = rng.bytes(size_bytes), next(self._burst_ids)
            parts += file_blocks(
                name.format(number),
                data,
                waveform,
                key=self._key,
                code_rate=code_rate,
                burst_id=burst_id,
            )
        bits = np.concatenate(parts)
        end_s = len(bits) * block_s
        scene = replace(
            _SCENE,
            seconds=end_s + _JAMMER_STAYS_S,
            jammer=jammer,
            sjr_db=self._sjr_db,
            uav_on=((_EMPTY_SKY_S, end_s),),
            jammer_on=((_JAMMER_FROM_S, end_s + _JAMMER_STAYS_S),),
        )
        return draw(scene, self._seed + number - 1, uav_bits=bits)

    def _delete_old_files(self) -> None:
        by_age = sorted(self._files_dir.glob("*.bin"), key=lambda path: path.stat().st_mtime)
        for path in by_age[:-_FILES_KEPT]:
            path.unlink()


def play(sjr_db: float, seed: int, address: tuple[str, int]) -> None:
    """Until Ctrl-C or SIGTERM."""
    with tempfile.TemporaryDirectory(prefix="cu-receiver-demo-") as name:
        files_dir, key_file = Path(name, "files"), Path(name, "key")
        key = secrets.token_hex(_KEY_BYTES).encode()
        key_file.write_bytes(key)
        files_dir.mkdir()
        server = WebServer(address, files_dir)
        config = Config(
            publish="tcp://127.0.0.1:0", files_dir=files_dir, key_file=key_file, log_level="error"
        )
        daemon = Daemon(config, Story(sjr_db, seed, key, files_dir))
        with ThreadPoolExecutor(1) as pool, Viewer(daemon.endpoints["publish"], TOPICS) as viewer:
            receiving = pool.submit(daemon.run)
            receiving.add_done_callback(lambda _: server.stop())
            try:
                server.run(viewer, lambda: say(f"Open {server.url} (Ctrl-C stops it)", err=False))
            finally:
                daemon.stop()
            receiving.result()
