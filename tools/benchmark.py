"""Times each stage and the whole receiver beside the alternatives, and prints Markdown tables.

    .venv/bin/python -m tools.benchmark

Times are CPU seconds. The receiver's first two seconds of signal, which hold the acquisition, are
left out, and so is the simulation. Each row runs in a process of its own, for its peak memory.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy starts its threads

import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from llvmlite.binding import get_host_cpu_name
from numba import config

from cu_receiver import Settings, Waveform
from cu_receiver.frontend.chain import FrontEnd
from cu_receiver.link.receiver import LinkReceiver
from cu_receiver.link.results import SoftBlocks
from cu_receiver.link.transmitter import file_blocks
from cu_receiver.receiver import DetectionStage, EstimationStage, FrontEndStage, analysis, warm_up
from cu_receiver.simulation import SCENES, bit_error_rate, draw, simulate, stream
from cu_receiver.support import heap
from tools.baselines import algorithm_1, wl_mmse

RATE_HZ, SETTLING_S, TIMED_S, SEED = 625e3, 2.0, 10.0, 1
STAGES = "front end", "estimation", "detection"
PROGRAM = str(Path(sys.executable).with_name("cu-receiver"))


def scene(name="cold-start", timed_s=TIMED_S, **changes):
    return replace(SCENES[name], seconds=SETTLING_S + timed_s, **changes)


WIDEST = Waveform(subcarriers=256, prefix=64)
PIPELINES = [
    ("`cold-start`", scene(), {}),
    ("`cold-start`, `--detector sic`", scene(timed_s=4.0), {"detector": "sic"}),
    ("`cold-start`, `--estimator cccm`", scene(timed_s=4.0), {"estimator": "cccm"}),
    ("`everything`", scene("everything", 3.0), {}),
    ("`qpsk-jammer`", scene("qpsk-jammer", 3.0), {}),
    ("`scatter-2.4`", scene("scatter-2.4", 3.0), {}),
    ("`flight`, from 2.5 MS/s", scene("flight", 3.0), {}),
    ("`sweep`", scene("sweep", 3.0), {}),
    ("`barrage`, two antennas at 2.5 MS/s", scene("barrage", 2.0), {}),
    ("`empty`", scene("empty", 4.0), {}),
    ("64 subcarriers", scene("wide", 4.0), {}),
    ("256 subcarriers", scene(timed_s=3.0, waveform=WIDEST), {}),
    ("256 subcarriers in `scatter-2.4`", scene("scatter-2.4", 3.0, waveform=WIDEST), {}),
    ("6 paths an emitter", scene("six-paths", 4.0), {}),
]


def cpu_s(work, repeats=3):
    times = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def peak_memory_mb():
    """Of this process alone. `getrusage` starts from the peak of its parent, which may compile."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def time_pipeline(scene, told):
    """Each stage's share of a core, the longest hop, the BER, and the peak memory in MB."""
    heap.prepare()
    warm_up()
    truth = draw(scene, SEED)
    settings = truth.settings(**told)
    front_end = FrontEndStage(settings)
    estimation, detection = EstimationStage(settings), DetectionStage(settings)
    spent, packed, samples = Counter(), [], 0
    longest_s = 0.0
    for chunk in stream(truth):
        started = time.process_time()
        pieces = list(front_end.push(chunk))
        converted = time.process_time()
        hops, estimated = [], converted
        for hop in estimation.take(pieces):
            hops.append(hop)
            longest_s = max(longest_s, time.process_time() - estimated)
            estimated = time.process_time()
        estimated = time.process_time()
        reports = [detection.process(hop) for hop in hops]
        if samples >= SETTLING_S * scene.rate_hz:
            spent["front end"] += converted - started
            spent["estimation"] += estimated - converted
            spent["detection"] += time.process_time() - estimated
            spent["signal"] += len(chunk) / scene.rate_hz
        samples += len(chunk)
        packed += [np.packbits(run.hard).tobytes() for report in reports for run in report.bits]
    peak_mb = peak_memory_mb()
    end_s = scene.seconds - 0.3
    ber = None if scene.uav_on == () else bit_error_rate(b"".join(packed), truth, end_s=end_s)
    return [spent[stage] / spent["signal"] for stage in STAGES], longest_s, ber, peak_mb


def gnuradio_samples_per_s():
    script = str(Path(__file__).with_name("gnuradio_baseline.py"))
    python = "/usr/bin/python3" if Path("/usr/bin/python3").exists() else sys.executable
    done = subprocess.run([python, script], capture_output=True, text=True, check=False)
    return None if done.returncode else float(done.stdout.split()[-1])


def pipeline_rows():
    stock = gnuradio_samples_per_s()
    yield "scene", "x real time", "x `ofdm_rx`", *STAGES, "longest hop", "BER", "peak memory"
    for label, *case in PIPELINES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            shares, longest_s, ber, peak_mb = pool.apply(time_pipeline, case)
        speed = 1 / sum(shares)
        ratio = f"{speed * RATE_HZ / stock:.1f}" if stock else ""
        ber_text = "" if ber is None else f"{ber:.0e}" if ber else "0"
        yield (
            label,
            f"{speed:.1f}",
            ratio,
            *(f"{share:.1%}" for share in shares),
            f"{longest_s:.2f} s",
            ber_text,
            f"{peak_mb:.0f} MB",
        )
    speed = f"{stock / RATE_HZ:.1f}" if stock else "not installed"
    yield "GNU Radio `ofdm_rx`, its own signal, no jammer", speed, "1.0" if stock else "", *[""] * 6


def detector_rows():
    """On 32 x 32 blocks. Ours build each matrix from the paths; numpy's are handed theirs."""
    blocks, rng = 4096, np.random.default_rng(SEED)
    channel = rng.standard_normal((blocks, 16, 64)).view(complex)
    received = channel @ rng.choice([-1.0, 1.0], 32)
    literal = 50 / cpu_s(lambda: [algorithm_1(received[n], channel[n], 0.01) for n in range(50)])
    speeds = {
        "Algorithm 1 as printed, numpy": literal,
        "WL-MMSE, batched numpy": blocks / cpu_s(lambda: wl_mmse(received, channel, 0.01)),
    }
    simulation = simulate(replace(SCENES["cold-start"], seconds=blocks * 20 / RATE_HZ), SEED)
    known = simulation.samples, simulation.truth.channel(0)
    for name in ("mmse", "sic", "auto"):
        settings = Settings(detector=name)
        spent = cpu_s(lambda settings=settings: analysis.detect_with_channel(*known, settings))
        speeds[f"`--detector {name}`"] = blocks / spent
    yield "detector, given the channel", "blocks a second", "x Algorithm 1 as printed"
    for label, speed in speeds.items():
        yield label, f"{float(f'{speed:.3g}'):,.0f}", f"{speed / literal:,.0f}"


def stage_rows():
    yield "other stages", "share of a core"
    rng = np.random.default_rng(SEED)
    for rate_hz in (2.4e6, 20e6):
        noise = rng.standard_normal(int(rate_hz), np.float32).view(np.complex64)  # half a second
        spent = cpu_s(lambda rate=rate_hz, noise=noise: FrontEnd(RATE_HZ, rate, 5e5).push(noise))
        yield f"front end at {rate_hz / 1e6:g} MS/s, with the carrier search", f"{2 * spent:.1%}"
    soft = 8 - 16 * np.concatenate(list(file_blocks("f", rng.bytes(200_000), Waveform()))).astype(
        "f4"
    )
    blocks = SoftBlocks(emitter_id=0, first_block=0, sample=0, soft=soft)
    spent = cpu_s(lambda: LinkReceiver(Waveform()).push([blocks]))
    yield "link layer: frames, Viterbi and the file", f"{spent / (len(soft) * 20 / RATE_HZ):.1%}"


def start_rows():
    yield "`decode`, from its start to its first bits", "seconds"
    with tempfile.TemporaryDirectory() as folder:
        simulation = simulate(SCENES["cold-start"], SEED)
        simulation.samples.tofile(f"{folder}/scene.cf32")
        hint = f"--los-doppler={simulation.truth.los_doppler_hz}"
        command = [PROGRAM, "decode", f"{folder}/scene.cf32", hint, "--bits", "-"]
        env = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        for label in ("cold: compiling the kernels", "warm"):
            started = time.monotonic()
            with subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=env
            ) as run:
                run.stdout.read(1)
                yield label, f"{time.monotonic() - started:.1f}"
                run.stdout.read()


def print_table(rows):
    header = next(rows)
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()


if __name__ == "__main__":
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    cpu = next((line for line in lines if line.startswith("model name")), ":unknown CPU")
    host = get_host_cpu_name()
    print(f"{cpu.partition(':')[2].strip()} ({host}), compiled for {config.CPU_NAME or host}\n")
    warm_up()
    for rows in (pipeline_rows, detector_rows, stage_rows, start_rows):
        print_table(rows())
