"""The Monte Carlo trials of the paper's "Numerical results", and a sweep of the SJR."""

import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from cu_receiver.channel import Channel, Role
from cu_receiver.receiver import Receiver, analysis, compile_apart
from cu_receiver.report import Report
from cu_receiver.settings import Detector
from cu_receiver.simulation.drawing import draw
from cu_receiver.simulation.printed import printed_channel
from cu_receiver.simulation.render import Simulation, simulate
from cu_receiver.simulation.scene import Scene
from cu_receiver.simulation.score import MAX_OFFSET_BLOCKS, path_errors, score_bits
from cu_receiver.simulation.tables import DETECTOR_NAMES, JAMMER_SPEEDS_M_S, SJRS_DB, Row
from cu_receiver.support.arrays import Array
from cu_receiver.support.decibels import decibels

SNRS_DB = (5.0, 10.0, 15.0, 20.0, 25.0, 30.0)
SWEPT_SJRS_DB = (-40.0, -30.0, -20.0, -10.0, 10.0)
SCORED_BLOCKS = 4096  # the end of a draw: a hop, which a sliding window's estimate would serve


@dataclass(frozen=True)
class MonteCarloTrial:
    measure: Callable[[Simulation], list[Row]]
    scene: Scene
    seed: int

    def run(self) -> list[Row]:
        scene = self.scene
        setting: Row = {
            "seconds": scene.seconds,
            "jammer_speed_m_s": scene.jammer_speed_m_s,
            "sjr_db": scene.sjr_db,
            "snr_db": scene.snr_db,
            "seed": self.seed,
        }
        return [setting | row for row in self.measure(simulate(scene, self.seed))]


def estimation_trials(seeds: range, seconds: float) -> list[MonteCarloTrial]:
    return [
        MonteCarloTrial(_estimate, Scene(seconds=seconds, jammer_speed_m_s=speed, sjr_db=sjr), seed)
        for speed, sjr, seed in product(JAMMER_SPEEDS_M_S, SJRS_DB, seeds)
    ]


def detection_trials(seeds: range, seconds: float) -> list[MonteCarloTrial]:
    """Every point uses the same seeds, so that a curve's shape is not that of its luck."""
    scenes = [
        Scene(seconds=seconds, jammer_speed_m_s=speed, sjr_db=sjr, snr_db=snr)
        for speed, sjr, snr in product(JAMMER_SPEEDS_M_S, SJRS_DB, SNRS_DB)
    ] + [Scene(seconds=seconds, sjr_db=sjr) for sjr in SWEPT_SJRS_DB]
    return [MonteCarloTrial(_detect, scene, seed) for scene, seed in product(scenes, seeds)]


def run_trials(trials: Sequence[MonteCarloTrial], workers: int) -> Iterator[list[Row]]:
    """Each trial's rows, in order. The results do not depend on the number of workers."""
    compile_apart()  # once here, or every worker would compile for itself
    if workers == 1:
        yield from map(MonteCarloTrial.run, trials)
        return
    pool = ProcessPoolExecutor(
        workers,
        multiprocessing.get_context("spawn"),
        initializer=signal.signal,  # Ctrl-C is the parent's to handle
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    try:
        yield from pool.map(MonteCarloTrial.run, trials)
    finally:
        pool.shutdown(cancel_futures=True)


def described(row: Row) -> Row:
    """A row of the estimation trials, with the two things that make an emitter's paths hard."""
    speed_m_s, sjr_db = float(row["jammer_speed_m_s"]), float(row["sjr_db"])
    scene = Scene(seconds=float(row["seconds"]), jammer_speed_m_s=speed_m_s, sjr_db=sjr_db)
    truth = draw(scene, int(row["seed"]))
    emitters = truth.channel(0).emitters
    (strong, weak) = next(it.paths for it in emitters if it.role == row["emitter"])
    total = sum(emitter.power for emitter in emitters)
    return row | {
        "weaker_path_db": decibels(abs(weak.gain) ** 2 / total),
        "doppler_gap_hz": abs(strong.doppler_hz - weak.doppler_hz),
    }


def _receive(made: Simulation) -> list[Report]:
    """The default receiver, started cold."""
    receiver = Receiver(made.truth.settings(pulse=made.truth.scene.pulse))
    return [*receiver.push(made.samples), *receiver.finish()]


def _estimate(made: Simulation) -> list[Row]:
    settings = made.truth.settings(pulse=made.truth.scene.pulse)
    estimates = {
        "printed": printed_channel(made),
        "cyclic": analysis.cyclic_channel(made.samples, settings),
        "refined": _receive(made)[-1].channel,
    }
    return [
        {"estimator": name, "emitter": role, **vars(path_errors(channel, made.truth, role))}
        for (name, channel), role in product(estimates.items(), made.truth.senders)
    ]


def _detect(made: Simulation) -> list[Row]:
    truth, waveform = made.truth, made.truth.scene.waveform
    settings = truth.settings(pulse=truth.scene.pulse)
    skipped = max(0, len(made.samples) // waveform.block_samples - SCORED_BLOCKS)
    start = skipped * waveform.block_samples

    def handed(channel: Channel, detector: Detector) -> Array:
        if all(emitter.role is not Role.UAV for emitter in channel.emitters):
            return np.empty(0)
        channel = replace(channel, sample=channel.sample - start)
        told = replace(settings, detector=detector)
        soft = analysis.detect_with_channel(made.samples[start:], channel, told)
        return np.pad(soft < 0, ((skipped, 0), (0, 0)))

    exact = truth.channel(len(made.samples) // 2)
    cyclic = analysis.cyclic_channel(made.samples, settings)
    default = np.concatenate([run.hard for report in _receive(made) for run in report.bits])
    start_s = (skipped + MAX_OFFSET_BLOCKS) * waveform.block_samples / waveform.rate_hz
    rows = list[Row]()
    for detector in DETECTOR_NAMES:
        estimated = default if detector is Detector.AUTO else handed(cyclic, detector)
        for name, bits in (("exact", handed(exact, detector)), ("estimated", estimated)):
            score = score_bits(bits, truth, start_s=start_s)
            rows.append({"detector": detector, "channel": name, **vars(score)})
    return rows
