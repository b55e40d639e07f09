"""Pushes one property of a scene at a time until the link fails, and prints Markdown tables.

    .venv/bin/python -m tools.limits [kinds] [jammers] [others] [hard]

Each limit is found by bisection on a ladder of values. A value holds if two of three draws do.
The last table counts failures instead, in channels where a draw may hold or not.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy starts its threads

import bisect
import sys
from dataclasses import replace
from functools import cache

import numpy as np

from cu_receiver import Detector, Modulation, Receiver, Waveform
from cu_receiver.link.transmitter import file_blocks
from cu_receiver.receiver import warm_up
from cu_receiver.simulation import SCENES, Jammer, Ray, bit_error_rate, draw, simulate, stream
from tools.benchmark import print_table

SEEDS = (0, 1, 2)
BITS_S = 0.25
MAX_BER = 2e-2  # a lost lock, a slip of polarity or a swap of emitters is far above it
HARD_DRAWS, HARD_S = 20, 1.0
FILE_BYTES = 7000  # 8 frames at rate 1/2
FILE_S = 0.46  # 13 frames
POWERS_DB = range(-10, 65, 5)
NEAR_POWERS_DB = range(-5, 15, 5)  # here a jammer may be too weak to follow, yet too loud to bear

WALKING = SCENES["barrage-walking"]
KINDS = {
    "OFDM, the link's own waveform": replace(WALKING, jammer=Jammer.OFDM),
    "Repeater": replace(WALKING, jammer=Jammer.REPEATER),
    "Tone": replace(WALKING, jammer=Jammer.TONE),
    "Sweep": replace(WALKING, jammer=Jammer.SWEEP),
    "Hopper": replace(WALKING, jammer=Jammer.HOPPER),
    "FM": replace(WALKING, jammer=Jammer.FM),
    "FSK": replace(WALKING, jammer=Jammer.FSK),
    "Pulses, 15% of the time": replace(WALKING, jammer=Jammer.PULSED),
    "Noise, 40 kHz wide": replace(WALKING, jammer=Jammer.NARROWBAND),
    "Barrage noise": WALKING,
    "Barrage noise, standing": SCENES["barrage"],
}
OFDM_JAMMERS = {
    "cold-start": "Two sharp paths each, and ideal transmitters",
    "scatter": "Scatter at 27 GHz",
    "scatter-2.4": "Scatter at 2.4 GHz",
    "hard-driven": "A jammer's amplifier at 6 dB of back-off",
    "cheap-jammer": "A jammer with an image and a leak at -25 dB, and 1 degree of phase noise",
    "bench": "Two radios of the Pluto's class on a bench",
    "flight": "Those radios in flight, with scatter at 2.4 GHz",
    "everything": "A real receiver's faults, clock offsets and drift",
    "qpsk-jammer": "A QPSK jammer",
    "16qam-jammer": "A 16-QAM jammer, with a little scatter",
    "two-jammers": "Beside a second jammer that is 10 dB above the UAV",
    "qpsk-link": "A QPSK link under a QPSK jammer",
}


def two_paths(apart_hz):
    echo = Ray(gain=0.7j, doppler_hz=400.0 + apart_hz, delay_samples=1.4)
    return {"uav_paths": (Ray(gain=1.0, doppler_hz=400.0, delay_samples=0.3), echo)}


def near_jammer(apart_hz):
    return {
        "uav_paths": (Ray(gain=1.0, doppler_hz=400.0, delay_samples=0.3),),
        "jammer_paths": (Ray(gain=0.6 + 0.8j, doppler_hz=400.0 + apart_hz, delay_samples=1.4),),
        "hint_error_hz": 0.0,
    }


def clocks(ppm):
    return {"uav_clock_ppm": ppm, "jammer_clock_ppm": -ppm}


def scatter(rice_db):
    """Scatter comes on top of the first path, so the noise rises with it."""
    snr_db = 30 - 10 * np.log10(1 + 10 ** (-rice_db / 10))
    return {"uav_rice_db": rice_db, "jammer_rice_db": rice_db, "snr_db": snr_db}


def field(name):
    return lambda value: {name: value}


def louder(power_db):
    return {"sjr_db": -power_db}


OTHERS = [  # what changes, in which scene, how, and its ladder from the easiest value on
    ("Least SNR with no jammer, dB", "faint", field("snr_db"), range(12, -3, -1)),
    ("Least SNR under a jammer, dB", "cold-start", field("snr_db"), range(20, 5, -1)),
    ("Least K factor of both emitters, dB", "scatter-2.4", scatter, (10, 6, 3, 0, -3, -10, -20)),
    ("Least gap between the UAV's two Dopplers, Hz", "cold-start", two_paths, (10, 3, 0)),
    ("Least gap between the two emitters' Dopplers, Hz", "cold-start", near_jammer, (10, 3, 0)),
    (
        "Greatest drift, Hz/s",
        "cold-start",
        field("drift_hz_per_s"),
        (100, 300, 1000, 2000, 3000, 5000, 10_000),
    ),
    ("Greatest error of each clock, ppm", "band-limited", clocks, (20, 35, 50, 75, 100, 150, 250)),
    (
        "Greatest speed of the jammer at 27 GHz, m/s",
        "cold-start",
        field("jammer_speed_m_s"),
        (20, 30, 40, 60, 80, 120, 160),
    ),
]
BASELINES = (Detector.SIC, Detector.MMSE, Detector.UNAWARE)

FLIGHT = SCENES["flight"]
CROSSING = (
    Ray(gain=1.0, doppler_hz=400.0, delay_samples=0.3, drift_hz_per_s=70.0),
    Ray(gain=0.6j, doppler_hz=460.0, delay_samples=0.6, drift_hz_per_s=-50.0),
)
HARD = {
    "`flight` as it is": FLIGHT,
    "`everything`, with the UAV's two Dopplers crossing": replace(
        SCENES["everything"], uav_paths=CROSSING
    ),
    "`flight`, with both emitters at 2 m/s": replace(
        FLIGHT, uav_speed_m_s=2.0, jammer_speed_m_s=2.0
    ),
    "`flight`, with three strong paths each in place of scatter": replace(
        FLIGHT, uav_paths=3, jammer_paths=3, uav_rice_db=None, jammer_rice_db=None
    ),
    "`six-paths`, with ideal transmitters": SCENES["six-paths"],
    "`flight`, under a QPSK jammer": replace(FLIGHT, jammer_modulation=Modulation.QPSK),
    "`flight`, under a 16-QAM jammer": replace(FLIGHT, jammer_modulation=Modulation.QAM16),
    "`flight`, with a QPSK link": replace(FLIGHT, waveform=Waveform(modulation=Modulation.QPSK)),
    "`flight`, with a QPSK link at 2 m/s": replace(
        FLIGHT, waveform=Waveform(modulation=Modulation.QPSK), uav_speed_m_s=2.0
    ),
    "`flight`, with both K factors at 0 dB": replace(FLIGHT, **scatter(0.0)),
}


def error_rates(scene, seed, seconds, **settings):
    """The true BER and the estimated one, with a hint. The time before lock counts as errors."""
    simulation = simulate(replace(scene, seconds=seconds), seed)
    receiver = Receiver(simulation.truth.settings(**settings))
    reports = receiver.push(simulation.samples) + receiver.finish()
    bits = np.concatenate([run.hard for report in reports for run in report.bits])
    estimates = [report.quality.estimated_ber for report in reports if report.bits]
    estimated = np.mean([0.5 if each is None else each for each in estimates])
    return bit_error_rate(bits, simulation.truth), estimated


def bits_hold(scene, seed, **settings):
    return error_rates(scene, seed, BITS_S, **settings)[0] < MAX_BER


def file_arrives(scene, seed):
    """From a cold start under the jammer, with no hint. The link layer checks the file's hash."""
    data = np.random.default_rng(seed).bytes(FILE_BYTES)
    burst = file_blocks("file", data, scene.waveform, code_rate="1/2", burst_id=seed)
    truth = draw(replace(scene, seconds=FILE_S), seed, uav_bits=np.concatenate(list(burst)))
    with Receiver(truth.settings(framed=True, los_doppler_hz=None)) as receiver:
        reports = (report for samples in stream(truth) for report in receiver.push(samples))
        return any(each.link.totals.files for each in reports) or any(
            each.link.totals.files for each in receiver.finish()
        )


def by_majority(trial, scene, changes, **settings):
    """Whether a value holds. The third draw is made only if the first two disagree."""

    @cache
    def holds(value):
        changed = replace(scene, **changes(float(value)))
        draws = (trial(changed, seed, **settings) for seed in SEEDS)
        first, second = next(draws), next(draws)
        return first if first == second else next(draws)

    return holds


def limit(ladder, holds):
    """The last value that holds, in words, and the values before it."""
    count = bisect.bisect_left(ladder, True, key=lambda value: not holds(value))
    if not count:
        return f"fails at {ladder[0]:,}", ()
    return f"{ladder[count - 1]:,}" + "+" * (count == len(ladder)), ladder[:count]


def loudest(holds):
    """The greatest power that holds, and any near the UAV's own that does not."""
    words, below = limit(POWERS_DB, holds)
    holes = [str(db) for db in NEAR_POWERS_DB if db in below and not holds(db)]
    return f"{words} (not {', '.join(holes)})" if holes else words


def kind_rows():
    yield "jammer", "one antenna, dB", "two antennas, dB"
    for label, scene in KINDS.items():
        each = (replace(scene, antennas=antennas) for antennas in (1, 2))
        yield label, *(loudest(by_majority(file_arrives, it, louder)) for it in each)


def jammer_rows():
    yield "channel and transmitters", "scene", "loudest jammer, dB"
    for name, label in OFDM_JAMMERS.items():
        yield label, f"`{name}`", loudest(by_majority(bits_hold, SCENES[name], louder))


def other_rows():
    yield "what changes", "scene", "limit"
    for label, name, changes, ladder in OTHERS:
        yield label, f"`{name}`", limit(ladder, by_majority(bits_hold, SCENES[name], changes))[0]
    for detector in BASELINES:
        holds = by_majority(bits_hold, SCENES["async"], louder, detector=detector)
        yield f"Loudest jammer with `--detector {detector}`, dB", "`async`", loudest(holds)


def hard_rows():
    yield "channel", "median BER", f"draws of {HARD_DRAWS} that fail", "unawares"
    for label, scene in HARD.items():
        draws = [error_rates(scene, seed, HARD_S) for seed in range(HARD_DRAWS)]
        true, estimated = np.transpose(draws)
        failed = true > MAX_BER
        unawares = failed & (true > 10 * estimated)
        yield label, f"{np.median(true):.0e}", str(failed.sum()), str(unawares.sum())


if __name__ == "__main__":
    warm_up()
    tables = {"kinds": kind_rows, "jammers": jammer_rows, "others": other_rows, "hard": hard_rows}
    for wanted in sys.argv[1:] or tables:
        print_table(tables[wanted]())
