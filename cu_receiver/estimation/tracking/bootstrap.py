"""Starting a window for emitters whose scatter is too strong for their paths to predict them."""

from dataclasses import replace

import numpy as np

from cu_receiver.estimation.blind.follower import flattest_column, follow
from cu_receiver.estimation.tracking.fit import MIN_SAMPLES, Fit, Start, cleaned, sent_by
from cu_receiver.estimation.tracking.state import ChannelState, Track
from cu_receiver.estimation.tracking.subcarrier_fit import fit_to_subcarriers
from cu_receiver.estimation.window import Window
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.model.grid import column_power, copy_of
from cu_receiver.model.propagation import subtract_arrival
from cu_receiver.model.response import response_of
from cu_receiver.support.arrays import Array, Floats

MIN_SINR_TO_FOLLOW = 6.0  # 8 dB; below it a tracking loop slips in every fade
# The share of an emitter's power that its paths do not predict, from which it is followed.
_MIN_SLOW_SHARE = 0.05  # a Rician factor of 13 dB; with less, no patch of symbols is inverted
_MIN_FAST_SHARE = 0.33  # 3 dB; fast scatter inverts small patches, which refinement mends
_END_COLUMNS = 10  # the Doppler filter is poorest in these
_MAX_SLOW_RAD = 0.12  # a block; a loop follows slower scatter to within -25 dB


def bootstrap(
    window: Window, predicted: ChannelState, last: Fit | None, follow_all: bool = False
) -> tuple[ChannelState, dict[int, Start]]:
    """Follow each such emitter on from the last window, the loudest first, and fit it to that.

    With `follow_all`, so are the emitters whose paths were expected to predict them.
    """
    tracks, starts = list(predicted.tracks), dict[int, Start]()
    if last is None or not (follow_all or any(_needs_following(t, window) for t in last.heard)):
        return predicted, starts
    if (shared := _shared_columns(window, last.window)) is None:
        return predicted, starts
    before = {track.id: track for track in last.heard}
    order, samples = sorted(range(len(tracks)), key=lambda slot: -tracks[slot].power), None
    for rank, slot in enumerate(order):
        track, weaker = tracks[slot], [tracks[other] for other in order[rank + 1 :]]
        rest = predicted.noise_power + sum(other.power for other in weaker if other.sending)
        old = before.get(track.id)
        if not (old and track.sending and old.power > MIN_SINR_TO_FOLLOW * rest):
            break
        if not (follow_all or _needs_following(old, window, bool(weaker))):
            break
        if samples is None:
            samples = cleaned(window, predicted)
        else:
            louder = order[rank - 1]
            sent = sent_by(window, tracks[louder], starts[louder].symbols)
            starts[louder] = starts[louder]._replace(sent=sent)
            samples = _without(window, tracks[louder], samples, sent, predicted.noise_power)
        # Where it has stopped sending, the loop would go on to follow the next emitter.
        power = _running_mean(column_power(samples), min(256, window.columns))
        active = window.valid & (power > 2 * rest)
        if np.count_nonzero(active & window.trusted) * window.period < MIN_SAMPLES:
            break
        column = flattest_column(last.window, old.channel.taps, shared)
        known = old.channel.frozen_at(last.window, column)
        known = known.near_lag(track.paths.timing_at(known.centre_sample), window.period)
        later = round(track.paths.mean_lag - old.paths.mean_lag)  # by its clock, or whole blocks
        taps = track.channel.taps
        usual = replace(old.channel.taps, carrier=taps.carrier, lags=old.channel.taps.lags + later)
        weights, constellation = active.astype(np.float32), CONSTELLATIONS[track.modulation]
        followed = follow(window, samples, usual, known, constellation, weights)
        starts[slot] = Start(followed.symbols, weights)
        guide = old.channel if old.channel.has_dominant_path and not follow_all else None
        tracks[slot] = fit_to_subcarriers(window, track, followed, weights, rest, guide)
    return replace(predicted, tracks=tuple(tracks)), starts


def _running_mean(values: Array, length: int) -> Array:
    sums = np.zeros(len(values) + length)
    sums[1 + length // 2 :][: len(values)] = values
    sums = sums.cumsum()
    return np.asarray((sums[length:] - sums[:-length]) / length)


def _shared_columns(window: Window, last: Window) -> Floats | None:
    """1 for each column of the last window that lies in this one, and not at an end of either."""
    inner = _running_mean(last.trusted, 2 * _END_COLUMNS + 1) > 0.99
    inner[: max(0, last.index_of(window.first_column) + _END_COLUMNS // 2)] = False
    return inner.astype(np.float32) if inner.any() else None


def _needs_following(track: Track, window: Window, hides_others: bool = True) -> bool:
    """With a Rician factor of 6 dB, the scatter outweighs the paths in 2% of time and frequency."""
    channel = track.channel
    if channel.scatter and channel.scatter.spread_omega * window.period > _MAX_SLOW_RAD:
        return channel.unsteady_share > _MIN_FAST_SHARE
    # A loop for two rails slips at half the angle, so the last emitter is often better predicted.
    sure = hides_others or CONSTELLATIONS[track.modulation].rails == 1
    return channel.unsteady_share > (_MIN_SLOW_SHARE if sure else _MIN_FAST_SHARE / 2)


def _without(
    window: Window, track: Track, samples: Floats, sent: Floats, noise_power: float
) -> Floats:
    response = response_of(window.ofdm, window.width, [track.channel.taps], noise_power)
    left = copy_of(samples)
    subtract_arrival(window.ofdm, response, 0, sent, left)
    return left
