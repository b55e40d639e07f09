"""The entries of the Gram matrix Re(H^H H) that join the symbols on one subcarrier."""

from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import LANES, conj, get, pair, put, unsigned
from cu_receiver.model.grid import clear
from cu_receiver.model.ofdm import Ofdm, transform
from cu_receiver.model.response import Response
from cu_receiver.support.arrays import Array, Floats


@subroutine
def write_overlaps(ofdm: Ofdm, response: Response, left: int, right: int, overlaps: Array) -> None:
    """For each segment and each difference of lags: two emitters' carriers, summed where they meet.

    `overlaps` is shaped (segments, 2 span), with a difference of zero in the middle.
    """
    period, half = ofdm.size + ofdm.prefix, ofdm.size // 2
    offset, span = response.offsets[right] - response.offsets[left], len(response.place)
    for segment in range(len(overlaps)):
        for apart in range(period - span, span - period + 1):
            overlap = 0j
            start, stop = ofdm.edges[segment], ofdm.edges[segment + 1]
            for sample in range(max(start, -apart), min(stop, period - apart)):
                power = -offset * (sample + apart - ofdm.prefix)
                root = ofdm.twiddles[power & (half - 1)] * (-1 if power & half else 1)
                other = response.turn[right, sample + apart].conjugate()
                overlap += response.turn[left, sample] * other * root
            overlaps[segment, span + apart] = overlap * (1 / ofdm.size)


@subroutine
def _spread_out(
    response: Response, emitter: int, segment: int, column: int, taps: Floats,
    offset: int,
) -> tuple[int, int]:  # fmt: skip
    """The taps that `match` uses, each at its own row. Returns the first row and the last."""
    gains, runs = response.gains[column // LANES], response.runs
    first, stop = response.main_runs[emitter, 0], response.main_runs[emitter, 1]
    low = row = runs[first, 0]
    put(taps, offset + row - 1, pair(0, 0))
    last = runs[stop, 1] if stop < len(runs) else len(response.rows)
    for tap in range(runs[first, 1], last):
        while row < response.rows[tap]:
            put(taps, offset + row, pair(0, 0))
            row += 1
        put(taps, offset + row, get(gains, response.slots[tap, 0] + segment))
        row += 1
    put(taps, offset + row, pair(0, 0))
    return low, row - 1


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
    segments, span = len(overlaps), len(response.place)
    clear(lags)
    for segment in range(segments):
        low_a, high_a = _spread_out(response, left, segment, column, taps, 1)
        low_b, high_b, other = low_a, high_a, 1
        if left != right:
            other = 1 + len(taps) // 2
            low_b, high_b = _spread_out(response, right, segment, column, taps, other)
        # Two lags at once share their loads. The taps lie between two rows of zeros.
        for apart in range(0 if left == right else low_a - high_b, high_a - low_b + 1, 2):
            first, last = max(low_a, low_b + apart), min(high_a, high_b + apart + 1)
            term = later = pair(0, 0)
            earlier = conj(get(taps, other + first - apart - 1))
            for row in range(first, last + 1):
                ours, theirs = get(taps, 1 + row), conj(get(taps, other + row - apart))
                term, later, earlier = term + ours * theirs, later + ours * earlier, theirs
            for lag in range(apart, apart + 2):
                term *= overlaps[segment, unsigned(span + lag)]
                if left == right and lag:  # the opposite lag adds the same real part
                    term += term
                at = ofdm.reverse[unsigned(lag & (ofdm.size - 1))]
                put(lags, at, get(lags, at) + term)
                term = later
    transform(ofdm.twiddles, lags)
    for carrier in range(ofdm.size):
        put(gram, carrier, get(lags, carrier).real)
