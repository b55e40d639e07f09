import json
import threading

import numpy as np
import pytest

from cu_receiver.sources.base import Gap
from cu_receiver.sources.recording import Recording
from tests.daemon.rig import LOSS_MARK, Scripted, daemon_for, signs

WINDOW = {"snapshot_before_s": 0.08, "snapshot_after_s": 0.04}  # 50,000 and 25,000 samples


def with_losses(count, *places):
    samples = signs(count)
    samples[list(places)] += LOSS_MARK
    return samples


def saved(folder):
    return sorted(folder.glob("snapshot-*.sigmf-data"))


def test_a_snapshot_holds_the_samples_gaps_and_events_around_a_loss(tmp_path):
    samples = with_losses(500_000, 300_000, 310_000)
    source = Scripted([samples[:270_000], Gap(1000), samples[271_000:]])
    thirty_days = 30 * 86_400 * 625_000
    daemon_for(source, thirty_days, snapshots_dir=tmp_path, los_doppler_hz=412.5, **WINDOW).run()

    (path,) = saved(tmp_path)
    expected = np.concatenate([samples[250_000:270_000], samples[271_000:325_000]])
    np.testing.assert_array_equal(np.fromfile(path, np.complex64), expected)
    metadata = json.loads(path.with_suffix(".sigmf-meta").read_text())
    notes = [(note["core:sample_start"], note["core:label"]) for note in metadata["annotations"]]
    assert notes == [(49_000, "loss"), (59_000, "loss")]
    assert "--los-doppler=412.5" in metadata["global"]["core:description"]
    assert "--modulation=bpsk" in metadata["global"]["core:description"]
    with Recording(str(path)) as recording:
        assert recording.total_samples == 75_000


def test_a_snapshot_of_two_antennas_holds_both_within_the_quota(tmp_path):
    first = with_losses(200_000, 100_000)
    source = Scripted([np.column_stack([first, 2 * first])])
    source.channels = (0, 1)
    daemon_for(source, snapshots_dir=tmp_path, snapshot_quota_mb=0.5).run()
    assert 400_000 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 500_000
    with Recording(str(saved(tmp_path)[0])) as recording:
        (both,) = recording.read(threading.Event())
    assert both[:, 0].imag.any()
    np.testing.assert_array_equal(both[:, 1], 2 * both[:, 0])


def test_the_quota_removes_the_oldest_snapshots_and_nothing_else(tmp_path):
    (tmp_path / "flight.sigmf-data").write_bytes(b"precious")
    samples = with_losses(500_000, 100_000, 200_000, 300_000, 400_000)
    daemon_for(Scripted([samples]), snapshots_dir=tmp_path, snapshot_quota_mb=1.5, **WINDOW).run()
    assert [int(path.name.split("-")[2]) for path in saved(tmp_path)] == [300_000, 400_000]
    assert len(list(tmp_path.iterdir())) == 5


def test_a_snapshot_is_shortened_to_fit_the_quota(tmp_path):
    source = Scripted([with_losses(200_000, 100_000)])
    daemon_for(source, snapshots_dir=tmp_path, snapshot_quota_mb=0.2).run()
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 200_000
    assert np.fromfile(saved(tmp_path)[0], np.complex64).imag.any()


@pytest.mark.parametrize(
    ("before_s", "after_s", "sizes"),
    [(0, 0, []), (1e-9, 5e-324, []), (0, 0.04, [25_000]), (0.04, 0, [25_000])],
)
def test_a_snapshot_may_reach_nowhere_on_either_side(tmp_path, before_s, after_s, sizes):
    window = {"snapshot_before_s": before_s, "snapshot_after_s": after_s}
    daemon = daemon_for(Scripted([with_losses(200_000, 100_000)]), snapshots_dir=tmp_path, **window)
    assert (daemon.run(), daemon.tally.locked_bits) == (0, 200_000)
    assert [path.stat().st_size // 8 for path in saved(tmp_path)] == sizes


def test_a_snapshot_that_cannot_be_saved_does_not_stop_reception(tmp_path):
    folder = tmp_path / "snapshots"
    source = Scripted([folder.rmdir, with_losses(200_000, 100_000)])
    daemon = daemon_for(source, snapshots_dir=folder, **WINDOW)
    assert daemon.run() == 0
    status = daemon.status.full()
    assert (status["problems"], status["snapshots"], status["locked_bits"]) == (1, 0, 200_000)
