from functools import partial

import pytest

from cu_receiver.daemon import pipeline, service
from tests.daemon.rig import ToyDetection, ToyEstimation, ToyFrontEnd

TOYS = {
    "FrontEndStage": ToyFrontEnd,
    "EstimationStage": ToyEstimation,
    "DetectionStage": ToyDetection,
}


@pytest.fixture(autouse=True)
def stages(monkeypatch):
    """Puts the toy core in the daemon, and gives the latest stage of each class.

    tests/cli runs the daemon with the real core.
    """
    made = {}

    def make(toy, *arguments, **options):
        made[toy] = toy(*arguments, **options)
        return made[toy]

    for name, toy in TOYS.items():
        monkeypatch.setattr(pipeline, name, partial(make, toy))
    monkeypatch.setattr(service, "warm_up", lambda: None)
    monkeypatch.setattr(service, "kernels_cached", lambda: True)
    return made
