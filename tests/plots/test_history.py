import numpy as np
import pytest

from cu_receiver.outputs.plots.history import CloseUpBuffer, Spectrum, Timeline
from tests.outputs.reports import report_of


def test_the_spectrum_reads_true_in_any_chunks_and_skips_bad_samples():
    rng = np.random.default_rng(0)
    samples = rng.standard_normal(200_000).view(complex) + 1j ** np.arange(100_000)
    samples[5000] = np.nan
    whole, chunked = Spectrum(), Spectrum()
    whole.add(samples)
    for chunk in np.split(samples, np.sort(rng.integers(0, len(samples), 200))):
        chunked.add(chunk)
    assert chunked.power == pytest.approx(whole.power)
    assert whole.power.argmax() == len(whole.power) * 3 // 4
    assert np.median(whole.power) == pytest.approx(2, rel=0.03)


def test_a_long_timeline_stays_small_and_even():
    timeline = Timeline()
    timeline.add(report_of(n, n + 1) for n in range(5000))
    assert [channel.sample for channel, _ in timeline.moments] == list(range(0, 5000, 8))
    assert timeline.tally.samples == 5000


@pytest.mark.parametrize("chunk", [1, 7, 1000])
@pytest.mark.parametrize(
    ("end", "gap", "start"),
    [(60, (), 40), (5, (), 0), (500, (), 80), (60, (50, 55), 55), (60, (70, 75), 40)],
)
def test_the_window_holds_unbroken_samples_near_its_place(chunk, end, gap, start):
    window, parts = CloseUpBuffer(end, 20), np.split(np.arange(100), gap)
    for index, part in enumerate(parts):
        if index == 1:
            window.gap(len(part))
            continue
        for first in range(0, len(part), chunk):
            window.add(part[first : first + chunk])
    assert window.start == start
    assert window.samples.tolist() == list(range(start, start + 20))
