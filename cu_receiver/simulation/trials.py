"""The Monte Carlo trials of the paper's "Numerical results", and a sweep of the SJR."""

import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import product

import numpy as np

from cu_receiver import analysis
from cu_receiver.arrays import Array
from cu_receiver.receiver import DetectionStage, EstimationStage, warm_up
from cu_receiver.simulation.render import Simulation, simulate
from cu_receiver.simulation.scene import Scene
from cu_receiver.simulation.score import path_errors, score_bits
from cu_receiver.simulation.tables import DETECTOR_NAMES, JAMMER_SPEEDS_M_S, SJRS_DB, Row

SNRS_DB = (5.0, 10.0, 15.0, 20.0, 25.0, 30.0)
SWEPT_SJRS_DB = (-40.0, -30.0, -20.0, -10.0, 10.0)


@dataclass(frozen=True)
class Trial:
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


def estimation_trials(seeds: range, seconds: float) -> list[Trial]:
    return [
        Trial(_estimate, Scene(seconds=seconds, jammer_speed_m_s=speed, sjr_db=sjr), seed)
        for speed, sjr, seed in product(JAMMER_SPEEDS_M_S, SJRS_DB, seeds)
    ]


def detection_trials(seeds: range, seconds: float) -> list[Trial]:
    """Every point uses the same seeds, so that a curve's shape is not that of its luck."""
    scenes = [
        Scene(seconds=seconds, jammer_speed_m_s=speed, sjr_db=sjr, snr_db=snr)
        for speed, sjr, snr in product(JAMMER_SPEEDS_M_S, SJRS_DB, SNRS_DB)
    ] + [Scene(seconds=seconds, sjr_db=sjr) for sjr in SWEPT_SJRS_DB]
    return [Trial(_detect, scene, seed) for scene, seed in product(scenes, seeds)]


def run_trials(trials: Sequence[Trial], workers: int) -> Iterator[list[Row]]:
    """Each trial's rows, in order. The results do not depend on the number of workers."""
    if workers == 1:
        yield from map(Trial.run, trials)
        return
    warm_up()  # once here, or every worker would compile for itself
    pool = ProcessPoolExecutor(
        workers,
        multiprocessing.get_context("spawn"),
        initializer=signal.signal,  # Ctrl-C is the parent's to handle
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    try:
        yield from pool.map(Trial.run, trials)
    finally:
        pool.shutdown(cancel_futures=True)


def _estimate(made: Simulation) -> list[Row]:
    settings = made.truth.settings(pulse=made.truth.scene.pulse)
    estimates = {
        "cyclic": analysis.cyclic_channel(made.samples, settings),
        "refined": analysis.refined_channel(made.samples, settings),
    }
    return [
        {"estimator": name, "emitter": role, **vars(path_errors(channel, made.truth, role))}
        for (name, channel), role in product(estimates.items(), made.truth.senders)
    ]


def _detect(made: Simulation) -> list[Row]:
    truth, rows = made.truth, list[Row]()
    exact = truth.channel(len(made.samples) // 2)
    # The receiver's first stage does not depend on the detector, so it is run once for all.
    estimation = EstimationStage(truth.settings())
    hops = [*estimation.push(made.samples), *estimation.finish()]
    for detector in DETECTOR_NAMES:
        detection = DetectionStage(truth.settings(detector=detector))
        runs = [run.hard for hop in hops for run in detection.process(hop).bits]
        told = truth.settings(detector=detector, pulse=truth.scene.pulse)
        results: dict[str, Array] = {
            "exact": analysis.detect_with_channel(made.samples, exact, told) < 0,
            "estimated": np.concatenate(runs) if runs else np.empty(0),
        }
        rows += [
            {"detector": detector, "channel": name, **vars(score_bits(bits, truth))}
            for name, bits in results.items()
        ]
    return rows
