"""Jammed recordings with known truth, from the paper's eq. (2).

A `Scene` says what may happen, `draw` settles it with a seed, and `stream` gives the samples.
"""

from cu_receiver.simulation.drawing import draw
from cu_receiver.simulation.loading import load_truth
from cu_receiver.simulation.named import SCENES
from cu_receiver.simulation.render import Simulation, simulate, stream
from cu_receiver.simulation.scene import (
    Dropout,
    DropoutKind,
    ExtraJammer,
    Jammer,
    Ray,
    Scene,
    Underrun,
)
from cu_receiver.simulation.score import bit_error_rate
from cu_receiver.simulation.truth import Truth

__all__ = [
    "SCENES",
    "Dropout",
    "DropoutKind",
    "ExtraJammer",
    "Jammer",
    "Ray",
    "Scene",
    "Simulation",
    "Truth",
    "Underrun",
    "bit_error_rate",
    "draw",
    "load_truth",
    "simulate",
    "stream",
]
