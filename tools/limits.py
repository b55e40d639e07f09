"""Pushes one property of a scene at a time until the link fails, and prints Markdown tables.

    .venv/bin/python -m tools.limits [jammers] [others]

Each cell is how many of the draws held, and their median BER. A draw holds if its BER, acquisition
included, is under 2e-2: a lost lock, a slip of polarity or a swap of emitters is far above that.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy starts its threads

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial

import numpy as np

from cu_receiver import Receiver
from cu_receiver.receiver import warm_up
from cu_receiver.simulation import SCENES, Ray, bit_error_rate, simulate
from tools.benchmark import print_table

SEEDS, SECONDS, HOLDS = range(5), 0.25, 2e-2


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
    ("SNR, dB (`no-jammer`, no fading)", "no-jammer", field("snr_db"), (12, 6, 3, 0)),
    ("SNR, dB (`cold-start`)", "cold-start", field("snr_db"), (20, 15, 12, 9)),
    ("SJR, dB (`noise`)", "noise", field("sjr_db"), (13, 10, 7, 4)),
    ("between the UAV's two Dopplers, Hz", "cold-start", two_paths, (30, 10, 3, 0)),
    ("between the two emitters' Dopplers, Hz", "cold-start", near_jammer, (10, 3, 1, 0)),
    ("greatest drift, Hz/s", "cold-start", field("drift_hz_per_s"), (100, 1000, 3000, 10_000)),
    ("each clock, ppm", "band-limited", clocks, (20, 50, 100, 150)),
    ("jammer's speed, m/s", "cold-start", field("jammer_speed_m_s"), (0, 20, 40, 80)),
]
JAMMERS = [  # what the air and the jammer are like, its scene, and the power to start from
    ("Two sharp paths each, ideal transmitters", "cold-start", 55),
    ("Scatter at 27 GHz", "scatter", 25),
    ("Scatter at 2.4 GHz", "scatter-2.4", 35),
    ("An amplifier at 6 dB of back-off", "hard-driven", 20),
    ("A cheap jammer: image and leak at -25 dB, 1 degree of phase noise", "cheap-jammer", 25),
    ("Two radios of the Pluto's class on a bench", "bench", 25),
    ("Those radios in flight, with scatter at 2.4 GHz", "flight", 20),
    ("A real receiver's faults, clock offsets and drift", "everything", 25),
    ("A QPSK jammer", "qpsk-jammer", 40),
]


def ber_of(scene, seed):
    simulation = simulate(scene, seed)
    receiver = Receiver(simulation.truth.settings())
    reports = receiver.push(simulation.samples) + receiver.finish()
    bits = np.concatenate([run.hard for report in reports for run in report.bits])
    return bit_error_rate(bits, simulation.truth)


def draws(pool, name, changes):
    """How many draws held, and their median BER."""
    base = replace(SCENES[name], seconds=SECONDS, rayleigh=False)
    scenes = [replace(base, **changes(seed)) for seed in SEEDS]
    bers = np.array(list(pool.map(ber_of, scenes, SEEDS)))
    return int(np.sum(bers < HOLDS)), f"{np.median(bers):.0e}" if np.median(bers) else "0"


def jammer_rows(pool):
    """Steps by 5 dB to the last power at which all but one of the draws hold."""
    yield "air and jammer", "scene", "loudest jammer, dB", "BER there", "draws that hold 5 dB on"
    for label, name, power_db in JAMMERS:
        at = cache(lambda db, name=name: draws(pool, name, lambda _: {"sjr_db": -float(db)}))
        while power_db > 0 and at(power_db)[0] < len(SEEDS) - 1:
            power_db -= 5
        while at(power_db + 5)[0] >= len(SEEDS) - 1:
            power_db += 5
        yield label, f"`{name}`", str(power_db), at(power_db)[1], str(at(power_db + 5)[0])


def other_rows(pool):
    yield "what changes", *[""] * 4
    for label, name, changes, values in SWEEPS:
        results = [draws(pool, name, partial(changes, float(value))) for value in values]
        yield label, *(f"**{v}**: {n}, {ber}" for v, (n, ber) in zip(values, results, strict=True))


if __name__ == "__main__":
    warm_up()
    tables = {"jammers": jammer_rows, "others": other_rows}
    with ProcessPoolExecutor() as workers:
        for wanted in sys.argv[1:] or tables:
            print_table(tables[wanted](workers))
