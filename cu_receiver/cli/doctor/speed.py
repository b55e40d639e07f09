"""Whether this CPU keeps up with the configured source."""

import time
from collections.abc import Iterator

from cu_receiver.cli.doctor.finding import Finding
from cu_receiver.outputs.summary import COMPILING
from cu_receiver.settings import Settings
from cu_receiver.sources.base import Gap
from cu_receiver.support.units import format_rate
from cu_receiver.waveform import MAX_RATE_HZ

_SCENE_SECONDS = 2.0
_SCENE_MAX_SAMPLES = 5e6
_WANTED_SPEED = 2.0  # times real time: searching and the link layer need the rest


def check_speed(settings: Settings) -> Iterator[Finding]:
    """Time the receiver on a jammed scene of the configured waveform, rate and offset."""
    from cu_receiver import jit
    from cu_receiver.frontend.chain import check_band
    from cu_receiver.receiver import Receiver, compile_apart, kernels_cached, warm_up
    from cu_receiver.simulation import Scene, simulate

    rate_hz = settings.source_rate_hz or settings.waveform.rate_hz
    check_band(settings.waveform.rate_hz, rate_hz, settings.offset_hz)
    if not kernels_cached():
        yield Finding("note", "cpu", COMPILING)
        compile_apart()
    scene = Scene(
        seconds=min(_SCENE_SECONDS, _SCENE_MAX_SAMPLES / rate_hz),
        waveform=settings.waveform,
        source_rate_hz=min(max(rate_hz, settings.waveform.rate_hz), MAX_RATE_HZ),
        offset_hz=settings.offset_hz,
        rayleigh=False,
        antennas=len(settings.channels or (0,)),
    )
    simulation = simulate(scene, seed=0)
    told = simulation.truth.settings(detector=settings.detector)
    warm_up()
    if trouble := jit.cache_trouble():
        fix = "set NUMBA_CACHE_DIR to a folder that can be written"
        yield Finding("warn", "cpu", f"every start compiles the kernels ({trouble}): {fix}")
    receiver = Receiver(told)
    started = time.process_time()
    for piece in simulation.pieces:
        if not isinstance(piece, Gap):
            receiver.push(piece)
    receiver.finish()
    yield _judge_speed(scene.seconds / (time.process_time() - started), rate_hz)


def _judge_speed(speed: float, rate_hz: float) -> Finding:
    text = f"{speed:.1f} times real time on one core, jammed, from {format_rate(rate_hz)}"
    if speed >= _WANTED_SPEED:
        return Finding("ok", "cpu", text)
    fix = "use --detector auto, a lower --sample-rate or a faster machine"
    return Finding("warn" if speed >= 1 else "FAIL", "cpu", f"{text}: {fix}")
