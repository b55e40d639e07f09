"""Undoing the slips of an emitter that was followed.

In a fade, a loop can come out with part of the band turned, and stay so. The response that its
symbols imply then has a step across the band, which short echoes cannot make. Where the whole band
is turned, the response has a step in time, and disagrees with the steady paths.
"""

import math

import numpy as np

from cu_receiver.jit import lean_kernel, subroutine
from cu_receiver.jit.lanes import (
    LANES,
    absolute,
    conj,
    dot,
    get,
    larger,
    least,
    load,
    pair,
    put,
    root,
    splat,
    store,
    unsigned,
)
from cu_receiver.jit.linear import complex_total, squared
from cu_receiver.jit.stack import complex_rows, complexes, floats
from cu_receiver.model.phasors import cis, phasors
from cu_receiver.support.arrays import Array, Floats

_MIN_STEP_NATS = 8.0  # a smooth response passes for a step once in 3,000 at the most
_MAX_STEPS = 3  # one fade makes two at the most
_MIN_COHERENCE = 0.7  # between two knots, for their phases to be compared
_RECENT_KNOTS = 4  # the response turns by about half a radian over so many
_HIDDEN_KNOTS = 20  # a null has passed a subcarrier after so many
# What a slip costs even in a null, in blocks of full agreement with the paths.
_SLIP_BLOCKS = 10.0
_DRIFT_BLOCKS = 1024  # the scatter's phase averages out over these, and the prediction's error not
_DRIFT_SHARE = 0.4  # of the power; less scatter needs fewer blocks, which follow a faster error
_TRIAL_FREQUENCIES = 41  # two for each bin of a full window's spectrum, over the widest range


@subroutine
def nearest_turn(ways: int, value: complex) -> complex:
    """Of so many `ways` to turn the symbols."""
    if ways == 2 or abs(value.real) >= abs(value.imag):
        return complex(-1.0 if value.real < 0 else 1.0, 0.0)
    return complex(0.0, -1.0 if value.imag < 0 else 1.0)


@subroutine
def _write_joins(precision: Array, responses: Floats, ways: int, joins: Floats) -> float:
    """The terms of h^H precision h that join the subcarriers up to each one with the rest.

    Returns the most that any lane gains by turning those subcarriers.
    """
    join, most = pair(0, 0), splat(0)
    for i in range(len(responses) - 1):
        below = above = pair(0, 0)
        for j in range(i):
            below += precision[i, j] * get(responses, j)
        for j in range(i + 1, len(responses)):
            above += precision[i, j] * get(responses, j)
        join += conj(get(responses, i)) * above - get(responses, i) * conj(below)
        put(joins, i, join)
        most = larger(most, larger(4 * join.real, (ways - 2) * (join.real + absolute(join.imag))))
    return -float(least(0 - most))


@subroutine
def _undo_step(
    ways: int, lane: int, joins: Floats, responses: Floats, turns: Array, knot: int
) -> None:
    best, last, turn = _MIN_STEP_NATS, -1, 1 + 0j
    for i in range(len(responses) - 1):
        join = complex(joins[i, 0, lane], joins[i, 1, lane])
        rotation = nearest_turn(ways, -join)
        gain = 2 * ((1 - rotation.conjugate()) * join).real
        if gain > best:
            best, last, turn = gain, i, rotation
    for i in range(last + 1):
        turned = turn * complex(responses[i, 0, lane], responses[i, 1, lane])
        responses[i, 0, lane], responses[i, 1, lane] = turned.real, turned.imag
        turns[i, knot] *= turn


@lean_kernel
def turn_across_band(responses: Array, precision: Array, ways: int, turns: Array) -> None:
    """Change `turns` from 1 to those for each response that leave no step across the band.

    They are shaped (subcarriers in rising frequency, knots), `precision` is the inverse of their
    covariance, and there are so many `ways` to turn the symbols.
    """
    carriers, knots = responses.shape
    rows, joins = complex_rows(carriers), complex_rows(carriers)
    for first in range(0, knots, LANES):
        lanes, steps = min(LANES, knots - first), 0
        for i in range(carriers):
            put(rows, i, pair(0, 0))
            for lane in range(lanes):
                response = responses[i, unsigned(first + lane)]
                rows[i, 0, lane], rows[i, 1, lane] = response.real, response.imag
        while steps < _MAX_STEPS and _write_joins(precision, rows, ways, joins) > _MIN_STEP_NATS:
            steps += 1
            for lane in range(lanes):
                _undo_step(ways, lane, joins, rows, turns, first + lane)
        # Nothing says which side of a step is right, so the stronger is taken to be.
        for knot in range(first, first + lanes * (steps > 0)):
            stronger = 0j
            for i in range(carriers):
                stronger += squared(responses[i, knot]) * turns[i, knot]
            for i in range(carriers):
                turns[i, knot] *= nearest_turn(ways, stronger.conjugate())


@subroutine
def _likeness(turns: Array, one: int, two: int) -> float:
    """1 if two knots have the same steps across the band. A `two` of -1 stands for none."""
    product = 0j
    for i in range(len(turns)):
        product += turns[i, one] * (turns[i, two].conjugate() if two >= 0 else 1)
    return math.sqrt(squared(product)) / len(turns)


@subroutine
def _bridge_nulls(turns: Array) -> None:
    """A step does not show while it lies in a null. If it soon shows again, it was there."""
    last = -_HIDDEN_KNOTS
    for knot in range(turns.shape[1]):
        if _likeness(turns, knot, -1) < 0.99:
            if knot - last < _HIDDEN_KNOTS and _likeness(turns, knot, last) > 0.5:
                for hidden in range(last + 1, knot):
                    for i in range(len(turns)):
                        turns[i, hidden] = turns[i, last]
            last = knot


@lean_kernel
def join_in_time(responses: Array, ways: int, start: int, turns: Array) -> None:
    """Turn whole knots where these `turns` have made a step in time. Knot `start` is right.

    Any other step is the channel's own, as it passes through a flat fade. Each knot is compared
    with several before it, since two that are each half wrong would pass an inversion along.
    """
    carriers, knots = responses.shape
    _bridge_nulls(turns)
    whole, recent, doubt = complexes(knots), complexes(carriers), 0
    for knot in range(knots):
        onward, before, after = 0j, 0.0, 0.0
        for i in range(carriers):
            if knot and turns[i, knot - 1] != turns[i, knot]:
                doubt = _RECENT_KNOTS
        for i in range(carriers * (doubt > 0)):
            later = responses[i, knot] * turns[i, knot]
            onward += recent[i] * later.conjugate()
            before, after = before + squared(recent[i]), after + squared(later)
        whole[knot], share = whole[knot - 1] if knot else 1, 1 / _RECENT_KNOTS
        if squared(onward) > _MIN_COHERENCE**2 * before * after:
            whole[knot], doubt = nearest_turn(ways, onward), doubt - 1
        elif doubt:  # then the loop is believed where the response is strong
            kept, share = 0j, share * share
            for i in range(carriers):
                kept += (
                    squared(responses[i, knot]) * turns[i, knot - 1] * turns[i, knot].conjugate()
                )
            whole[knot] *= nearest_turn(ways, kept)
        for i in range(carriers):
            recent[i] += share * (whole[knot] * responses[i, knot] * turns[i, knot] - recent[i])
    for i in range(carriers):
        for knot in range(knots):
            turns[i, knot] *= whole[knot] * whole[start].conjugate()


@lean_kernel
def _remove_drift(along: Array, cycles: Array, ways: int, reach: int) -> None:
    """Take out the prediction's slow errors of phase and of timing, which are small at the start.

    The products' power of `ways` shows both, whatever the turns are.
    """
    (carriers, knots), phase, slope = along.shape, 0.0, 0.0
    sums, back = complexes((knots // LANES + 1, carriers)), complexes(carriers)
    for at in range(knots // LANES):
        for i in range(carriers):
            value = load(along, (i, at * LANES))
            value = value / larger(1, 0.5 * root(dot(value, value)))  # a burst is no evidence
            store(along, (i, at * LANES), value)
            power = value * value if ways == 2 else value * value * (value * value)
            sums[at + 1, i] = sums[at, i] + complex_total(power)
    for at in range(knots // LANES):
        if at % (1 + reach // 8) == 0:
            first, stop = max(at - reach, 0), min(at + reach + 1, len(sums) - 1)
            mean, moment, leverage = 0j, 0j, 1e-30
            for i in range(carriers):
                near = (sums[stop, i] - sums[first, i]) * cis(-phase - slope * cycles[i])
                mean, moment = mean + near, moment + near * cycles[i]
                leverage += math.sqrt(squared(near)) * cycles[i] * cycles[i]
            error = math.atan2(mean.imag, mean.real)
            phase, slope = phase + error, slope + (moment * cis(-error)).imag / leverage
            for i in range(carriers):
                back[i] = cis(-(phase + slope * cycles[i]) / ways)
        for i in range(carriers):
            store(along, (i, at * LANES), load(along, (i, at * LANES)) * back[i])


def _remove_frequency_error(along: Array, max_rad: float) -> None:
    """Find the fourth power's spectral line within `max_rad` a knot, and derotate by it."""
    (carriers, knots), omega = along.shape, np.linspace(-max_rad, max_rad, _TRIAL_FREQUENCIES)
    powers = np.square(np.square(along / (np.abs(along) + 0.5)))  # a burst is no evidence
    means = powers.reshape(carriers, -1, LANES).mean(axis=2)
    spectra = means @ np.exp(-1j * np.outer(np.arange(0, knots, LANES), omega))
    # An error of timing spreads the line over the subcarriers, so its centre is taken.
    weights = np.square(np.abs(spectra)).sum(axis=0) ** 4 + 1e-30
    along *= phasors(0, -float(weights @ omega / weights.sum()) / 4, knots)


def turn_by_paths(
    along: Array, cycles: Array, ways: int, blocks_each: int, scattered_share: float
) -> None:
    """Replace each response's product with the conjugate of the paths' prediction by its turn.

    They are shaped (subcarriers, knots), and a right product is about 1. The subcarriers lie at so
    many `cycles` a sample. The paths say which turn is right on the whole, though scatter outweighs
    them here and there.
    """
    blocks = _DRIFT_BLOCKS * min(1.0, max(0.2, scattered_share / _DRIFT_SHARE))
    if ways == 4:
        # The fourth power's phase has four times the square's variance, and needs a longer mean.
        _remove_frequency_error(along, math.pi * blocks_each / blocks)
        blocks *= 4
    _remove_drift(along, cycles, ways, max(1, int(blocks) // (2 * blocks_each * LANES)))
    _likeliest_turns(along, along, ways, _SLIP_BLOCKS / blocks_each)


def keep_continuous(responses: Array, ways: int, turns: Array) -> None:
    """Take back the `turns` that would cut a short piece out of a response that runs smoothly."""
    np.conjugate(turns, out=turns)
    _likeliest_turns(turns, responses, ways, 0.0)


@subroutine
def _write_slip_costs(responses: Array, ways: int, costs: Floats) -> None:
    """For a slip just before each knot: the log-likelihood ratio of the step that it would make.

    It is zero in a null, and where the response has a step already.
    """
    steps, count = np.float32(1e-36), 0
    for knot in range(1, len(responses)):
        later, earlier = responses[unsigned(knot)], responses[unsigned(knot - 1)]
        onward = later * earlier.conjugate()
        costs[unsigned(knot)] = max(
            np.float32(0), onward.real - abs(onward.imag) * np.float32(ways == 4)
        )
        steps += squared(later - earlier)
        count += onward.real != 0
    for knot in range(len(responses)):
        costs[knot] *= np.float32(count / steps)


@lean_kernel
def _likeliest_turns(evidence: Array, responses: Array, ways: int, least_cost: float) -> None:
    """Replace the evidence by the turns that bring it nearest to 1, less the cost of their slips.

    This is a two-state Viterbi search along each row. Seen from 45 degrees, four turns are a sign
    for each of two axes.
    """
    knots, one = evidence.shape[1], np.float32(1)
    costs, leads = floats(knots + 1), floats((knots, 2))
    for i in range(len(evidence)):
        _write_slip_costs(responses[i], ways, costs)
        first = second = np.float32(0)  # the lead of the best run that ends in +1
        for knot in range(knots):
            value, cost = evidence[i, knot], costs[knot] + np.float32(least_cost)
            first = value.real - value.imag * np.float32(ways == 4) + min(cost, max(-cost, first))
            second = value.real + value.imag + min(cost, max(-cost, second))
            costs[knot], leads[knot, 0], leads[knot, 1] = cost, first, second
        for knot in range(knots - 1, -1, -1):
            at = unsigned(knot)
            first = np.copysign(one, leads[at, 0] + costs[at + 1] * first)
            second = np.copysign(one, leads[at, 1] + costs[at + 1] * second)
            other = second if ways == 4 else first
            evidence[i, at] = complex(first + other, first - other) / 2
