"""Runs a simulated scene through the receiver, which is told only what an operator would know."""

from dataclasses import dataclass, replace

import numpy as np

from cu_receiver import Receiver, Role
from cu_receiver.simulation import SCENES, Truth, bit_error_rate, simulate
from cu_receiver.sources.base import Gap


@dataclass
class Reception:
    reports: list
    truth: Truth | None = None

    @property
    def runs(self):
        return [run for report in self.reports for run in report.bits]

    @property
    def bits(self):
        return np.concatenate([run.hard for run in self.runs])

    @property
    def locked(self):
        return np.concatenate([np.full(len(run.soft), run.locked) for run in self.runs])

    def ber(self, start_s=0.0, end_s=np.inf):
        return bit_error_rate(self.bits, self.truth, start_s=start_s, end_s=end_s)

    def events(self, *kinds):
        """Each as its kind and its time in seconds."""
        every = [event for report in self.reports for event in report.events]
        return [(str(e.kind), e.sample / 625e3) for e in every if not kinds or e.kind in kinds]

    def at(self, seconds):
        return next(report for report in self.reports if report.end_sample > seconds * 625e3)

    def emitter(self, seconds, role=Role.UAV):
        (found,) = [each for each in self.at(seconds).channel.emitters if each.role is role]
        return found


def feed(receiver, pieces):
    reports = []
    for piece in pieces:
        reports += receiver.gap(piece.samples) if isinstance(piece, Gap) else receiver.push(piece)
    return reports + receiver.finish()


def receive(name="cold-start", seed=0, told=None, **changes):
    """`changes` alter the scene, and `told` the receiver's settings."""
    simulation = simulate(replace(SCENES[name], **{"seconds": 0.5, **changes}), seed)
    receiver = Receiver(simulation.truth.settings(**(told or {})))
    return Reception(feed(receiver, simulation.pieces), simulation.truth)
