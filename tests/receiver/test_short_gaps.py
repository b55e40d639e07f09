"""Every gap is announced once, even one that is shorter than a block."""

import numpy as np
import pytest

from cu_receiver import Receiver, Settings


@pytest.mark.parametrize("rate_ratio", [1, 4])
@pytest.mark.parametrize("lost", [1, 14, 20, 32, 33, 39, 300])
def test_a_gap_of_any_length_gives_one_event(lost, rate_ratio):
    noise = np.random.default_rng(0).standard_normal(2 * 3007 * rate_ratio).view(complex)
    receiver = Receiver(Settings(source_rate_hz=625e3 * rate_ratio))
    reports = receiver.push(noise) + receiver.gap(lost * rate_ratio)
    reports += receiver.push(noise) + receiver.finish()
    (gap,) = [event for report in reports for event in report.events if event.kind == "gap"]
    assert gap.sample == pytest.approx(3007, abs=20)
