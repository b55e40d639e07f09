"""A live radio as a Source: opened when it appears, and reopened whenever it fails."""

import queue
import threading
import time
import traceback
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, wait
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.sources.base import Gap, Waiting
from cu_receiver.sources.drivers.base import Driver, Tuning
from cu_receiver.sources.drivers.pluto import PlutoDriver
from cu_receiver.sources.drivers.soapy import SoapyDriver
from cu_receiver.sources.radio_settings import RadioSettings, compare, describe, without_rounding
from cu_receiver.support.arrays import Samples
from cu_receiver.support.text import printable

__all__ = ["OPENING", "Radio", "RadioSettings", "is_radio", "open_radio"]

OPENING = Waiting("opening the radio")
"""What a radio yields until its first attempt has an outcome."""

_DRIVERS: dict[str, Callable[[str], Driver]] = {"soapy": SoapyDriver, "pluto": PlutoDriver}
_POLL_SECONDS = 0.1  # How often a waiting radio shows that it is alive, and looks at `stop`.
_IDLE_SECONDS = 0.005  # Some drivers time out at once, for ever.
_STALL_SECONDS = 1.0
_FIRST_RETRY_SECONDS = 0.25
_LAST_RETRY_SECONDS = 8.0
_HEALTHY_SECONDS = 0.5  # A connection that gave this much signal resets the back-off.
_HUNG_SECONDS = 180.0  # Loading a USRP's FPGA over USB 2 is the slowest honest call.
_CLOSE_SECONDS = 0.5
_RETUNE_SECONDS = 2.0  # Longer than a stall, after which the stream has ended anyway.

_Result = TypeVar("_Result")
_Retuning = tuple[dict[str, Any], Future[str | None]]  # the changes, and the refusal if any


def is_radio(name: str) -> bool:
    scheme, colon, _ = name.partition(":")
    return bool(colon) and scheme in _DRIVERS


def open_radio(name: str, settings: RadioSettings) -> "Radio":
    """Check the address, the settings and the library. The radio is first touched by `read`."""
    if not is_radio(name) or not name.isprintable():
        raise InputError(f"{name!r} is not a radio: write soapy:driver=NAME,... or pluto:ip:HOST")
    scheme, _, address = name.partition(":")
    return Radio(name, _DRIVERS[scheme](address), settings)


class Radio:
    """The stream never ends by itself. An outage is one Gap of unknown length, then Waiting."""

    live = True
    total_samples = None
    paths = ()

    def __init__(self, name: str, driver: Driver, settings: RadioSettings) -> None:
        self.name = name
        self.library = driver.library
        self.frequency_hz = settings.centre_hz
        self.offset_hz = settings.tune_offset_hz
        self.channels = settings.channels
        self.warnings: list[str] = []
        """The settings that the radio changed, once it is open."""
        self._driver = driver
        self._settings = settings
        self._wanted = settings.tuning()
        self._actual: Tuning | None = None
        self._waiting = OPENING
        self._flowing = False
        self._streamed_samples = 0
        self._retunings: queue.SimpleQueue[_Retuning] = queue.SimpleQueue()
        self._last_call: Future[Any] | None = None

    @property
    def rate_hz(self) -> float | None:
        return self._actual.rate_hz if self._actual else None

    @property
    def gain_db(self) -> float | None:
        """None under automatic gain, and until the radio is open."""
        return self._actual.gain_db if self._actual else None

    @property
    def description(self) -> str:
        state = f"reads back {describe(self._actual)}" if self._actual else "not open yet"
        return printable(f"{self.name} through {self.library}: {state}")

    def read(self, stop: threading.Event) -> Iterator[Samples | Gap | Waiting]:
        retry_seconds = _FIRST_RETRY_SECONDS
        while not stop.is_set():
            self._streamed_samples = 0
            yield from self._connection(stop)
            if stop.is_set():
                return
            if self._flowing:
                self._flowing = False
                yield Gap(None)
            if self._streamed_samples >= _HEALTHY_SECONDS * self._wanted.rate_hz:
                retry_seconds = _FIRST_RETRY_SECONDS
            yield from self._await(self._driver.close, stop)
            yield from self._pause(retry_seconds, stop)
            retry_seconds = min(2 * retry_seconds, _LAST_RETRY_SECONDS)

    def retune(self, *, frequency_hz: float | None = None, gain_db: float | None = None) -> None:
        """Change a streaming radio, from any thread but the reader's. It outlasts reopenings.

        Returns when the change has been read back. After an InputError, the old settings hold.
        """
        given = {"frequency_hz": frequency_hz, "gain_db": gain_db}
        changes: dict[str, Any] = {
            name: value for name, value in given.items() if value is not None
        }
        replace(self._settings, **changes).tuning()
        done: Future[str | None] = Future()
        if self._flowing:
            self._retunings.put((changes, done))
            wait([done], _RETUNE_SECONDS)
        if done.cancel():
            raise InputError("the radio is not streaming, so it cannot be retuned")
        if not wait([done], _RETUNE_SECONDS).done:
            raise InputError("the radio has not answered yet: see the status for its settings")
        if refusal := done.result():
            raise InputError(refusal)

    def close(self) -> None:
        """Call once reading has ended. A radio that does not answer is not waited for."""
        wait([self._start(self._driver.close)], _CLOSE_SECONDS)

    def _connection(self, stop: threading.Event) -> Iterator[Samples | Gap | Waiting]:
        """Open the radio and stream until it fails."""
        opened = False
        try:
            if actual := (yield from self._await(lambda: self._driver.open(self._wanted), stop)):
                self._accept(self._wanted, actual)
                opened = True
                yield from self._stream(stop)
        except (InputError, DriverHungError):
            raise
        except Exception as error:  # pyadi-iio raises the bare class, and SWIG almost any.
            traceback.clear_frames(error.__traceback__)  # Or their locals keep the radio claimed.
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            what = "lost" if opened else "cannot open"
            self._waiting = Waiting(printable(f"{what} {self.name}: {' '.join(cause.split())}"))

    def _accept(self, wanted: Tuning, read_back: Tuning) -> None:
        actual = without_rounding(wanted, read_back)
        warnings = compare(wanted, actual)
        if self.rate_hz not in (None, actual.rate_hz):
            raise InputError(f"the radio came back at {actual.rate_hz:g} S/s, not {self.rate_hz:g}")
        # With no frequency given, the first one found is kept through reboots and other programs.
        frequency_hz = wanted.frequency_hz or actual.frequency_hz or None
        self._wanted, self._actual = replace(wanted, frequency_hz=frequency_hz), actual
        self.warnings = warnings
        self.frequency_hz = self.frequency_hz or actual.frequency_hz or None

    def _serve_retunings(self) -> Iterator[Gap]:
        while not self._retunings.empty():
            changes, done = self._retunings.get()
            if not done.set_running_or_notify_cancel():
                continue
            moves = "frequency_hz" in changes
            try:
                refusal = self._retune(replace(self._settings, **changes), moves=moves)
            except Exception:
                done.set_exception(InputError("the radio failed, and is reopened as it was"))
                raise
            done.set_result(refusal)
            if moves:  # Even a refused frequency may have moved the synthesiser.
                yield Gap(None)

    def _retune(self, settings: RadioSettings, *, moves: bool) -> str | None:
        """Returns the radio's refusal, if any. Unless it `moves`, the synthesiser is left alone."""

        def apply(wanted: Tuning) -> None:
            asked = wanted if moves else replace(wanted, frequency_hz=None)
            self._accept(wanted, self._driver.retune(asked))

        frequency_hz = settings.tuning().frequency_hz if moves else self._wanted.frequency_hz
        try:
            apply(replace(self._wanted, frequency_hz=frequency_hz, gain_db=settings.gain_db))
        except InputError as refusal:
            apply(self._wanted)
            return str(refusal)
        self._settings = settings
        self.frequency_hz = settings.centre_hz or self.frequency_hz
        return None

    def _stream(self, stop: threading.Event) -> Iterator[Samples | Gap | Waiting]:
        silent_since = None
        for item in self._driver.stream():
            if isinstance(item, Gap):
                if self._flowing:
                    yield item
            elif len(item):
                silent_since, self._flowing = None, True
                self._streamed_samples += len(item)
                yield np.conjugate(item, out=item) if self._settings.mirrored else item
            elif silent_since is None:
                silent_since = time.monotonic()  # No rest yet: an overflow wants prompt reading.
            elif time.monotonic() - silent_since > _STALL_SECONDS:
                raise TimeoutError(f"no samples for {_STALL_SECONDS:g} s")
            else:
                stop.wait(_IDLE_SECONDS)
            if stop.is_set():
                return
            yield from self._serve_retunings()

    def _pause(self, seconds: float, stop: threading.Event) -> Iterator[Waiting]:
        deadline = time.monotonic() + seconds
        while not stop.is_set() and (left := deadline - time.monotonic()) > 0:
            yield self._waiting
            stop.wait(min(left, _POLL_SECONDS))

    def _await(
        self, call: Callable[[], _Result], stop: threading.Event
    ) -> Generator[Waiting, None, _Result | None]:
        """The result of a call that may block for seconds, or None if `stop` comes first."""
        future = self._start(call)
        deadline = time.monotonic() + _HUNG_SECONDS
        while not stop.is_set():
            yield self._waiting
            if wait([future], _POLL_SECONDS).done:
                return future.result()
            if time.monotonic() > deadline:
                raise DriverHungError(f"the driver has not returned for {_HUNG_SECONDS:g} s")
        return None

    def _start(self, call: Callable[[], _Result]) -> Future[_Result]:
        """Run `call` after the previous one. An executor's thread would hold up the exit."""
        earlier = [self._last_call] if self._last_call else []
        future: Future[_Result] = Future()

        def work() -> None:
            wait(earlier)
            try:
                future.set_result(call())
            except Exception as error:
                future.set_exception(error)

        self._last_call = future
        threading.Thread(target=work, name="radio", daemon=True).start()
        return future


class DriverHungError(TimeoutError):
    """A library call never returned. Only a new process gets the radio back."""
