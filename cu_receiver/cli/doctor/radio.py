"""Listens to a radio for a moment, and judges its overflows and its level."""

import math
import threading
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cu_receiver.cli.doctor.finding import Finding
from cu_receiver.sources.base import Gap, Waiting
from cu_receiver.sources.radio import OPENING, Radio
from cu_receiver.support.arrays import Samples
from cu_receiver.support.decibels import decibels

_LISTEN_SECONDS = 0.5
_CLIPPING_LEVEL = 0.99  # of full scale
_MAX_CLIPPED_FRACTION = 1e-4
_FAINT_DB = -60.0  # Two counts of a 12-bit converter.


def check_radio(radio: Radio) -> Iterator[Finding]:
    """One attempt, and half a second of listening."""
    chunks: list[Samples] = []
    gaps = heard = 0
    for item in radio.read(threading.Event()):
        if isinstance(item, Gap):
            gaps += 1
        elif not isinstance(item, Waiting):
            chunks.append(item.copy())
            heard += len(item)
            if heard >= _LISTEN_SECONDS * (radio.rate_hz or math.inf):
                break
        elif item != OPENING:
            fix = "check its power, cable and address, and stop whatever else is using it"
            yield Finding("FAIL", "radio", f"{item.reason}; {fix}")
            return
    yield Finding("ok", "radio", radio.description)
    yield from (Finding("warn", "radio", warning) for warning in radio.warnings)
    if gaps:
        yield Finding("warn", "radio", f"overflows: {gaps}; lower the rate, or try another port")
    samples = np.concatenate(chunks)
    if len(radio.channels) == 1:
        yield _level(samples)
        return
    for number, column in zip(radio.channels, samples.T, strict=True):
        yield replace(_level(column.copy()), subject=f"level {number}")
    if radio.gain_db is None:
        fix = "each step of either receiver's AGC moves the null: give --gain"
        yield Finding("warn", "antennas", fix)


def _level(samples: Samples) -> Finding:
    power = float(np.mean(np.abs(samples) ** 2))
    if not power > 0:
        return Finding("FAIL", "level", "the samples are all zero or not numbers: check the radio")
    level_db = decibels(power)
    text = f"{level_db:.0f} dB of full scale"
    clipped = np.mean(np.abs(samples.view(np.float32)) >= _CLIPPING_LEVEL)
    if clipped > _MAX_CLIPPED_FRACTION:
        return Finding("warn", "level", f"{text}, and {clipped:.2%} is clipped: lower the gain")
    if level_db < _FAINT_DB:
        return Finding("warn", "level", f"{text}: raise the gain, and check the antenna")
    return Finding("ok", "level", text)
