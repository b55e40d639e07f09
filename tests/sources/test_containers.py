"""WAV, .npy and .mat, mostly as scipy and numpy write them, and every format damaged."""

import struct
import tarfile
import threading
import tracemalloc
import wave
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat, wavfile

from cu_receiver.errors import InputError
from cu_receiver.sources.recording import Recording
from cu_receiver.sources.sigmf_writer import sigmf_paths

PCM_16 = struct.pack("<HHIIHH", 1, 2, 2_000_000, 8_000_000, 4, 16)


def chunk(name, contents, size=None):
    padding = bytes(len(contents) % 2)
    return name + struct.pack("<I", len(contents) if size is None else size) + contents + padding


def wav(path, *chunks, magic=b"RIFF"):
    path.write_bytes(magic + bytes(4) + b"WAVE" + b"".join(chunks))
    return path


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4", "f8"])
def test_wav(dtype, parts, samples, load, tmp_path):
    path = tmp_path / "baseband_915000000Hz_10-11-12_01-02-2024.WAV"
    wavfile.write(path, 2_000_000, (parts + 128 * (dtype == "u1")).astype(dtype))
    recording = load(path)
    assert_array_equal(recording.samples, samples)
    assert (recording.rate_hz, recording.frequency_hz, recording.warnings) == (2e6, 915e6, [])


def test_wav_of_24_bits(parts, samples, load, tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, 3, 1_000_000, 0, "NONE", ""))
        file.writeframes((parts * 60_001).astype("<i4").view("u1").reshape(-1, 4)[:, :3].tobytes())
    assert_array_equal(load(tmp_path / "a.wav").samples, samples * 60_001)


def test_rf64_extensible_with_chunks_on_both_sides(parts, samples, load, tmp_path):
    data = bytes(parts.astype("<i2"))
    path = wav(
        tmp_path / "a.wav",
        chunk(b"ds64", struct.pack("<QQQI", 0, len(data), len(parts), 0)),
        chunk(b"JUNK", b"odd"),
        chunk(b"fmt ", b"\xfe\xff" + PCM_16[2:] + struct.pack("<HHII12x", 22, 16, 3, 1)),
        chunk(b"auxi", struct.pack("<HH28xI128x", 2024, 1, 433_920_000)),
        chunk(b"data", data, 0xFFFFFFFF),
        chunk(b"LIST", b"INFOx"),
        magic=b"RF64",
    )
    recording = load(path)
    assert_array_equal(recording.samples, samples)
    assert (recording.frequency_hz, recording.warnings) == (433.92e6, [])


@pytest.mark.parametrize("size", [0, 1000, 10**7, 0xFFFFFFFF])
def test_wav_with_a_wrong_length(size, parts, samples, load, tmp_path):
    data = chunk(b"data", bytes(parts.astype("<i2")), size)
    recording = load(wav(tmp_path / "a.wav", chunk(b"fmt ", PCM_16), data))
    assert_array_equal(recording.samples, samples)
    assert "reading to the end" in recording.warnings[0]


def test_wav_whose_length_wrapped_past_4_gib(tmp_path):
    path = wav(tmp_path / "a.wav", chunk(b"fmt ", PCM_16), chunk(b"data", b"", 400))
    with path.open("r+b") as file:
        file.seek(44 + 2**32 + 400)
        file.write(chunk(b"LIST", b"INFO"))
    with Recording(str(path)) as recording:
        assert recording.total_samples == 2**30 + 100


@pytest.mark.parametrize(("shape", "reason"), [((9,), "mono"), ((9, 4), "4 ch"), ((0, 2), "empty")])
def test_wav_that_is_not_iq(shape, reason, load, tmp_path):
    wavfile.write(tmp_path / "a.wav", 48_000, np.ones(shape, "i2"))
    with pytest.raises(InputError, match=reason):
        load(tmp_path / "a.wav")


ARRAYS = {
    "single": lambda x, iq: x,
    "double": lambda x, iq: x.astype(">c16"),
    "column": lambda x, iq: x[:, None],
    "two columns": lambda x, iq: iq.astype("i2"),
    "two rows": lambda x, iq: np.ascontiguousarray(iq.T, "f4"),
    "transposed": lambda x, iq: iq.T,
    "unsigned": lambda x, iq: (iq + 128).astype("u1"),
}


@pytest.mark.parametrize("form", ARRAYS)
def test_npy(form, parts, samples, load, tmp_path):
    np.save(tmp_path / "a.npy", ARRAYS[form](samples, parts))
    assert_array_equal(load(tmp_path / "a.npy").samples, samples)


@pytest.mark.parametrize(
    ("array", "reason"),
    [(np.ones(9), "real-valued"), (np.ones((3, 9), "c8"), "shape"), (np.array([{}]), "numbers")],
)
def test_npy_that_is_not_iq(array, reason, load, tmp_path):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=reason):
        load(tmp_path / "a.npy")


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("form", [*ARRAYS, "apart"])
def test_mat(form, compressed, parts, samples, load, tmp_path):
    variables = {"note": "text", "meta": {"a": 1}, "t": np.arange(99.0), "Fs": 2e6, "none": []}
    if form == "apart":
        variables |= {"I": samples.real, "Q": parts[:, 1]}
    else:
        variables["received"] = ARRAYS[form](samples, parts)
    savemat(tmp_path / "a.mat", variables | {"center_freq": 2.4e9}, do_compression=compressed)
    recording = load(tmp_path / "a.mat")
    assert_array_equal(recording.samples, samples)
    assert (recording.rate_hz, recording.frequency_hz) == (2e6, 2.4e9)


def test_mat_doubles_stored_as_small_integers_and_big_endian(load, tmp_path):
    def element(kind, contents):
        return struct.pack(">II", kind, len(contents)) + contents + bytes(-len(contents) % 8)

    complex_double, shape = struct.pack(">II", 0x806, 0), struct.pack(">II", 3, 1)
    head = element(6, complex_double) + element(5, shape) + element(1, b"x")
    body = element(2, bytes([1, 200, 3])) + element(3, struct.pack(">3h", -300, 0, 7))
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI"
    (tmp_path / "a.mat").write_bytes(header + element(14, head + body))
    assert_array_equal(load(tmp_path / "a.mat").samples, [1 - 300j, 200, 3 + 7j])


def test_mat_that_cannot_be_used(samples, load, tmp_path):
    path = tmp_path / "a.mat"
    for variables, options, reason in [
        ({"x": samples.real}, {}, "real-valued"),
        ({"tx": samples, "rx": samples}, {}, "'tx' and 'rx' could each be"),
        ({"s": {"x": samples}}, {}, "outside any struct"),
        ({"x": samples}, {"format": "4"}, "-v7"),
    ]:
        savemat(path, variables, **options)
        with pytest.raises(InputError, match=reason):
            load(path)
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(500))
    with pytest.raises(InputError, match=r"v7\.3.*save it again.*-v7"):
        load(path)


@pytest.fixture
def save(sigmf_pair, tmp_path):
    def write(name, samples):
        path = tmp_path / name
        captures = [{"sample_start": 0}, {"sample_start": 9, "global_index": 20}]
        pair = sigmf_paths(sigmf_pair(samples, captures))
        if name.endswith(".wav"):
            wavfile.write(path, 10**6, samples.view("f4").reshape(-1, 2))
        elif name.endswith(".npy"):
            np.save(path, samples)
        elif name.endswith(".mat"):
            savemat(path, {"fs": 1e6, "x": samples}, do_compression=name == "packed.mat")
        elif name.endswith(".zip"):
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                for member in pair:
                    archive.write(member, member.name)
        elif name.endswith(".gz"):
            with tarfile.open(path, "w:gz") as archive:
                for member in pair:
                    archive.add(member, member.name)
        return path

    return write


NAMES = ["a.wav", "a.npy", "a.mat", "packed.mat", "a.sigmf-meta", "a.sigmf.gz", "a.sigmf.zip"]


@pytest.mark.parametrize("name", NAMES)
def test_memory_does_not_grow_with_the_file(name, save):
    path = save(name, np.full(2_000_000, 1 + 2j, np.complex64))
    tracemalloc.start()
    with Recording(str(path), rate_hz=1e6) as recording:
        items = recording.read(threading.Event())
        count = sum(len(item) for item in items if isinstance(item, np.ndarray))
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == 2_000_000
    assert peak_bytes < 4e6


@pytest.mark.parametrize("name", NAMES[:4])
def test_a_cut_file_gives_what_is_there(name, samples, save, load):
    path = save(name, samples)
    path.write_bytes(path.read_bytes()[:-1001])
    recording = load(path)
    assert len(samples) - 1000 < len(recording.samples) < len(samples)
    assert_array_equal(recording.samples, samples[: len(recording.samples)])
    assert recording.warnings


@pytest.mark.parametrize("name", NAMES)
def test_damage_is_read_through_or_refused_in_one_line(name, samples, save, load):
    path = save(name, samples[:20])
    original, rng, refusals = path.read_bytes(), np.random.default_rng(0), []
    for _ in range(400):
        data = np.frombuffer(original, np.uint8).copy()
        data[rng.integers(len(data), size=2)] = rng.choice([0, 255, *rng.integers(256, size=2)], 2)
        path.write_bytes(data[: rng.choice([len(data), rng.integers(len(data))], p=[0.8, 0.2])])
        try:
            load(path)
        except InputError as error:
            refusals.append(str(error))
    assert refusals
    assert all(message.isprintable() and name in message for message in refusals)
