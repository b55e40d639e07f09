"""What excision costs the soft bits."""

import math

import numpy as np

from cu_receiver.estimation.interference import excision_of
from cu_receiver.estimation.tracking.fit import Fit
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.support.arrays import Floats

# A symbol that has lost the share s of its energy is wrong with probability 0.25 s^2.5, however
# well it seems to fit. Measured on sweeps, hoppers, FM, FSK and narrowband noise.
_ERROR_WHEN_LOST = 0.25
_ERROR_EXPONENT = 2.5


def limit_soft_bits(fit: Fit, slot: int, soft: Floats) -> Floats:
    """An emitter's `Decisions.soft_bits`, no surer than the part of each symbol that is left.

    A jammer's estimate takes up the error of a wrong symbol at its own frequency, so the residual
    cannot show it.
    """
    if not (excision := excision_of(fit.window)):
        return soft
    track, size = fit.state.tracks[slot], fit.window.waveform.subcarriers
    omega = np.arange(size, dtype=np.float32) * (math.tau / size) + float(
        track.channel.taps.carrier
    )
    lost = excision.lost(omega, round(track.paths.mean_lag))
    if lost is None:
        return soft
    lost = np.clip(lost * (CONSTELLATIONS[track.modulation].levels - 1), 1e-9, 1)
    limit = (-math.log(_ERROR_WHEN_LOST) - _ERROR_EXPONENT * np.log(lost))[:, None]
    return np.asarray(np.maximum(np.minimum(soft, limit), -limit))
