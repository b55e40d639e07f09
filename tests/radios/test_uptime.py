"""A receiver that has run for a month decodes as well as one that has just started."""

import numpy as np
import pytest

from cu_receiver.receiver import Receiver
from cu_receiver.simulation import Scene, bit_error_rate, simulate

THIRTY_DAYS_S = 30 * 86_400


def decode(simulation, first_sample):
    receiver = Receiver(simulation.truth.settings(), first_sample=first_sample)
    reports = receiver.push(simulation.samples) + receiver.finish()
    assert reports[0].sample == first_sample
    bits = np.concatenate([run.hard for report in reports for run in report.bits])
    return bit_error_rate(bits, simulation.truth)


@pytest.mark.parametrize("tuning", [{}, {"source_rate_hz": 2.5e6, "offset_hz": 550e3}])
def test_the_ber_is_the_same_after_thirty_days_of_samples(tuning):
    # Noisy, so that there are errors to count.
    scene = Scene(seconds=0.5, snr_db=12, rayleigh=False, **tuning)
    simulation = simulate(scene, seed=1)
    fresh = decode(simulation, 0)
    assert 1e-4 < fresh < 5e-2
    aged = decode(simulation, round(THIRTY_DAYS_S * scene.waveform.rate_hz))
    assert aged == pytest.approx(fresh, rel=0.05)
