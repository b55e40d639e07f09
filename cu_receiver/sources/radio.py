"""A live radio as a Source: opened when it appears, and reopened whenever it fails."""

import threading
import time
import traceback
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import numpy as np

from cu_receiver.arrays import Samples
from cu_receiver.errors import InputError
from cu_receiver.sources.base import Gap, Waiting
from cu_receiver.sources.drivers.base import Driver, Tuning
from cu_receiver.sources.drivers.pluto import PlutoDriver
from cu_receiver.sources.drivers.soapy import SoapyDriver
from cu_receiver.sources.radio_settings import RadioSettings, compare, describe, without_rounding
from cu_receiver.text import printable

__all__ = ["OPENING", "Radio", "RadioSettings", "is_radio", "open_radio"]

OPENING = Waiting("opening the radio")
"""What a radio yields until its first attempt has an outcome."""

_DRIVERS: dict[str, Callable[[str], Driver]] = {"soapy": SoapyDriver, "pluto": PlutoDriver}
_POLL_SECONDS = 0.1  # How often a waiting radio shows that it is alive, and looks at `stop`.
_IDLE_SECONDS = 0.005  # Some drivers time out at once, for ever.
_STALL_SECONDS = 1.0
_FIRST_RETRY_SECONDS = 0.25
_LAST_RETRY_SECONDS = 8.0
_HEALTHY_SECONDS = 5.0  # A connection that lasted this long resets the back-off.
_HUNG_SECONDS = 180.0  # Loading a USRP's FPGA over USB 2 is the slowest honest call.
_CLOSE_SECONDS = 0.5

_Result = TypeVar("_Result")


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

    def __init__(self, name: str, driver: Driver, settings: RadioSettings) -> None:
        self.name = name
        self.library = driver.library
        self.frequency_hz = settings.centre_hz
        self.offset_hz = settings.tune_offset_hz
        self.warnings: list[str] = []
        """The settings that the radio changed, once it is open."""
        self._driver = driver
        self._mirrored = settings.mirrored
        self._wanted = settings.tuning()
        self._actual: Tuning | None = None
        self._waiting = OPENING
        self._flowing = False
        self._last_call: Future[Any] | None = None

    @property
    def rate_hz(self) -> float | None:
        return self._actual.rate_hz if self._actual else None

    @property
    def description(self) -> str:
        state = f"reads back {describe(self._actual)}" if self._actual else "not open yet"
        return printable(f"{self.name} through {self.library}: {state}")

    def read(self, stop: threading.Event) -> Iterator[Samples | Gap | Waiting]:
        retry_seconds = _FIRST_RETRY_SECONDS
        while not stop.is_set():
            streamed_seconds = yield from self._connection(stop)
            if stop.is_set():
                return
            if self._flowing:
                self._flowing = False
                yield Gap(None)
            if streamed_seconds >= _HEALTHY_SECONDS:
                retry_seconds = _FIRST_RETRY_SECONDS
            yield from self._await(self._driver.close, stop)
            yield from self._pause(retry_seconds, stop)
            retry_seconds = min(2 * retry_seconds, _LAST_RETRY_SECONDS)

    def close(self) -> None:
        """Call once reading has ended. A radio that does not answer is not waited for."""
        wait([self._start(self._driver.close)], _CLOSE_SECONDS)

    def _connection(self, stop: threading.Event) -> Generator[Samples | Gap | Waiting, None, float]:
        """Open the radio and stream until it fails. Returns how long it was open."""
        opened_at = None
        try:
            if actual := (yield from self._await(lambda: self._driver.open(self._wanted), stop)):
                self._accept(without_rounding(self._wanted, actual))
                opened_at = time.monotonic()
                yield from self._stream(stop)
        except (InputError, DriverHungError):
            raise
        except Exception as error:  # pyadi-iio raises the bare class, and SWIG almost any.
            traceback.clear_frames(error.__traceback__)  # Or their locals keep the radio claimed.
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            what = "cannot open" if opened_at is None else "lost"
            self._waiting = Waiting(printable(f"{what} {self.name}: {' '.join(cause.split())}"))
        return 0.0 if opened_at is None else time.monotonic() - opened_at

    def _accept(self, actual: Tuning) -> None:
        self.warnings = compare(self._wanted, actual)
        if self.rate_hz not in (None, actual.rate_hz):
            raise InputError(f"the radio came back at {actual.rate_hz:g} S/s, not {self.rate_hz:g}")
        self._actual = actual
        self.frequency_hz = self.frequency_hz or actual.frequency_hz or None

    def _stream(self, stop: threading.Event) -> Iterator[Samples | Gap | Waiting]:
        silent_since = None
        for item in self._driver.stream():
            if isinstance(item, Gap):
                if self._flowing:
                    yield item
            elif len(item):
                silent_since, self._flowing = None, True
                yield np.conjugate(item, out=item) if self._mirrored else item
            elif silent_since is None:
                silent_since = time.monotonic()  # No rest yet: an overflow wants prompt reading.
            elif time.monotonic() - silent_since > _STALL_SECONDS:
                raise TimeoutError(f"no samples for {_STALL_SECONDS:g} s")
            else:
                stop.wait(_IDLE_SECONDS)
            if stop.is_set():
                return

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
