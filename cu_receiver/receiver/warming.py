"""Loading or compiling every kernel ahead of time, so that no live samples wait for it."""

from dataclasses import replace

import numpy as np

from cu_receiver import jit
from cu_receiver.estimation.blind.squaring import follow_by_squares
from cu_receiver.estimation.tracking.bootstrap import with_one_followed
from cu_receiver.estimation.tracking.measurement import Measurement
from cu_receiver.frontend import chain
from cu_receiver.interference.antennas import combiner
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.receiver.detecting import DetectionStage
from cu_receiver.receiver.estimating import EstimationStage, Hop
from cu_receiver.receiver.front_end import FrontEndStage
from cu_receiver.settings import Detector, Estimator, Settings
from cu_receiver.support.arrays import Array
from cu_receiver.waveform import Waveform

_BLOCKS = 2200  # more than a first window, so that a track is carried into a second


def warm_up() -> None:
    """Decode a short burst with DC, an image, fading and a click, which calls on every kernel."""
    from cu_receiver.link.receiver import LinkReceiver

    waveform, rng = Waveform(), np.random.default_rng(0)
    burst = waveform.modulate(rng.integers(0, 2, (_BLOCKS, waveform.bits_per_block)))
    time = np.arange(len(burst))
    burst *= np.exp(0.01j * time + 0.3j * np.sin(1e-7 * time**2))
    noise = 0.01 * rng.standard_normal(2 * len(burst)).view(complex)
    noise[10_000:10_300] *= 30
    impaired = burst * (1 - 0.02 * abs(burst)) + 0.01 * burst.conj() + 0.1 + noise
    hop = _last_hop(impaired, Settings())
    # Only two emitters, slow scatter and a clock offset would reach these.
    fit, channel = hop.estimate.fit, hop.estimate.state.tracks[0].channel
    assert fit
    _ = fit.worst_ber
    bpsk = CONSTELLATIONS[waveform.modulation]
    follow_by_squares(fit.window, fit.samples, channel.taps, bpsk, fit.window.trusted_weights)
    with_one_followed(fit, 0, fit)
    paths = channel.paths
    sliding = replace(paths, clock=Measurement(5e-5, 1e-12), rigid=False).steadied()
    sliding.predicted(paths.centre_sample, paths.half_samples)
    for detector in (Detector.AUTO, Detector.SIC):
        DetectionStage(Settings(detector=detector)).process(hop)
    _last_hop(burst + noise, Settings(estimator=Estimator.CCCM))
    chain.warm_up()
    combiner.warm_up()
    LinkReceiver.warm_up()


def _last_hop(samples: Array, settings: Settings) -> Hop:
    stage = EstimationStage(settings)
    *_, hop = *stage.take(FrontEndStage(settings).push(samples)), *stage.finish()
    return hop


def kernels_cached() -> bool:
    """False if `warm_up` has to compile, which takes tens of seconds."""
    import cu_receiver.link.receiver  # noqa: F401  A kernel is known once it is imported.

    return not jit.uncompiled("cu_receiver", but=("cu_receiver.simulation",))
