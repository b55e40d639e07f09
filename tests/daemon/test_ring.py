import threading

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from cu_receiver.daemon.ring import Ring
from cu_receiver.sources.base import Gap

GAPS = st.builds(Gap, st.none() | st.integers(1, 50))
SIZES = {"capacity": st.integers(1, 200), "batch": st.integers(1, 100)}
QUICK = settings(derandomize=True, deadline=None, max_examples=100)


def counting(start, count):
    return np.arange(start, start + count).astype(np.complex64)


def spelt_out(item):
    return [item] if isinstance(item, Gap) else item.real.tolist()


@QUICK
@given(script=st.lists(st.integers(0, 300) | GAPS, max_size=20), **SIZES)
def test_a_waiting_writer_loses_nothing_and_gaps_keep_their_place(script, capacity, batch):
    ring = Ring(capacity, batch)
    items = [it if isinstance(it, Gap) else counting(1000 * n, it) for n, it in enumerate(script)]

    def write():
        for item in items:
            (ring.gap if isinstance(item, Gap) else ring.write)(item)
        ring.close()

    threading.Thread(target=write, daemon=True).start()
    got = [value for item in ring for value in spelt_out(item)]
    assert got == [value for item in items for value in spelt_out(item)]
    assert ring.fill == 0


@QUICK
@given(script=st.lists(st.tuples(st.integers(100, 300), st.booleans()), max_size=20), **SIZES)
def test_an_overrun_keeps_sample_time_true(script, capacity, batch):
    ring = Ring(capacity, batch)
    reader = iter(ring)
    written = dropped = position = lost = 0

    def check(item):
        nonlocal position, lost
        if isinstance(item, Gap):
            position, lost = position + item.samples, lost + item.samples
        else:
            np.testing.assert_array_equal(item, counting(position, len(item)))
            position += len(item)

    for count, then_read in script:
        dropped += ring.offer(counting(written, count))
        written += count
        if then_read:
            check(next(reader))
    ring.close()
    for item in reader:
        check(item)
    assert (position, lost) == (written, dropped)


@QUICK
@given(counts=st.lists(st.integers(0, 300), max_size=10), **SIZES)
def test_two_channels_stay_side_by_side(counts, capacity, batch):
    ring, series = Ring(capacity, batch, channels=2), counting(0, sum(counts))
    columns = np.array([series, -series]).T

    def write():
        for chunk in np.split(columns, np.cumsum(counts, dtype=int)):
            ring.write(chunk)
        ring.close()

    threading.Thread(target=write, daemon=True).start()
    assert [row for item in ring for row in item.tolist()] == columns.tolist()


def test_a_stuck_reader_gets_one_gap_and_then_only_fresh_samples():
    ring = Ring(100, 25)
    assert sum(ring.offer(counting(start, 10)) for start in range(0, 10_020, 10)) == 10_000
    ring.close()
    got = [value for item in ring for value in spelt_out(item)]
    assert got == [Gap(10_000), *range(10_000, 10_020)]


def test_dropping_the_backlog_spares_what_the_reader_holds_and_keeps_its_gaps():
    ring = Ring(100, 10)
    ring.offer(counting(0, 50))
    reader = iter(ring)
    held = next(reader)
    ring.gap(Gap(7))
    ring.gap(Gap(None))
    assert ring.offer(counting(50, 140)) == 90
    np.testing.assert_array_equal(held, counting(0, 10))
    ring.close()
    got = [value for item in reader for value in spelt_out(item)]
    assert got == [Gap(97), Gap(None), *range(100, 190)]


def test_small_chunks_reach_the_reader_in_batches_and_a_trickle_is_not_held_back():
    ring = Ring(1000, 100)
    for _ in range(21):
        ring.write(counting(0, 10))
    reader = iter(ring)
    assert [len(next(reader)) for _ in range(3)] == [100, 100, 10]
