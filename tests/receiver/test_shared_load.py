"""The estimator leaves a window's last pass to the detector, where it can foresee the result."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import gmean

from cu_receiver.estimation.tracking import refinement
from cu_receiver.receiver import DetectionStage, EstimationStage, FrontEndStage
from cu_receiver.receiver.view import view_of
from cu_receiver.simulation import SCENES, simulate
from tests.receiver.reception import Reception, receive

# Under a jammer only 10 dB up, the prediction of `everything` is good enough with no further pass.
CHANGES = {"everything": {"seconds": 1.0, "sjr_db": -12.0}, "flight": {"seconds": 1.0}}


@pytest.fixture(scope="module", params=CHANGES)
def estimated(request):
    """The scene's name, its truth, and every hop before the detector has seen any."""
    made = simulate(replace(SCENES[request.param], **CHANGES[request.param]), 0)
    settings = made.truth.settings()
    front_end, stage = FrontEndStage(settings), EstimationStage(settings)
    pieces = [*front_end.push(made.samples), *front_end.finish()]
    return request.param, made.truth, [*stage.take(pieces), *stage.finish()]


def test_the_pass_that_is_handed_on_leaves_a_tolerable_residual(estimated):
    *_, hops = estimated
    pending = [hop for hop in hops if hop.estimate.fit.pending_power]
    assert len(pending) > len(hops) / 3
    for hop in pending:
        before, after = hop.estimate.fit, hop.finished.estimate.fit
        assert not after.pending_power
        assert after.left.typical < min(before.left.typical, after.tolerable_power)
        assert [track.id for track in after.heard] == [track.id for track in before.heard]


def test_a_detector_that_lags_gives_the_same_bits(estimated):
    name, truth, hops = estimated
    detection = DetectionStage(truth.settings())
    late = Reception([detection.process(hop) for hop in hops], truth)
    assert np.array_equal(late.bits, receive(name, **CHANGES[name]).bits)


def typical_ber(name):
    """A geometric mean over time, since rounding decides what the rare deep fade costs."""
    receptions = [receive(name, seed, **CHANGES[name]) for seed in range(2)]
    rates = [each.ber(start, start + 0.1) for each in receptions for start in np.arange(10) / 10]
    return gmean(np.add(rates, 2e-5))


@pytest.mark.parametrize("name", CHANGES)
def test_handing_a_pass_on_loses_no_bits(name, monkeypatch):
    shared = typical_ber(name)
    monkeypatch.setattr(refinement, "_will_be_tolerable", lambda change_power, fit: False)
    assert shared < 1.2 * typical_ber(name)


def test_the_operator_sees_the_air_after_that_pass(estimated):
    _, truth, hops = estimated
    detection = DetectionStage(truth.settings())
    reported = ((hop, detection.process(hop)) for hop in hops)
    hop, report = next(pair for pair in reported if pair[0].estimate.fit.pending_power)
    assert report.channel.noise_power == hop.finished.estimate.state.noise_power
    shown, wanted = (view_of(each, report, 8000).cancelled for each in (hop, hop.finished))
    assert np.array_equal(shown, wanted)
