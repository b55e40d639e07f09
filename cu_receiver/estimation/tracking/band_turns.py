"""Finding the parts of the band in which an emitter's symbols have been read turned.

A response that is turned the other way there explains the blocks' bodies just as well. But it has
a kink or a jump at each boundary, where a true response is smooth, even through a null.
"""

import math
from dataclasses import replace

import numpy as np

from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.support.arrays import Array

_SMOOTHER = 0.7  # in mean square curvature; turning part of a true response gains under this


def with_bands_turned_back(paths: Paths, size: int, ways: int, reach: int) -> Paths | None:
    """None if the response is smooth as it is.

    The constellation looks the same turned in so many `ways`, and taps lie within `reach`.
    """
    lags = round(paths.mean_lag) - size // 2 + np.arange(size)
    centred = paths.on_lags(lags)
    spectrum = np.fft.fftshift(np.fft.fft(centred.taps), axes=-1)
    # The band's edge is left out, as any response may jump there. Taps show no finer detail.
    step = max(1, size // (2 * reach))
    bins = np.arange(1, size, step)
    if step > 1:  # the fit then digs a narrow notch at each boundary, which is as smooth either way
        power = np.square(np.abs(spectrum[0][:, bins])).sum(axis=0)
        bins = bins[power > np.minimum(np.roll(power, 2), np.roll(power, -2)) / 2]
    # A turned band moves the mean lag, so the delay that is taken off is tried either way.
    delays = paths.mean_lag - lags[0] + np.array([0.0, -0.5, 0.5, -1.0, 1.0])
    responses = spectrum[0][:, bins] * np.exp(1j * math.tau / size * delays[:, None, None] * bins)
    trials = [_smoothest_turns(response, ways) for response in responses]
    turns, curvature, _ = min(trials, key=lambda trial: trial[1])
    if curvature >= _SMOOTHER * min(unturned for _, _, unturned in trials):
        return None
    nearest = np.abs(np.arange(size)[:, None] - bins).argmin(axis=1)
    taps = np.fft.ifft(np.fft.ifftshift(spectrum * turns[nearest], axes=-1))
    return replace(centred, taps=taps)


def _smoothest_turns(response: Array, ways: int) -> tuple[Array, float, float]:
    """Each bin's turn, the squared curvature with them, and that without.

    It is a Viterbi search over the turn from each bin to the next. `response` has a row a path.
    """
    roots = np.exp(1j * math.tau * np.arange(ways) / ways)
    below, at, above = (response[:, first:][:, : response.shape[1] - 2] for first in range(3))
    curvature = (
        below[..., None, None] / roots[:, None]
        - 2 * at[..., None, None]
        + above[..., None, None] * roots
    )
    costs = np.square(np.abs(curvature)).sum(axis=0)
    totals, choices = np.zeros(ways), []
    for cost in costs:
        choices.append((totals[:, None] + cost).argmin(axis=0))
        totals = (totals[:, None] + cost).min(axis=0)
    steps = [int(totals.argmin())]
    for choice in reversed(choices):
        steps.append(int(choice[steps[-1]]))
    turns = np.cumprod([1, *roots[steps[::-1]]])
    return turns / turns[len(turns) // 2], float(totals.min()), float(costs[:, 0, 0].sum())
