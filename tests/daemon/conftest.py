import pytest

from cu_receiver.daemon import pipeline, service
from tests.daemon.rig import ToyDetection, ToyEstimation


@pytest.fixture(autouse=True)
def estimators(monkeypatch):
    """Puts the toy core in the daemon. tests/cli runs the daemon with the real one."""
    made = []

    def estimation(*arguments, **options):
        made.append(ToyEstimation(*arguments, **options))
        return made[-1]

    monkeypatch.setattr(pipeline, "EstimationStage", estimation)
    monkeypatch.setattr(pipeline, "DetectionStage", ToyDetection)
    monkeypatch.setattr(service, "warm_up", lambda: None)
    monkeypatch.setattr(service, "kernels_cached", lambda: True)
    return made
