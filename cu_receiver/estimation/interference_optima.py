"""Ways out of the wrong optima that excision leads a channel fit into."""

import math
from dataclasses import replace

import numpy as np

from cu_receiver.estimation.allowance import Allowance
from cu_receiver.estimation.tracking.fit import Fit, detect
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.multipath_fit import Effort
from cu_receiver.estimation.tracking.refinement import WORTHWHILE_NATS, refine
from cu_receiver.estimation.tracking.state import Track

_TRIAL_PASSES = 4  # by then the right signs have found the notch's long response


def without_faint_paths(fit: Fit) -> Fit:
    """What a periodic jammer's blind estimate takes along is periodic, and has passed for paths."""
    window, tracks = fit.window, list(fit.state.tracks)
    for slot, track in enumerate(tracks):
        kept = track.paths.power >= min(window.uncertain_power / 2, track.paths.power.max())
        if not kept.all() and track.channel.scattered_power < window.uncertain_power:
            channel = Multipath.of(track.paths.only(kept), window, fit.left.floor)
            tracks[slot] = replace(track, channel=channel)
    if tuple(tracks) == fit.state.tracks:
        return fit
    return detect(window, replace(fit.state, tracks=tuple(tracks)), fit.starts)


def inverted_at(notch_omega: float, fit: Fit, slot: int, allowance: Allowance) -> Fit | None:
    """The fit with a new emitter's symbols inverted on one side of a notch, if that is better.

    Nothing joins the signs on the two sides but the edges of the blocks.
    """
    window, track = fit.window, fit.state.tracks[slot]
    if track.id is not None or allowance.spent:
        return None
    reach = window.waveform.subcarriers
    paths = track.paths.on_lags(round(track.paths.mean_lag) + np.arange(-reach, reach))
    notch = math.remainder(notch_omega - paths.main_omega, math.tau)
    signs = np.where(math.tau * np.fft.fftfreq(2 * reach) < notch, -1, 1)
    paths = replace(paths, taps=np.fft.ifft(signs * np.fft.fft(paths.taps)))
    inverted = Track(Multipath.of(paths, window, fit.left.floor), track.modulation)
    trial = detect(
        window, fit.state.with_track(slot, inverted), fit.starts_without(slot), switching=False
    )
    trial = refine(trial, allowance, _TRIAL_PASSES, Effort.THOROUGH)
    return trial if trial.cost < fit.cost - WORTHWHILE_NATS else None
