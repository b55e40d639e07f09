import json
import threading

import numpy as np
import pytest

from cu_receiver.sources.base import Gap
from cu_receiver.sources.recording import Recording


@pytest.fixture
def parts():
    """I and Q as two columns of whole numbers that every type can hold, over a chunk long."""
    return np.random.default_rng(0).integers(-128, 128, (70_001, 2))


@pytest.fixture
def samples(parts):
    return (parts @ [1, 1j]).astype(np.complex64)


@pytest.fixture
def load():
    """Reads a recording whole. It gains `.samples`, and `.gaps` as (position, length) pairs."""

    def read(path, **options):
        chunks, gaps = [], []
        with Recording(str(path), **{"default_rate_hz": 625e3} | options) as recording:
            for item in recording.read(threading.Event()):
                if isinstance(item, Gap):
                    gaps.append((sum(map(len, chunks)), item.samples))
                else:
                    assert item.dtype == np.complex64
                    assert item.flags.c_contiguous
                    chunks.append(item.copy())
        recording.samples, recording.gaps = np.concatenate(chunks), gaps
        return recording

    return read


@pytest.fixture
def sigmf_pair(tmp_path):
    """Writes data and metadata, with field names given without "core:". Returns the metadata."""

    def write(data, captures=({"sample_start": 0},), **fields):
        def core(values):
            return {f"core:{key}": value for key, value in values.items() if value is not None}

        fields = {"datatype": "cf32_le", "sample_rate": 1e6, "version": "1.2.0"} | fields
        (tmp_path / fields.get("dataset", "a.sigmf-data")).write_bytes(bytes(data))
        metadata = {"global": core(fields), "captures": [core(capture) for capture in captures]}
        path = tmp_path / "a.sigmf-meta"
        path.write_text(json.dumps(metadata, indent=1))
        return path

    return write
