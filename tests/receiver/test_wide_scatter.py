"""A wide waveform in scatter is tracked from window to window, and not found anew in each."""

from collections import Counter
from dataclasses import replace

import pytest

from cu_receiver import Waveform
from cu_receiver.estimation import estimator
from cu_receiver.estimation.tracking import fit
from cu_receiver.receiver import EstimationStage, FrontEndStage
from cu_receiver.simulation import SCENES, simulate
from tests.receiver.reception import receive

WIDE = Waveform(subcarriers=256, prefix=64)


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
    reception = receive("scatter-2.4", seed, seconds=0.8, waveform=WIDE)
    assert reception.ber() < 1e-3
    tracked = range(2, len(hops) - 1)
    assert max(passes[hop] for hop in tracked) <= 7
    # Errors that grow at a window's ends pass for scatter. The jammer has a fifth, at 6 dB.
    shares = [
        max(hops[hop].heard, key=lambda t: t.power).channel.scattered_share for hop in tracked
    ]
    assert max(shares) < 0.23


def test_errors_at_a_windows_ends_do_not_spread_over_every_lag():
    """The jammer has about 60. A search tries 149, and its memory goes by those that it keeps."""
    scene = replace(SCENES["scatter-2.4"], seconds=1.0, waveform=WIDE)
    made = simulate(scene, 500)
    settings = made.truth.settings()
    pieces = FrontEndStage(settings).push(made.samples[:100_000])
    hop, *_ = EstimationStage(settings).take(pieces)
    assert max(len(track.channel.taps.lags) for track in hop.estimate.fit.heard) < 110
