"""Any recording as a source: SigMF, raw samples, WAV, .npy or .mat, from a file or a pipe."""

import lzma
import math
import struct
import tarfile
import threading
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.settings import MAX_ANTENNAS, checked_channels
from cu_receiver.sources.base import Gap, describe_channels
from cu_receiver.sources.formats.identify import STDIN, identify
from cu_receiver.sources.formats.layout import Interleaved
from cu_receiver.sources.formats.names import settings_from_name
from cu_receiver.sources.formats.raw import refuse_foreign
from cu_receiver.sources.formats.sample_types import parse_sample_type
from cu_receiver.sources.formats.streams import Pipe, read_head
from cu_receiver.support.arrays import Samples
from cu_receiver.support.text import printable
from cu_receiver.support.units import format_hz, format_rate

MAX_GAPS_S = 3600.0
"""Lost time is written out as zero bits, so a wrong index must not ask for years of it."""

_CHUNK_SAMPLES = 1 << 16  # half a megabyte: few calls, and still in the cache when it is used
_DAMAGE = (
    lzma.LZMAError, struct.error, tarfile.TarError, zipfile.BadZipFile, zlib.error,
    NotImplementedError, OverflowError, UnicodeError,
)  # fmt: skip
_INSPECTED_SAMPLES = 4096
_WILD_LEVEL = 1e15  # no radio's units come near this, and other types read as floats pass it


class Recording:
    """A `Source` that is never dropped from. A file can be read again, and a pipe only once."""

    offset_hz = 0.0
    gain_db = None
    live = False

    def __init__(
        self,
        name: str,
        *,
        format: str | None = None,
        rate_hz: float | None = None,
        frequency_hz: float | None = None,
        swap_iq: bool = False,
        channels: tuple[int, ...] | None = None,
        default_rate_hz: float | None = None,
    ) -> None:
        """Open the file `name`, or standard input for "-". Arguments override what it says.

        `default_rate_hz` is assumed if nothing gives a rate; without it, that is an error.
        """
        self.warnings: list[str] = []
        self._name = "standard input" if name == "-" else printable(name)
        self.swap_iq = swap_iq
        forced_type = None if format is None else parse_sample_type(format)
        if not name or "\0" in name:
            raise InputError(f"'{self._name}' is not a file name")
        with ExitStack() as resources, self._naming_errors():
            path = STDIN if name == "-" else Path(name)
            self._input, self._layout = identify(path, forced_type, resources, self._warn)
            self.sample_type = self._layout.body.sample_type
            self.paths = [self._input.path, *self._layout.other_paths]
            self._choose_channels(channels)
            self._settle(rate_hz, frequency_hz, default_rate_hz)
            self._count_samples()
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def read(
        self, stop: threading.Event, chunk_samples: int = _CHUNK_SAMPLES
    ) -> Iterator[Samples | Gap]:
        """Chunks of up to so many samples. From a pipe, a chunk is whatever has arrived."""
        with self._naming_errors():
            if isinstance(self._input.stream, Pipe):
                self._check_pipe(self._input.stream, stop)
            seen = 0
            for item in self._items(stop, chunk_samples):
                if isinstance(item, Gap):
                    yield item
                    continue
                if not seen:
                    self._inspect(item[:_INSPECTED_SAMPLES])
                seen += len(item)
                yield swapped(item) if self.swap_iq else item
            if not seen and not stop.is_set():
                raise InputError("it is empty: it holds no whole sample")

    def close(self) -> None:
        self._resources.close()

    def _choose_channels(self, wanted: tuple[int, ...] | None) -> None:
        """Two channels are taken for two antennas. Of more, nothing says which belong together."""
        body = self._layout.body
        self._held_channels = held = body.channels if isinstance(body, Interleaved) else 1
        if wanted is None and held > MAX_ANTENNAS:
            self._warn(f"it holds {held} channels: reading the first; --channels picks one or two")
        default = tuple(range(held)) if held <= MAX_ANTENNAS else (0,)
        self.channels = default if wanted is None else checked_channels(wanted)
        if self.channels[-1] >= held:
            has = "only channel 0" if held == 1 else f"channels 0 to {held - 1}"
            raise InputError(f"--channels asks for channel {self.channels[-1]}, and it has {has}")
        if isinstance(body, Interleaved):
            self._layout = replace(self._layout, body=replace(body, chosen=self.channels))

    def _settle(
        self, rate_hz: float | None, frequency_hz: float | None, default_rate_hz: float | None
    ) -> None:
        """Choose the rate and the frequency, and say where they and the type came from."""
        layout = self._layout
        named_rate_hz, named_frequency_hz = settings_from_name(self._input.path)
        rate = _first_known(
            (rate_hz, "from --sample-rate"),
            (layout.rate_hz, f"from {layout.origin}"),
            (named_rate_hz, "from the file's name"),
            (default_rate_hz, "assumed, as nothing gives a rate: --sample-rate sets it"),
        )
        if not rate:
            raise InputError("nothing gives its sample rate: add --sample-rate")
        if not 0 < rate[0] < math.inf:
            raise InputError(f"a sample rate of {rate[0]:g} ({rate[1]}) is impossible: "
                             "give the right one with --sample-rate")  # fmt: skip
        tuning = _first_known(
            (frequency_hz, "from --frequency"),
            (layout.frequency_hz, f"from {layout.origin}"),
            (named_frequency_hz, "from the file's name"),
        )
        tuning = tuning if tuning and math.isfinite(tuning[0]) else None
        self.rate_hz = rate[0]
        self.frequency_hz = tuning[0] if tuning else None
        type_origin = "--format" if self._input.forced_type else layout.origin
        facts = [(layout.body.sample_type.name, f"from {type_origin}")]
        facts += [(format_rate(rate[0]), rate[1])]
        facts += [(f"tuned to {format_hz(tuning[0])}", tuning[1])] if tuning else []
        self.description = _describe(facts) + (", I and Q swapped" if self.swap_iq else "")
        if self._held_channels > 1:
            self.description += f", {describe_channels(self.channels)}"

    def _count_samples(self) -> None:
        """Set `total_samples`: the recording's length in time, so with its gaps."""
        lost = sum(part.samples or 0 for part in self._layout.parts if isinstance(part, Gap))
        if lost > MAX_GAPS_S * self.rate_hz:
            raise InputError(
                f"its gaps (core:global_index, rx_time) add up to {lost / self.rate_hz:,.0f} s, "
                "and the limit is an hour: split the recording"
            )
        present = self._layout.body.total_samples
        if present == 0:
            raise InputError("it is empty: it holds no whole sample")
        self.total_samples = None if present is None else present + lost

    def _check_pipe(self, pipe: Pipe, stop: threading.Event) -> None:
        pipe.stop = stop
        if self._layout.starts_with_samples:
            pipe.seek(0)
            head = read_head(pipe)
            if not stop.is_set():
                refuse_foreign(head)

    def _items(self, stop: threading.Event, chunk_samples: int) -> Iterator[Samples | Gap]:
        def warn_unless_stopped(message: str) -> None:
            if not stop.is_set():
                self._warn(message)

        try:
            for item in self._layout.body.read(warn_unless_stopped, chunk_samples):
                if stop.is_set():
                    return
                yield item
        except EOFError:
            self._warn("it is shorter than its header says: reading what is there")

    def _inspect(self, samples: Samples) -> None:
        """Warn of first samples that cannot be a radio's, since no link will be found in them."""
        samples = samples[np.isfinite(samples)]
        parts = samples.view(np.float32)
        if np.count_nonzero(np.abs(parts) > _WILD_LEVEL) > len(parts) // 100:
            self._warn(f"its values make no sense as {self._layout.body.sample_type.name}: "
                       "check --format")  # fmt: skip
        elif len(np.unique(samples.real)) > 2 and (
            not samples.imag.any() or np.array_equal(samples.real, samples.imag)
        ):
            self._warn("Q is zero or the same as I: this looks like real-valued data, not IQ")

    def _warn(self, message: str) -> None:
        if (line := f"{self._name}: {message}") not in self.warnings:
            self.warnings.append(line)

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._name}: {error}") from error
        except OSError as error:
            reason = printable(error.strerror or error)
            raise InputError(f"cannot read {self._name}: {reason}") from error
        except EOFError as error:
            raise InputError(f"{self._name}: it is cut off before its samples") from error
        except _DAMAGE as error:
            raise InputError(f"{self._name}: it is damaged ({printable(error)})") from error


def _first_known(*candidates: tuple[float | None, str]) -> tuple[float, str] | None:
    return next(((value, origin) for value, origin in candidates if value is not None), None)


def _describe(facts: list[tuple[str, str]]) -> str:
    """Each fact with its origin, which is said once for neighbours that share it."""
    following = [origin for _, origin in facts[1:]] + [""]
    return ", ".join(
        fact if origin == after else f"{fact} ({origin})"
        for (fact, origin), after in zip(facts, following, strict=True)
    )


def swapped(samples: Samples) -> Samples:
    swapped = np.empty_like(samples)
    swapped.real, swapped.imag = samples.imag, samples.real
    return swapped
