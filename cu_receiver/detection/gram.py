"""The entries of the Gram matrix Re(H^H H) that join the symbols on one subcarrier."""

from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import LANES, conj, get, pair, put, unsigned
from cu_receiver.jit.stack import integers
from cu_receiver.model.grid import clear
from cu_receiver.model.ofdm import Ofdm, transform
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats


@subroutine
def write_overlaps(ofdm: Ofdm, response: Response, left: int, right: int, overlaps: Array) -> None:
    """For each segment and each difference of lags: two emitters' carriers, summed where they meet.

    `overlaps` is shaped (segments, 2 span), with a difference of zero in the middle. Only
    the differences that their taps have are written.
    """
    period = ofdm.size + ofdm.prefix
    offset, span = response.offsets[right] - response.offsets[left], len(response.place)
    first_tap, pairs = response.first_tap, integers(2 * span)
    for ours in response.rows[first_tap[left] : first_tap[left + 1]]:
        for theirs in response.rows[first_tap[right] : first_tap[right + 1]]:
            pairs[span + ours - theirs] += 1
    for apart in range(period - span, span - period + 1):
        for segment in range(len(overlaps) if pairs[span + apart] else 0):
            overlap = 0j
            start, stop = response.edges[segment], response.edges[segment + 1]
            for sample in range(max(start, -apart), min(stop, period - apart)):
                root = ofdm.twiddles[-offset * (sample + apart - ofdm.prefix) & (ofdm.size - 1)]
                other = response.turn[right, sample + apart].conjugate()
                overlap += response.turn[left, sample] * other * root
            overlaps[segment, span + apart] = overlap * (1 / ofdm.size)


@subroutine
def _cluster(response: Response, tap: int, stop: int) -> int:
    """The stop of the taps from this one on that lie on consecutive rows."""
    first = tap
    while tap < stop and response.rows[tap] - response.rows[first] == tap - first:
        tap += 1
    return tap


@subroutine
def _main_taps(response: Response, emitter: int) -> tuple[int, int]:
    """The first and the stop of those that `match` uses."""
    runs, first, stop = (
        response.runs,
        response.main_runs[emitter, 0],
        response.main_runs[emitter, 1],
    )
    return runs[first, 1], runs[stop, 1] if stop < len(runs) else len(response.rows)


@subroutine
def _add_clusters(
    ofdm: Ofdm, response: Response, gains: Floats, ours: tuple[int, int], theirs: tuple[int, int],
    alone: bool, overlaps: Array, taps: Floats, lags: Floats,
) -> None:  # fmt: skip
    """Add the cross-correlation of two clusters of taps, each given by its first and its stop."""
    slots, span = response.slots, len(response.place)
    count_a, count_b = ours[1] - ours[0], theirs[1] - theirs[0]
    shift, other = response.rows[ours[0]] - response.rows[theirs[0]], count_a + 1
    put(taps, other - 1, pair(0, 0))
    put(taps, other + count_b, pair(0, 0))
    for segment in range(len(overlaps)):
        for tap in range(count_a):
            put(taps, tap, get(gains, slots[ours[0] + tap, 0] + segment))
        for tap in range(count_b):
            put(taps, other + tap, conj(get(gains, slots[theirs[0] + tap, 0] + segment)))
        # Two lags at once share their loads. Their taps lie between two rows of zeros.
        for apart in range(0 if alone and not shift else 1 - count_b, count_a, 2):
            first = max(0, apart)
            term = later = pair(0, 0)
            earlier = get(taps, other + first - apart - 1)
            for tap in range(first, min(count_a, count_b + apart + 1)):
                a, b = get(taps, tap), get(taps, other + tap - apart)
                term, later, earlier = term + a * b, later + a * earlier, b
            for lag in range(shift + apart, shift + apart + 2):
                term *= overlaps[segment, unsigned(span + lag)]
                if alone and lag:  # the opposite lag adds the same real part
                    term += term
                at = ofdm.reverse[unsigned(lag & (ofdm.size - 1))]
                put(lags, at, get(lags, at) + term)
                term = later


@subroutine
def write_gram(
    ofdm: Ofdm, response: Response, left: int, right: int, overlaps: Array, column: int,
    lags: Floats, taps: Floats, gram: Floats,
) -> None:  # fmt: skip
    """One tile's entries for two emitters, or one's energies, on each subcarrier of `left`.

    The blocks' edges are in them: two emitters in phase are told apart by a small difference of
    these large numbers. Each pair of taps adds to one lag of a correlation, and one FFT turns the
    lags into subcarriers.
    The complex entries are left in `lags`: the imaginary part is that of a quadrature rail.
    `taps` is room for both emitters' taps, a row for each of the span's.
    """
    gains, alone = response.gains[column // LANES], left == right
    first_a, stop_a = _main_taps(response, left)
    clear(lags)
    while first_a < stop_a:  # paths far apart leave most lags between them empty
        ours = first_a, _cluster(response, first_a, stop_a)
        first_b, stop_b = _main_taps(response, right)
        while first_b < (ours[1] if alone else stop_b):
            theirs = first_b, _cluster(response, first_b, stop_b)
            _add_clusters(ofdm, response, gains, ours, theirs, alone, overlaps, taps, lags)
            first_b = theirs[1]
        first_a = ours[1]
    transform(ofdm.twiddles, lags)
    for carrier in range(ofdm.size):
        put(gram, carrier, get(lags, carrier).real)
