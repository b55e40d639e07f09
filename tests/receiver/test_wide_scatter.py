"""A wide waveform in scatter is tracked from window to window, and not found anew in each."""

from collections import Counter

import pytest

from cu_receiver import Waveform
from cu_receiver.estimation import estimator
from cu_receiver.estimation.tracking import fit
from tests.receiver.reception import receive


@pytest.mark.parametrize("seed", [0, 503])
def test_a_long_response_takes_few_passes_and_keeps_its_scatter(monkeypatch, seed):
    cancel, passes = fit.cancel, Counter()
    advance, hops = estimator.TrackingEstimator._advance, []

    def counted_cancel(*arguments, **options):
        passes[len(hops)] += 1
        cancel(*arguments, **options)

    def counted_advance(self, end_sample, fitted):
        hops.append(fitted)
        advance(self, end_sample, fitted)

    monkeypatch.setattr(fit, "cancel", counted_cancel)
    monkeypatch.setattr(estimator.TrackingEstimator, "_advance", counted_advance)
    wide = Waveform(subcarriers=256, prefix=64)
    reception = receive("scatter-2.4", seed, seconds=0.8, waveform=wide)
    assert reception.ber() < 1e-3
    tracked = range(2, len(hops) - 1)
    assert max(passes[hop] for hop in tracked) <= 7
    # Errors that grow at a window's ends pass for scatter. The jammer has a fifth, at 6 dB.
    shares = [
        max(hops[hop].heard, key=lambda t: t.power).channel.scattered_share for hop in tracked
    ]
    assert max(shares) < 0.23
