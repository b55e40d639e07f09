import numpy as np
import pytest
from numba import njit

from cu_receiver.jit.lanes import LANES
from cu_receiver.jit.transposing import from_lanes, to_lanes


@njit(_nrt=False)
def there_and_back(series, start, step, count, rows, copy):
    to_lanes(series, start, step, count, rows)
    from_lanes(rows, count, copy, start, step)


@pytest.mark.parametrize("count", [8, 9, 15, 16, 41])
def test_each_lane_gets_its_stretch_and_nothing_else_is_touched(count):
    start, step = 3, count + 5
    series = np.arange(1, 1 + LANES * step, dtype=np.float32)
    rows, copy = np.zeros((count + 1, LANES), np.float32), np.zeros_like(series)
    there_and_back(series, start, step, count, rows, copy)
    places = start + np.arange(count)[:, None] + step * np.arange(LANES)
    assert np.array_equal(rows, np.vstack([series[places], np.zeros(LANES)]))
    assert np.array_equal(copy, series * np.isin(np.arange(len(series)), places))
