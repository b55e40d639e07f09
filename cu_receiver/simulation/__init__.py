"""Jammed recordings with known truth, from the paper's eq. (2).

A `Scene` says what may happen, `draw` settles it with a seed, and `stream` gives the samples.
"""

from cu_receiver.simulation.named import SCENES
from cu_receiver.simulation.render import Simulation, simulate, stream
from cu_receiver.simulation.scene import Dropout, DropoutKind, Jammer, Ray, Scene
from cu_receiver.simulation.score import bit_error_rate
from cu_receiver.simulation.truth import Truth, draw

__all__ = [
    "SCENES",
    "Dropout",
    "DropoutKind",
    "Jammer",
    "Ray",
    "Scene",
    "Simulation",
    "Truth",
    "bit_error_rate",
    "draw",
    "simulate",
    "stream",
]
