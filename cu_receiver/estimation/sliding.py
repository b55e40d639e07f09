"""How long a window may be when the emitters' clocks slide against ours."""

import math

from cu_receiver.detection.response import EMITTERS
from cu_receiver.estimation.fit import Fit

SHORTEST_SAMPLES = 5120

# Over this slide, quadratic taps leave this share of an emitter's power unexplained.
_SLIDE_SAMPLES, _SLIDE_ERROR = 0.55, 1e-4
# The share of the weaker emitter's power that may be left, or else of the residual, which may be an
# emitter that is yet to be found.
_TOLERATED, _TOLERATED_ALONE = 0.003, 0.03
_MOST_SHORTENING = 2.0
_OVERRUN = 1.2


def longest_samples(fit: Fit) -> float:
    tracks = fit.heard()
    if len(tracks) == EMITTERS:
        tolerated = max(fit.noise_power, _TOLERATED * min(track.power for track in tracks))
    else:
        tolerated = _TOLERATED_ALONE * fit.noise_power
    fastest = 0.0
    for track in tracks:
        # The error of a quadratic grows as the cube of the slide, and its power as the sixth.
        shortening = max(1.0, _SLIDE_ERROR * track.power / tolerated) ** (1 / 6)
        fastest = max(fastest, abs(track.slide) * min(shortening, _MOST_SHORTENING))
    return _SLIDE_SAMPLES / fastest if fastest else math.inf


def too_long(fit: Fit) -> bool:
    """Whether the window should be given up for a shorter one."""
    return fit.window.trusted_samples > _OVERRUN * max(longest_samples(fit), SHORTEST_SAMPLES)
