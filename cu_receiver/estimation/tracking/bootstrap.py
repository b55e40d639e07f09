"""Starting a window for emitters whose scatter is too strong for their paths to predict them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cu_receiver.estimation.blind.follower import flattest_column, follow
from cu_receiver.estimation.blind.squaring import follow_by_squares, suits_squares
from cu_receiver.estimation.tracking.fit import MIN_SAMPLES, Fit, Start, cleaned, detect, sent_by
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.paths import RESOLVED_RAD
from cu_receiver.estimation.tracking.refinement import converge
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
_MAX_OWN_MISS = 0.5  # of its power; if more is left, it is a louder emitter's scatter
_CLEARING_PASSES = 2  # each takes about 10 dB of that out
_END_COLUMNS = 10  # the Doppler filter is poorest in these
_MAX_CLOSE_RAD = 0.12  # a block; a loop follows slower scatter to within -25 dB


class _Overlap(NamedTuple):
    """The last window, as far as a loop can start from it."""

    window: Window
    shared: Floats
    """1 for each of its columns that lies in the new window too, and not at an end of either."""
    tracks: dict[int | None, Track]


def bootstrap(window: Window, predicted: ChannelState, last: Fit | None) -> tuple[Fit, set[int]]:
    """A window's first fit, and the slots that were followed for it.

    Each such emitter is followed on from the last window, the loudest first, and fitted to that.
    """
    needed = last and any(_needs_following(track, window) for track in last.predictable_tracks)
    if not (last and needed and (overlap := _overlap_with(window, last))):
        return detect(window, predicted), set()
    state, starts, followed, tracks = predicted, dict[int, Start](), set[int](), predicted.tracks
    order = sorted(range(len(tracks)), key=lambda slot: -tracks[slot].power)
    for rank, slot in enumerate(order):
        track, weaker = tracks[slot], [tracks[other] for other in order[rank + 1 :]]
        rest = predicted.noise_power + sum(other.power for other in weaker if other.sending)
        old = overlap.tracks.get(track.id)
        if not (old and track.sending and old.power > MIN_SINR_TO_FOLLOW * rest):
            break
        if not _needs_following(old, window):
            continue
        if not rank:
            samples = cleaned(window, predicted)
        elif (louder := order[rank - 1]) in followed:
            samples = _without(window, state, louder, starts[louder].symbols, samples)
            starts[louder] = starts[louder]._replace(left=samples)
        else:  # only a detection can take out an emitter that is predicted
            fit = detect(window, state, starts)
            if fit.left.mean > _MAX_OWN_MISS * track.power:
                fit = converge(fit, _CLEARING_PASSES).as_detected()
                for louder in order[:rank]:
                    state = state.with_track(louder, fit.state.tracks[louder])
            if fit.left.mean < _MIN_SLOW_SHARE * track.power:
                return fit, followed
            samples = fit.residual_with(order[rank:])
            starts = {each: fit.starts[each]._replace(left=samples) for each in order[:rank]}
        # Where it has stopped sending, the loop would go on to follow the next emitter.
        power = _running_mean(column_power(samples), min(256, window.columns))
        active = window.valid & (power > 2 * rest)
        if np.count_nonzero(active & window.trusted) * window.period < MIN_SAMPLES:
            break
        guide = old.channel if _may_guide(old.channel) else None
        track, starts[slot] = _followed(window, samples, track, overlap, active, rest, guide)
        state, followed = state.with_track(slot, track), followed | {slot}
    return detect(window, state, starts), followed


def with_one_followed(fit: Fit, slot: int, last: Fit | None) -> Fit | None:
    """Follow an emitter whose prediction has failed, in what this fit leaves of the others."""
    window, track = fit.window, fit.state.tracks[slot]
    overlap = last and _overlap_with(window, last)
    audible = track.power > MIN_SINR_TO_FOLLOW * fit.left.floor
    if not (audible and overlap and track.id in overlap.tracks):
        return None
    paths = Multipath.of(track.paths, window, fit.left.floor, track.channel.taps.knots)
    samples, active = fit.residual_with([slot]), window.valid & (fit.decisions.active[slot] > 0)
    track, start = _followed(
        window, samples, replace(track, channel=paths), overlap, active, fit.left.mean, None
    )
    return detect(window, fit.state.with_track(slot, track), fit.starts | {slot: start})


def _followed(
    window: Window, samples: Floats, track: Track, overlap: _Overlap, active: Array,
    noise_power: float, guide: Multipath | None,
) -> tuple[Track, Start]:  # fmt: skip
    old = overlap.tracks[track.id].channel
    lags = old.taps.lags + track.paths.lags_after(old.paths)
    usual = replace(old.taps, carrier=track.channel.taps.carrier, lags=lags)
    weights, constellation = active.astype(np.float32), CONSTELLATIONS[track.modulation]
    if guide and guide.is_slow and suits_squares(constellation):
        followed = follow_by_squares(window, samples, usual, constellation, weights)
    else:
        column = flattest_column(overlap.window, old.taps, overlap.shared)
        known = old.frozen_at(overlap.window, column)
        known = known.near_lag(track.paths.timing_at(known.centre_sample), window.period)
        followed = follow(window, samples, usual, known, constellation, weights)
    fitted = fit_to_subcarriers(window, track, followed, weights, noise_power, guide)
    return fitted, Start(followed.symbols, weights)


def _running_mean(values: Array, length: int) -> Array:
    sums = np.zeros(len(values) + length)
    sums[1 + length // 2 :][: len(values)] = values
    sums = sums.cumsum()
    return np.asarray((sums[length:] - sums[:-length]) / length)


def _overlap_with(window: Window, last: Fit) -> _Overlap | None:
    """None if the two windows share nothing."""
    inner = _running_mean(last.window.trusted, 2 * _END_COLUMNS + 1) > 0.99
    inner[: max(0, last.window.index_of(window.first_column) + _END_COLUMNS // 2)] = False
    tracks = {track.id: track for track in last.predictable_tracks}
    return _Overlap(last.window, inner.astype(np.float32), tracks) if inner.any() else None


def _needs_following(track: Track, window: Window) -> bool:
    """With a Rician factor of 6 dB, the scatter outweighs the paths in 2% of time and frequency."""
    channel = track.channel
    if channel.scatter and channel.scatter.spread_omega * window.period > _MAX_CLOSE_RAD:
        return channel.unsteady_share > _MIN_FAST_SHARE
    return channel.unsteady_share > _MIN_SLOW_SHARE


def _may_guide(channel: Multipath) -> bool:
    """Not where all fading is slow: it pulls a path's frequency along, and a loop seldom slips."""
    fast = channel.has_wide_scatter or max(channel.paths.beat_rad) > RESOLVED_RAD
    return channel.has_dominant_path and fast


def _without(
    window: Window, state: ChannelState, slot: int, symbols: Floats, samples: Floats
) -> Floats:
    track, left = state.tracks[slot], copy_of(samples)
    response = response_of(window.ofdm, window.width, [track.channel.taps], state.noise_power)
    subtract_arrival(response, 0, sent_by(window, track, symbols), left)
    return left
