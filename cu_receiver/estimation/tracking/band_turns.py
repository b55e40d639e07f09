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
    if (turns := _smoothest_turns(responses, ways)) is None:
        return None
    nearest = np.abs(np.arange(size)[:, None] - bins).argmin(axis=1)
    taps = np.fft.ifft(np.fft.ifftshift(spectrum * turns[nearest], axes=-1))
    return replace(centred, taps=taps)


def _smoothest_turns(responses: Array, ways: int) -> Array | None:
    """Each bin's turn in the smoothest of these, or None if one is about as smooth unturned.

    It is a Viterbi search over the turn from each bin to the next. `responses` is shaped (rivals,
    paths, bins).
    """
    roots = np.exp(1j * math.tau * np.arange(ways) / ways)
    below, at, above = (responses[..., part, None, None] for part in np.s_[:-2, 1:-1, 2:])
    curvature = below / roots[:, None] - 2 * at + above * roots
    costs = np.square(np.abs(curvature)).sum(axis=1).swapaxes(0, 1)
    unturned, totals = costs[..., 0, 0].sum(axis=0), np.zeros((len(responses), ways))
    for cost in costs:
        cost += totals[..., None]
        totals = cost.min(axis=1)
    best, last = divmod(int(totals.argmin()), ways)
    if totals[best, last] >= _SMOOTHER * unturned.min():
        return None
    steps = [last]
    for cost in costs[::-1, best]:
        steps.append(int(cost[:, steps[-1]].argmin()))
    turns = np.cumprod([1, *roots[steps[::-1]]])
    return np.asarray(turns / turns[len(turns) // 2])
