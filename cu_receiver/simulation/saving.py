"""A draw on disk: a SigMF recording that holds no truth, and the truth beside it."""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.simulation.render import stream
from cu_receiver.simulation.sender import doppler_spread_hz, scattered_share
from cu_receiver.simulation.truth import Truth
from cu_receiver.sources.base import Gap
from cu_receiver.sources.sigmf_writer import SigmfWriter, sigmf_paths
from cu_receiver.support.text import printable

TRUTH_VERSION = 1
_BLOCKS_A_WRITE = 1 << 13  # a multiple of 8, so that every write is whole bytes


def truth_paths(path: Path) -> tuple[Path, Path]:
    """The description and the UAV's bits that go with the recording at `path`."""
    data_path, _ = sigmf_paths(path)
    return data_path.with_suffix(".truth.json"), data_path.with_suffix(".truth.bits")


def save(truth: Truth, path: Path, advance: Callable[[int], object] = int) -> None:
    """Write the recording and its truth. `advance` is told the length of each chunk."""
    scene = truth.scene
    tuned_hz = scene.carrier_hz - scene.offset_hz
    with SigmfWriter(path, scene.rate_hz, tuned_hz, "Simulated", channels=scene.antennas) as writer:
        for piece in stream(truth):
            if isinstance(piece, Gap):
                writer.gap(piece.samples)
            else:
                writer.write(piece)
                advance(len(piece))
    json_path, bits_path = truth_paths(path)
    try:
        json_path.write_text(json.dumps(_describe(truth), indent=2, default=_pair) + "\n")
        with bits_path.open("wb") as file:
            for first in range(0, truth.blocks, _BLOCKS_A_WRITE):
                end = min(first + _BLOCKS_A_WRITE, truth.blocks)
                file.write(np.packbits(truth.uav.bits(first, end)).tobytes())
    except OSError as error:
        raise InputError(f"cannot write {printable(json_path)}: {error.strerror}") from error


def _describe(truth: Truth) -> dict[str, object]:
    emitters = [
        {
            "role": role,
            "signal": sender.signal,
            "clock_ppm": sender.clock_ppm,
            "on": sender.on,
            "paths": [asdict(ray) for ray in sender.rays],
            "scatter": [asdict(ray) for ray in sender.scatter],
            "modulation": sender.modulation,
            "pauses": sender.pauses,
            "image": sender.transmitter.image,
            "leak": sender.transmitter.leak,
            "doppler_spread_hz": doppler_spread_hz(sender.rays + sender.scatter),
            "scattered_share": scattered_share(sender.rays, sender.scatter),
            "distortion_db": sender.distortion_db,
            "bandwidth_hz": sender.jamming and sender.jamming.bandwidth_hz,
            "period_s": sender.jamming and sender.jamming.period_s,
            "delay_blocks": sender.delay_blocks,
            "bearings_deg": sender.bearings_deg,
        }
        for role, sender in truth.emitters
    ]
    return {
        "version": TRUTH_VERSION,
        "seed": truth.seed,
        "los_doppler_hz": truth.los_doppler_hz,
        "hint_hz": truth.hint_hz,
        "noise_power": truth.noise_power,
        "blocks": truth.blocks,
        "agc_steps_s": truth.agc_steps_s,
        "emitters": emitters,
        "scene": asdict(truth.scene),
    }


def _pair(value: complex) -> list[float]:
    return [value.real, value.imag]
