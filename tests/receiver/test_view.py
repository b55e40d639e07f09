from dataclasses import replace

import numpy as np
import pytest

from cu_receiver.receiver import DetectionStage, EstimationStage, FrontEndStage
from cu_receiver.receiver.view import view_of
from cu_receiver.settings import Settings
from cu_receiver.simulation import SCENES, Jammer, simulate

SCENE = replace(SCENES["cold-start"], seconds=0.4, sjr_db=-15.0)
MOST = 8000


def views(settings, pieces):
    hops = EstimationStage(settings).take(pieces)
    detection = DetectionStage(settings)
    return [view_of(hop, detection.process(hop), MOST) for hop in hops]


def power(samples):
    return np.mean(np.abs(samples) ** 2)


@pytest.mark.parametrize("own_timing", [False, True])
def test_the_jammer_is_taken_out_and_the_symbols_cluster(own_timing):
    scene = replace(SCENE, jammer_own_timing=own_timing)
    jammed, clean = simulate(scene, 1), simulate(replace(scene, jammer=Jammer.NONE), 1)
    settings = Settings(los_doppler_hz=jammed.truth.hint_hz)
    view = views(settings, FrontEndStage(settings).push(jammed.samples))[-1]
    stretch = slice(view.sample, view.sample + MOST)
    np.testing.assert_array_equal(view.received, jammed.samples[stretch])
    assert power(view.received) > 10 * power(view.cancelled)
    assert power(view.cancelled - clean.samples[stretch]) < 0.02 * power(view.cancelled)
    assert len(view.symbols) > 0.75 * MOST
    assert 1e-4 < power(view.symbols - np.sign(view.symbols.real)) < 0.02


@pytest.mark.parametrize(("name", "least_drop"), [("hopper", 30), ("pulsed", 0.9)])
def test_a_jammer_that_is_excised_still_shows_as_received(name, least_drop):
    jammed = simulate(replace(SCENES[name], seconds=0.15), 1)
    settings = jammed.truth.settings()
    view = views(settings, FrontEndStage(settings).push(jammed.samples))[-1]
    np.testing.assert_array_equal(view.received, jammed.samples[view.sample :][:MOST])
    assert power(view.received) > least_drop * power(view.cancelled)


def test_noise_has_no_symbols_and_a_gap_has_nothing():
    front_end = FrontEndStage(Settings())
    noise = simulate(replace(SCENES["empty"], seconds=0.3), 1).samples
    first, *_, last = views(Settings(), [*front_end.push(noise), *front_end.gap(2_000_000)])
    assert (len(first.received), len(first.cancelled), len(first.symbols)) == (MOST, MOST, 0)
    assert (len(last.received), len(last.cancelled), len(last.symbols)) == (0, 0, 0)
