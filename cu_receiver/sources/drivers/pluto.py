"""An ADALM-Pluto: tuned through pyadi-iio, and read through the libiio context beneath it."""

import errno
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cu_receiver.arrays import Samples
from cu_receiver.errors import InputError
from cu_receiver.sources.base import Gap
from cu_receiver.sources.drivers.base import Tuning
from cu_receiver.units import format_hz, format_rate

# Each form names one device. With less, libiio goes looking for one.
_URI = re.compile(
    r"ip:(\w[\w.-]*|\[[\w:.%]+\])(:\d{1,5})?|usb:\d+\.\d+(\.\d+)?|serial:/\S+|local:", re.ASCII
)
_MIN_RATE_HZ = 521e3
_FULL_SCALE_COUNTS = 2048
_KERNEL_BUFFERS = 16  # A third of a second for the host to be late in.
_STREAM_TIMEOUT_MS = 500
# IIO reports no overflow, but the receive core latches one in this bit. Writing it clears it.
_STATUS_REGISTER = 0x80000088
_OVERFLOW_BIT = 0x4


def check_uri(uri: str) -> None:
    if not _URI.fullmatch(uri):
        raise InputError(
            f"{uri!r} does not name one Pluto, and none is searched for: "
            "write pluto:ip:HOST[:PORT] or pluto:usb:BUS.ADDRESS.INTERFACE"
        )


def load_libraries() -> tuple[Any, Any]:
    """The modules `iio` and `adi`."""
    pip = f"{shlex.quote(sys.executable)} -m pip install pyadi-iio 'pylibiio>=0.25,<1'"
    try:
        import adi
        import iio
    except ImportError as error:
        raise InputError(f"a Pluto needs the extra `pluto` ({error}): run `{pip}`") from error
    except (OSError, AttributeError, TypeError) as error:  # How ctypes says that it found none.
        raise InputError(
            "libiio is missing, or does not match its bindings: "
            f"run `sudo apt install --no-install-recommends libiio0 && {pip}`"
        ) from error
    return iio, adi


@contextmanager
def _refusal_of(setting: str) -> Iterator[None]:
    """Tell a value that the radio will never take from a link that failed."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ERANGE):
            raise
        raise InputError(f"the Pluto refuses {setting}") from None


class PlutoDriver:
    def __init__(self, uri: str) -> None:
        check_uri(uri)
        self._uri = uri
        self._iio, self._adi = load_libraries()
        major, minor, _ = self._iio.version
        self.library = f"pyadi-iio {self._adi.__version__} on libiio {major}.{minor}"
        self._context: Any = None
        self._core: Any = None
        self._buffer: Any = None

    def open(self, wanted: Tuning) -> Tuning:
        if wanted.rate_hz < _MIN_RATE_HZ:
            raise InputError(f"a Pluto needs a sample rate of {format_rate(_MIN_RATE_HZ)} or more")
        self._context = self._iio.Context(self._uri)
        pluto = self._adi.Pluto(self._context)
        port = self._context.find_device("ad9361-phy").find_channel("voltage0")
        self._apply(pluto, port.attrs["rf_port_select"], wanted)
        manual = pluto.gain_control_mode_chan0 == "manual"
        self._tuning = Tuning(
            rate_hz=pluto.sample_rate,
            frequency_hz=pluto.rx_lo,
            gain_db=pluto.rx_hardwaregain_chan0 if manual else None,
            bandwidth_hz=pluto.rx_rf_bandwidth,
            antenna=port.attrs["rf_port_select"].value,
        )
        self._core = self._context.find_device("cf-ad9361-lpc")
        for name in ("voltage0", "voltage1"):
            self._core.find_channel(name).enabled = True
        self._core.set_kernel_buffers_count(_KERNEL_BUFFERS)
        self._context.set_timeout(_STREAM_TIMEOUT_MS)  # Only now: tuning takes longer.
        return self._tuning

    def stream(self) -> Iterator[Samples | Gap]:
        chunk = np.empty(self._tuning.chunk_samples, np.complex64)
        while True:
            self._buffer = self._iio.Buffer(self._core, len(chunk))
            first = self._read(chunk)
            self._take_overflow()  # The core also overflows while nobody is listening.
            yield first
            while not self._take_overflow():
                yield self._read(chunk)
            # The loss lies somewhere behind the queued buffers. Dropping them puts it right here.
            self._buffer = None
            yield Gap(None)

    def close(self) -> None:
        self._buffer = None  # First: a buffer that outlives its context crashes libiio.
        self._core = self._context = None

    @staticmethod
    def _apply(pluto: Any, port: Any, wanted: Tuning) -> None:
        """Set everything: a Pluto keeps what its last user left, and boots 18 MHz wide."""
        with _refusal_of(f"a sample rate of {format_rate(wanted.rate_hz)}"):
            pluto.sample_rate = round(wanted.rate_hz)
        bandwidth_hz = wanted.bandwidth_hz or wanted.rate_hz
        with _refusal_of(f"a bandwidth of {format_hz(bandwidth_hz)}"):
            pluto.rx_rf_bandwidth = round(bandwidth_hz)
        if wanted.frequency_hz is not None:
            with _refusal_of(f"{format_hz(wanted.frequency_hz)}: it tunes 325 MHz to 3.8 GHz"):
                pluto.rx_lo = round(wanted.frequency_hz)
        if wanted.antenna is not None:
            with _refusal_of(f"antenna {wanted.antenna!r}: its input is A_BALANCED"):
                port.value = wanted.antenna
        pluto.gain_control_mode_chan0 = "slow_attack" if wanted.gain_db is None else "manual"
        if wanted.gain_db is not None:
            with _refusal_of(f"a gain of {wanted.gain_db:g} dB"):
                pluto.rx_hardwaregain_chan0 = wanted.gain_db

    def _read(self, chunk: Samples) -> Samples:
        """One buffer, which may be short or empty. pyadi's rx() would go through complex128."""
        self._buffer.refill()
        counts = np.frombuffer(self._buffer.read(), "<i2")
        samples = chunk[: len(counts) // 2]
        scale = np.float32(1 / _FULL_SCALE_COUNTS)
        np.multiply(counts[: 2 * len(samples)], scale, out=samples.view(np.float32))
        return samples

    def _take_overflow(self) -> bool:
        overflowed = bool(self._core.reg_read(_STATUS_REGISTER) & _OVERFLOW_BIT)
        if overflowed:
            self._core.reg_write(_STATUS_REGISTER, _OVERFLOW_BIT)
        return overflowed
