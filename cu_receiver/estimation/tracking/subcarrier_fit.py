"""A first estimate of an emitter's scatter, from one FFT of each block and its decided symbols.

A step in the time domain takes the scatter itself for noise, and so leaves 1% of it. Subcarriers
are orthogonal, so here only the other emitters and the blocks' tails are noise.
"""

from dataclasses import replace

import numpy as np

from cu_receiver.estimation.blind.follower import Followed
from cu_receiver.estimation.blind.slips import (
    join_in_time,
    keep_continuous,
    turn_across_band,
    turn_by_paths,
)
from cu_receiver.estimation.tracking.band_edge import LEAST_NOISE, band_estimator
from cu_receiver.estimation.tracking.doppler_filter import wiener_filter
from cu_receiver.estimation.tracking.doppler_spectrum import DopplerSpectrum
from cu_receiver.estimation.tracking.least_squares import RawTaps, rows_of
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.multipath_fit import assembled
from cu_receiver.estimation.tracking.state import Track
from cu_receiver.estimation.window import Window
from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import (
    LANES,
    conj,
    dot,
    larger,
    load,
    nearest,
    pair,
    smaller,
    splat,
    store,
)
from cu_receiver.model.constellation import CONSTELLATIONS
from cu_receiver.model.correlation import in_groups
from cu_receiver.model.knots import Knots
from cu_receiver.model.taps import Taps
from cu_receiver.support.arrays import Array, Floats


def fit_to_subcarriers(
    window: Window, track: Track, followed: Followed, weights: Floats, noise_power: float,
    guide: Multipath | None,
) -> Track:  # fmt: skip
    """The track's paths, with the scatter that the followed symbols show. `weights` are by column.

    On the way the symbols are mended in place: slips are undone, and the band's edge is decided.
    The paths say which signs are right if they outweighed the scatter in an earlier `guide`.
    """
    taps, constellation = track.channel.taps, CONSTELLATIONS[track.modulation]
    band, lags, phasors = band_estimator(
        window.waveform, taps.carrier, followed.row, taps.lags, followed.middle_lag
    )
    knots = taps.knots._replace(stride=max(taps.knots.stride, taps.knots.segments))
    weights = weights * window.trusted
    columns_each = knots.stride // knots.segments
    by_knot = knots.means(weights)
    rows = rows_of(lags, taps.lags)
    paths = taps.gains if knots == taps.knots else taps.in_columns(knots.columns)
    weight, ways = float(by_knot.sum()), 2 * constellation.rails

    seen, energy = _measured(followed, band.inner, knots, weights)
    seen *= by_knot / np.maximum(energy, by_knot / 2 + 1e-6)
    power = float(np.vdot(seen, seen).real / (len(seen) * weight or 1)) + noise_power
    if guide:
        turns = (
            (band.steering * (phasors / np.float32(track.power)))[:, rows] @ paths
        ).conj() * seen
        turn_by_paths(turns, band.cycles, ways, columns_each, 1 - guide.dominant_share)
        _turn(followed.symbols, band.inner, turns, 1, columns_each, knots.lead, seen)
    # Steps across the band are sought in means over as many knots as the response holds still for.
    group = max(1, 2 * followed.steady_columns // columns_each)
    means = _in_groups(seen, group)
    precision = band.precision(noise_power / (group * columns_each * power)) / np.float32(power)
    turns = np.ones_like(means)
    turn_across_band(means, precision, ways, turns)
    if not guide:
        join_in_time(means, ways, knots.nearest(followed.first_column) // group, turns)
    keep_continuous(means, ways, turns)
    _turn(followed.symbols, band.inner, turns, group, columns_each, knots.lead, seen)

    if len(band.edges):
        continued = band.to_edges @ seen
        by_column = continued[:, knots.lead :].repeat(columns_each, axis=1)
        levels = (constellation.levels, constellation.half_step)
        _decide(followed.bins, band.edges, by_column, *levels, float(noise_power), followed.symbols)
        products, energy = _measured(followed, band.edges, knots, weights)
        seen = np.concatenate([seen, products + continued * (1 - energy / (by_knot + 1e-6))])

    back = phasors.conj()[:, None]
    gains = back * band.to_taps @ seen
    gains[rows] -= paths * by_knot
    noise = band.tap_noise * (back * phasors * np.float32(noise_power * weight / columns_each))
    span = (window.centre_sample, window.half_samples)
    raw = RawTaps(
        window,
        knots,
        taps.carrier,
        lags,
        gains,
        by_knot,
        weight,
        noise,
        float(noise.trace().real),
        0.0,
        *span,
    )
    scatter = wiener_filter(DopplerSpectrum.of(raw, gains))
    if scatter is None:
        return track
    if knots != taps.knots:
        scatter = scatter._replace(gains=knots.on_finest(scatter.gains))
    own = Taps(taps.carrier, lags, np.zeros_like(scatter.gains), taps.knots)
    own.gains[rows] = taps.gains
    return replace(track, channel=assembled(track.paths, own, scatter, LEAST_NOISE * power))


def _in_groups(values: Array, group: int) -> Array:
    """The means of each so many, along the rows."""
    if group == 1:
        return values
    means = values.reshape(-1, group) @ np.full(group, 1 / group, np.complex64)
    return np.asarray(means).reshape(len(values), -1)


def _measured(
    followed: Followed, subcarriers: Array, knots: Knots, weights: Floats
) -> tuple[Array, Array]:
    """Each knot's weighted mean of the bins times their conjugate symbols, and of their energy."""
    shape = (len(subcarriers), knots.size)
    products, energy = np.zeros(shape, np.complex64), np.zeros(shape, np.float32)
    _measure(
        followed.bins,
        followed.symbols,
        subcarriers,
        weights,
        knots.stride // knots.segments,
        knots.lead,
        products,
        energy,
    )
    return products, energy


@lean_kernel
def _measure(
    bins: Array, rails: Floats, subcarriers: Array, weights: Floats, columns: int, lead: int,
    products: Array, energy: Floats,
) -> None:  # fmt: skip
    for row in range(len(subcarriers)):
        carrier, knot = subcarriers[row], lead
        for column in range(0, len(weights), LANES):
            imag = load(rails, (1, carrier, column)) if len(rails) == 2 else splat(0)
            symbol = pair(load(rails, (0, carrier, column)), imag)
            weight = load(weights, (column,)) * (1 / columns)
            store(
                products,
                (row, knot),
                in_groups(weight * conj(symbol) * load(bins, (carrier, column)), columns),
            )
            store(
                energy, (row, knot), in_groups(pair(weight * dot(symbol, symbol), 0), columns).real
            )
            knot += LANES // columns


@lean_kernel
def _turn(
    rails: Floats, subcarriers: Array, turns: Array, group: int, columns: int, lead: int,
    responses: Array,
) -> None:  # fmt: skip
    """The responses one way and their symbols the other, so that each bin stays as it is.

    Each turn is for a `group` of knots, and each knot after the `lead` has so many `columns`.
    """
    for row in range(len(subcarriers)):
        carrier = subcarriers[row]
        for at in range(turns.shape[1]):
            turn = turns[row, at]
            if turn.real > 0.5:
                continue
            for knot in range(at * group, (at + 1) * group):
                responses[row, knot] *= turn
            first = (at * group - lead) * columns
            for column in range(max(0, first), min(first + group * columns, rails.shape[2])):
                # One rail is only ever inverted, so the last stands in for a second.
                symbol = (
                    complex(rails[0, carrier, column], rails[-1, carrier, column])
                    * turn.conjugate()
                )
                rails[-1, carrier, column], rails[0, carrier, column] = symbol.imag, symbol.real


@lean_kernel
def _decide(
    bins: Array, subcarriers: Array, responses: Array, levels: int, step: float, noise_power: float,
    rails: Floats,
) -> None:  # fmt: skip
    """The nearest symbols, drawn towards zero where the response is weak."""
    for row in range(len(subcarriers)):
        for column in range(0, bins.shape[1], LANES):
            response = load(responses, (row, column))
            power = dot(response, response)
            equalised = (
                load(bins, (subcarriers[row], column))
                * conj(response)
                / (power + 1e-3 * noise_power)
            )
            size = step * smaller(1, power * (step * step / noise_power / 2))
            for rail in range(len(rails)):
                level = (
                    2 * nearest((equalised.imag if rail else equalised.real) * (0.5 / step) - 0.5)
                    + 1
                )
                store(
                    rails,
                    (rail, subcarriers[row], column),
                    size * larger(1 - levels, smaller(levels - 1, level)),
                )
