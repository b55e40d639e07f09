"""Writes a stream, with its gaps and annotations, as a cf32_le SigMF recording."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.support.arrays import Array
from cu_receiver.support.text import printable

DATA_SUFFIX = ".sigmf-data"
META_SUFFIX = ".sigmf-meta"
UNKNOWN_GAP_KEY = "cu_receiver:follows_gap"
"""Marks a capture that follows a gap of unknown length, which SigMF's core cannot say."""

_EXTENSION = {"name": "cu_receiver", "version": "1.0.0", "optional": True}
_SAVE_INTERVAL_S = 1.0  # a burst of gaps must not rewrite the metadata for each one


class WriteError(InputError, OSError):
    """A recording cannot be written: one line for a command, an OSError for a daemon."""


def sigmf_paths(path: Path | str) -> tuple[Path, Path]:
    """The data file and the metadata file, from the name of either or their common stem."""
    path = Path(path)
    named = path.suffix.lower() in (DATA_SUFFIX, META_SUFFIX, ".sigmf")
    stem = path.with_suffix("") if named else path
    return Path(f"{stem}{DATA_SUFFIX}"), Path(f"{stem}{META_SUFFIX}")


class SigmfWriter:
    """The metadata is there from the start, so a recording that is cut off still replays."""

    def __init__(
        self,
        path: Path | str,
        rate_hz: float,
        frequency_hz: float | None = None,
        description: str = "",
        *,
        channels: int = 1,
    ) -> None:
        """With more than one of `channels`, `write` takes a column for each."""
        self.data_path, self.meta_path = sigmf_paths(path)
        self.samples_written = 0
        self._global = {
            "core:datatype": "cf32_le",
            "core:sample_rate": float(rate_hz),
            "core:version": "1.2.0",
            "core:recorder": "cu-receiver",
            "core:extensions": [_EXTENSION],
        } | ({"core:description": description} if description else {})
        if channels > 1:
            self._global["core:num_channels"] = channels
        self._tuning = {} if frequency_hz is None else {"core:frequency": float(frequency_hz)}
        self._samples_lost = 0
        self._captures = [self._capture()]
        self._next_capture: dict[str, Any] | None = None
        self._annotations: list[dict[str, Any]] = []
        with _writing(self.data_path):
            self._file = self.data_path.open("wb")
        try:
            self._save_metadata()
        except WriteError:
            self._file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def write(self, samples: Array) -> None:
        if self._next_capture and len(samples):
            self._captures.append(self._next_capture)
            self._next_capture = None
            if time.monotonic() - self._saved_at > _SAVE_INTERVAL_S:
                self._save_metadata()
        with _writing(self.data_path):
            self._file.write(np.ascontiguousarray(samples, "<c8").data)
        self.samples_written += len(samples)

    def gap(self, samples: int | None) -> None:
        """Note lost samples; None if their number is unknown. Only gaps between samples count."""
        if samples == 0 or not self.samples_written:
            return
        self._samples_lost += int(samples or 0)
        unknown = {UNKNOWN_GAP_KEY: True} if samples is None else {}
        self._next_capture = (self._next_capture or {}) | self._capture() | unknown

    def annotate(self, start: int, count: int, label: str, comment: str = "") -> None:
        """Label `count` samples. As in SigMF, `start` counts written samples and not gaps."""
        self._annotations.append(
            {"core:sample_start": int(start), "core:sample_count": int(count), "core:label": label}
            | ({"core:comment": comment} if comment else {})
        )

    def close(self) -> None:
        try:
            with _writing(self.data_path):
                self._file.close()
        finally:
            self._save_metadata()

    def _capture(self) -> dict[str, Any]:
        start = self.samples_written
        position = {"core:sample_start": start, "core:global_index": start + self._samples_lost}
        return position | self._tuning

    def _save_metadata(self) -> None:
        annotations = sorted(self._annotations, key=lambda note: note["core:sample_start"])
        metadata = {"global": self._global, "captures": self._captures, "annotations": annotations}
        draft = self.meta_path.with_suffix(".sigmf-new")
        with _writing(self.meta_path):
            try:
                draft.write_text(json.dumps(metadata, indent=2) + "\n")
                draft.replace(self.meta_path)
            finally:
                with suppress(OSError):
                    draft.unlink()
        self._saved_at = time.monotonic()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WriteError(f"cannot write {printable(path)}: {error.strerror}") from error
