"""Pushes one property of a scene at a time until the link fails, and prints Markdown tables.

    .venv/bin/python -m tools.limits

Each cell is how many of the draws held, and their median BER. A draw holds if its BER, acquisition
included, is under 2e-2: a lost lock, a slip of polarity or a swap of emitters is far above that.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy starts its threads

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

from cu_receiver import Receiver
from cu_receiver.receiver import warm_up
from cu_receiver.simulation import SCENES, Ray, bit_error_rate, simulate
from tools.benchmark import print_table

SEEDS, SECONDS, HOLDS = range(10), 0.6, 2e-2


def two_paths(apart_hz, _):
    echo = Ray(gain=0.7j, doppler_hz=400.0 + apart_hz, delay_samples=1.4)
    return {"uav_paths": (Ray(gain=1.0, doppler_hz=400.0, delay_samples=0.3), echo)}


def near_jammer(apart_hz, seed):
    gain = np.exp(1j * seed)  # whether they stay in phase is chance
    return {
        "uav_paths": (Ray(gain=1.0, doppler_hz=400.0, delay_samples=0.3),),
        "jammer_paths": (Ray(gain=gain, doppler_hz=400.0 + apart_hz, delay_samples=1.4),),
        "hint_error_hz": 0.0,
    }


def clocks(ppm, _):
    return {"uav_clock_ppm": ppm, "jammer_clock_ppm": -ppm}


def field(name):
    return lambda value, _: {name: value}


SWEEPS = [
    ("SNR, dB (`no-jammer`, no fading)", "no-jammer", field("snr_db"), (12, 9, 6, 3, 0)),
    ("SNR, dB (`cold-start`)", "cold-start", field("snr_db"), (20, 15, 12, 9, 6)),
    ("SJR, dB (`cold-start`)", "cold-start", field("sjr_db"), (15, -30, -50, -60, -70)),
    ("SJR, dB (`everything`)", "everything", field("sjr_db"), (-10, -20, -30, -35, -40)),
    ("SJR, dB (`noise`)", "noise", field("sjr_db"), (13, 10, 7, 4, 1)),
    ("between the UAV's two Dopplers, Hz", "cold-start", two_paths, (100, 30, 10, 3, 0)),
    ("between the two emitters' Dopplers, Hz", "cold-start", near_jammer, (30, 10, 3, 1, 0)),
    (
        "greatest drift, Hz/s",
        "cold-start",
        field("drift_hz_per_s"),
        (100, 1000, 10_000, 30_000, 100_000),
    ),
    ("each clock, ppm", "band-limited", clocks, (20, 50, 100, 150, 250)),
    ("jammer's speed, m/s", "cold-start", field("jammer_speed_m_s"), (0, 20, 40, 80, 160)),
]


def ber_of(scene, seed):
    simulation = simulate(scene, seed)
    receiver = Receiver(simulation.truth.settings())
    reports = receiver.push(simulation.samples) + receiver.finish()
    bits = np.concatenate([run.hard for report in reports for run in report.bits])
    return bit_error_rate(bits, simulation.truth)


def rows(pool):
    yield "what changes", *[""] * 5
    for label, name, changes, values in SWEEPS:
        base, cells = replace(SCENES[name], seconds=SECONDS, rayleigh=False), []
        for value in values:
            scenes = [replace(base, **changes(float(value), seed)) for seed in SEEDS]
            bers = np.array(list(pool.map(ber_of, scenes, SEEDS)))
            median = f"{np.median(bers):.0e}" if np.median(bers) else "0"
            cells.append(f"**{value}**: {np.sum(bers < HOLDS)}, {median}")
        yield label, *cells


if __name__ == "__main__":
    warm_up()
    with ProcessPoolExecutor() as workers:
        print_table(rows(workers))
