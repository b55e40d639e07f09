"""Reports made by hand."""

import numpy as np

from cu_receiver.channel import Channel, Emitter, Role
from cu_receiver.report import Bits, Interference, JammerKind, Quality, Report, State

UAV = Emitter(id=0, role=Role.UAV, paths=(), power=2.0)


def jammer_of(kind, power=200.0, **figures):
    usual = {"bandwidth_hz": 625e3, "centre_hz": 0.0, "duty": 1.0, "cancelled_db": 0.0}
    return Interference(kind=JammerKind(kind), power=power, **usual | figures)


def run_of(bits, first_block=0, *, locked=True):
    soft = ((1 - 2.0 * np.asarray(bits)) * locked).astype(np.float32)
    sdnr_db = np.full(len(soft), 12, np.float32)
    return Bits(
        first_block=first_block, sample=20 * first_block, locked=locked, soft=soft, sdnr_db=sdnr_db
    )


def report_of(
    sample=0, end_sample=40_000, *, bits=(), events=(), emitters=(), link=None, **quality
):
    usual = {"state": State.LOCKED, "input_power": 1.0, "clipped_fraction": 0.0}
    return Report(
        sample=sample,
        end_sample=end_sample,
        bits=tuple(bits),
        channel=Channel(sample=sample, emitters=tuple(emitters), noise_power=0.01),
        quality=Quality(**usual | quality),
        events=tuple(events),
        link=link,
    )
