import json
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
import sigmf
from numpy.testing import assert_array_equal

from cu_receiver.errors import InputError
from cu_receiver.sources.sigmf_writer import SigmfWriter, sigmf_paths

WIDE = ["f32", "f64", "i32", "i16", "u32", "u16"]


@pytest.mark.parametrize("name", ["ci8", "cu8", *(f"c{t}_{o}" for t in WIDE for o in ("le", "be"))])
def test_every_complex_type(name, parts, samples, sigmf_pair, load):
    bits = int(name[2:].split("_")[0])
    dtype = f"{'>' if name.endswith('be') else '<'}{name[1]}{bits // 8}"
    stored = (parts + (name[1] == "u") * 2 ** (bits - 1)).astype(dtype)
    recording = load(sigmf_pair(stored, datatype=name))
    assert_array_equal(recording.samples, samples)
    assert recording.total_samples == len(samples)
    assert recording.description == f"{name}, 1 MS/s (from the SigMF metadata)"
    assert recording.warnings == []


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf-data", "a"])
def test_by_any_name(name, samples, sigmf_pair, load, tmp_path):
    sigmf_pair(samples, [{"sample_start": 0, "frequency": 2.4e9}])
    recording = load(tmp_path / name)
    assert_array_equal(recording.samples, samples)
    assert (recording.rate_hz, recording.frequency_hz) == (1e6, 2.4e9)
    assert recording.paths == [tmp_path / "a.sigmf-data", tmp_path / "a.sigmf-meta"]


@pytest.mark.parametrize("name", ["A.SIGMF-META", "A.SIGMF-DATA"])
def test_in_capitals(name, samples, sigmf_pair, load, tmp_path):
    for path in sigmf_paths(sigmf_pair(samples)):
        path.rename(path.with_name(path.name.upper()))
    assert load(tmp_path / name).rate_hz == 1e6


@pytest.mark.parametrize("suffix", ["", ".gz", ".xz", ".zip"])
def test_archive(suffix, samples, sigmf_pair, load, tmp_path):
    captures = [{"sample_start": 0}, {"sample_start": 9, "global_index": 12}]
    pair = sigmf_paths(sigmf_pair(samples[:5000], captures))
    path = tmp_path / f"packed.sigmf{suffix}"
    zipped = suffix == ".zip"
    with zipfile.ZipFile(path, "w") if zipped else tarfile.open(path, f"w:{suffix[1:]}") as archive:
        for member in pair:
            (archive.write if zipped else archive.add)(member, f"a/{member.name}")
    recording = load(path)
    assert_array_equal(recording.samples, samples[:5000])
    assert (recording.gaps, recording.paths) == ([(9, 3)], [path])


def test_archive_made_by_the_sigmf_package(samples, sigmf_pair, load, tmp_path):
    meta_path = sigmf_pair(samples)
    meta_path.write_text(json.dumps(json.loads(meta_path.read_text()) | {"annotations": []}))
    sigmf.fromfile(meta_path).archive(tmp_path / "packed.sigmf")
    assert_array_equal(load(tmp_path / "packed.sigmf").samples, samples)


def test_archive_of_two_recordings_is_refused(samples, sigmf_pair, load, tmp_path):
    with tarfile.open(tmp_path / "two.sigmf", "w") as archive:
        for folder in "xy":
            archive.add(sigmf_pair(samples), f"{folder}/a.sigmf-meta")
    with pytest.raises(InputError, match="holds 2 SigMF recordings"):
        load(tmp_path / "two.sigmf")


@pytest.mark.parametrize("first", [0, 1000])
def test_captures_and_gaps(first, samples, sigmf_pair, load):
    starts_and_indices = [(0, 5000), (100, 5100), (200, 5250), (300, None), (400, 5457), (500, 0)]
    captures = [{"sample_start": first + s, "global_index": i} for s, i in starts_and_indices]
    recording = load(sigmf_pair(samples, captures, offset=first))
    assert_array_equal(recording.samples, samples)
    assert recording.gaps == [(200, 50), (400, 7), (500, None)]
    assert recording.total_samples == len(samples) + 57
    assert "goes backwards" in recording.warnings[0]


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.dat"])
def test_header_and_trailing_bytes(name, samples, sigmf_pair, load, tmp_path):
    text = b"made by some recorder\n" * 50
    data = text + bytes(samples[:500]) + b"xyz" + bytes(samples[500:]) + b"end"
    captures = [
        {"sample_start": 0, "header_bytes": len(text)},
        {"sample_start": 500, "header_bytes": 3},
    ]
    sigmf_pair(data, captures, dataset="a.dat", trailing_bytes=3)
    recording = load(tmp_path / name)
    assert_array_equal(recording.samples, samples)
    assert (recording.gaps, recording.warnings) == ([], [])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_metadata_as_editors_save_it(encoding, samples, sigmf_pair, load):
    path = sigmf_pair(samples, sample_rate="2.5e6", author="Zoe")
    path.write_bytes(path.read_text().replace("Zoe", "Zoë").replace("\n", "\r\n").encode(encoding))
    assert load(path).rate_hz == 2.5e6


def test_no_rate_is_assumed_openly_or_refused(samples, sigmf_pair, load):
    path = sigmf_pair(samples, captures=[], sample_rate=None)
    assert "625 kS/s (assumed" in load(path).description
    with pytest.raises(InputError, match="add --sample-rate"):
        load(path, default_rate_hz=None)


def test_flags_override_the_metadata(parts, samples, sigmf_pair, load):
    path = sigmf_pair(parts.astype("<i2"), datatype="rf32_le")
    recording = load(path, format="CI16", rate_hz=2e6, frequency_hz=1e9)
    assert_array_equal(recording.samples, samples)
    assert recording.description == (
        "ci16_le (from --format), 2 MS/s (from --sample-rate), tuned to 1 GHz (from --frequency)"
    )


def test_two_channels_are_both_read_unless_one_is_chosen(samples, sigmf_pair, load):
    columns = np.column_stack([samples, -samples])
    path = sigmf_pair(columns, num_channels=2)
    both = load(path)
    assert_array_equal(both.samples, columns)
    assert (both.warnings, both.total_samples) == ([], len(samples))
    assert both.description.endswith("channels 0 and 1")
    assert_array_equal(load(path, channels=(0,)).samples, samples)
    assert_array_equal(load(path, channels=(1,)).samples, -samples)
    assert_array_equal(load(path, swap_iq=True).samples, 1j * columns.conj())
    with pytest.raises(InputError, match="asks for channel 2, and it has channels 0 to 1"):
        load(path, channels=(0, 2))


def test_of_more_channels_the_first_is_read_unless_others_are_chosen(samples, sigmf_pair, load):
    columns = np.column_stack([samples, -samples, 2 * samples])
    path = sigmf_pair(columns, num_channels=3)
    recording = load(path)
    assert_array_equal(recording.samples, samples)
    assert "reading the first" in recording.warnings[0]
    assert_array_equal(load(path, channels=(0, 2)).samples, columns[:, ::2])


def test_data_cut_short_of_its_captures(samples, sigmf_pair, load):
    captures = [{"sample_start": 0}, {"sample_start": 900, "global_index": 1000}]
    recording = load(sigmf_pair(bytes(samples)[: 8 * 800 + 3], captures))
    assert_array_equal(recording.samples, samples[:800])
    assert recording.gaps == []
    assert len(recording.warnings) == 2


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"datatype": "rf32_le"}, "real-valued"),
        ({"datatype": "\x1b[2J"}, r"'\\x1b\[2J' is not a sample format"),
        ({"datatype": None}, "add --format"),
        ({"sample_rate": -1}, "impossible"),
        ({"sample_rate": "2,5"}, "core:sample_rate.*no comma"),
        ({"captures": [{"sample_start": -1}]}, "core:sample_start"),
        ({"captures": [{}, {"sample_start": 1, "global_index": 10**15}]}, "limit is an hour"),
        ({"dataset": "./a.dat"}, "same folder"),
    ],
)
def test_bad_metadata_is_named(fields, reason, samples, sigmf_pair, load):
    with pytest.raises(InputError, match=reason):
        load(sigmf_pair(samples, **fields))


def test_half_a_pair_is_named(samples, sigmf_pair, load, tmp_path):
    data_path, meta_path = sigmf_paths(sigmf_pair(samples))
    alone = shutil.move(data_path, tmp_path / "b.sigmf-data")
    with pytest.raises(InputError, match=r"there is no a\.sigmf-data"):
        load(meta_path)
    with pytest.raises(InputError, match=r"no \.sigmf-meta file"):
        load(alone)
    assert_array_equal(load(alone, format="cf32").samples, samples)


def test_a_neighbours_broken_metadata_does_not_block_a_file(samples, load, tmp_path):
    samples.tofile(tmp_path / "a.cf32")
    (tmp_path / "a.sigmf-meta").write_text("{")
    assert "ignoring" in load(tmp_path / "a.cf32").warnings[0]


def test_what_we_write_is_valid_and_reads_back(samples, load, tmp_path):
    with SigmfWriter(tmp_path / "take.1", 2.5e6, 2.4e9, "a test") as writer:
        for chunk, gaps in zip(np.split(samples, [10, 30]), ([4, 5], [None], [8]), strict=True):
            writer.write(chunk)
            for lost in gaps:
                writer.gap(lost)
        writer.annotate(20, 5, "second")
        writer.annotate(np.int64(3), 5, "first", "with a comment")
    theirs = sigmf.fromfile(writer.meta_path)
    theirs.validate()
    assert_array_equal(theirs.read_samples(), samples)
    assert [note["core:label"] for note in theirs.get_annotations()] == ["first", "second"]
    ours = load(tmp_path / "take.1.sigmf-data")
    assert_array_equal(ours.samples, samples)
    assert (ours.gaps, ours.rate_hz, ours.frequency_hz) == ([(10, 9), (30, None)], 2.5e6, 2.4e9)
    assert sorted(tmp_path.iterdir()) == sorted(ours.paths)


def test_a_recording_replays_before_it_is_closed(samples, load, tmp_path):
    with SigmfWriter(tmp_path / "a", 2e6) as writer:
        writer.write(samples)
        assert load(writer.meta_path).rate_hz == 2e6


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(InputError, match=r"cannot write .*No such file") as caught:
        SigmfWriter(tmp_path / "missing" / "a", 1e6)
    assert isinstance(caught.value, OSError)
