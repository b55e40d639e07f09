"""An ADALM-Pluto: tuned through pyadi-iio, and read through the libiio context beneath it."""

import errno
import re
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.sources.base import Gap, chunk_shape
from cu_receiver.sources.drivers.base import Tuning
from cu_receiver.sources.drivers.delivery import RateCheck
from cu_receiver.support.arrays import Samples
from cu_receiver.support.units import format_hz, format_rate

# Each form names one device. With less, libiio goes looking for one.
_URI = re.compile(
    r"ip:(\w[\w.-]*|\[[\w:.%]+\])(:\d{1,5})?|usb:\d+\.\d+(\.\d+)?|serial:/\S+|local:", re.ASCII
)
_SECOND_RECEIVER = "channel 1 needs a board with two receivers, in the mode 2r2t"
_MIN_RATE_HZ = 521e3
_FULL_SCALE_COUNTS = 2048
_KERNEL_BUFFERS = 16  # A third of a second for the host to be late in.
_STREAM_TIMEOUT_MS = 500
_TUNING_TIMEOUT_MS = 5000  # libiio's own default: the transceiver may calibrate after a retune.
# iiod admits any number of clients, and tells none of them what another has changed.
_READ_BACK_SECONDS = 0.25
_SETTING_NAMES = {
    "rate_hz": "sample rate", "frequency_hz": "frequency", "gain_db": "gain",
    "bandwidth_hz": "bandwidth", "antenna": "input",
}  # fmt: skip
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


def _gain_db(port: Any) -> float | None:
    """None under automatic gain."""
    if port.attrs["gain_control_mode"].value != "manual":
        return None
    return float(port.attrs["hardwaregain"].value.removesuffix("dB"))


class PlutoDriver:
    def __init__(self, uri: str) -> None:
        check_uri(uri)
        self._uri = uri
        self._iio, self._adi = load_libraries()
        major, minor, _ = self._iio.version
        self.library = f"pyadi-iio {self._adi.__version__} on libiio {major}.{minor}"
        self._context: Any = None
        self._pluto: Any = None
        self._ports: list[Any] = []
        self._core: Any = None
        self._buffer: Any = None

    def open(self, wanted: Tuning) -> Tuning:
        if wanted.rate_hz < _MIN_RATE_HZ:
            raise InputError(f"a Pluto needs a sample rate of {format_rate(_MIN_RATE_HZ)} or more")
        self._context = self._iio.Context(self._uri)
        self._pluto = self._adi.Pluto(self._context)
        self._core = self._context.find_device("cf-ad9361-lpc")
        self._channels = wanted.channels
        # The core has I and Q for each receiver, and the transceiver one port.
        parts = [f"voltage{2 * number + part}" for number in wanted.channels for part in (0, 1)]
        if self._core.find_channel(parts[-1]) is None:
            raise InputError(f"the Pluto has no channel {wanted.channels[-1]}: {_SECOND_RECEIVER}")
        transceiver = self._context.find_device("ad9361-phy")
        self._ports = [transceiver.find_channel(f"voltage{number}") for number in wanted.channels]
        self._apply(wanted)
        self._tuning = self._read_back()
        for name in parts:
            self._core.find_channel(name).enabled = True
        self._core.set_kernel_buffers_count(_KERNEL_BUFFERS)
        self._context.set_timeout(_STREAM_TIMEOUT_MS)  # Only now: tuning takes longer.
        return self._tuning

    def retune(self, wanted: Tuning) -> Tuning:
        self._refuse_foreign_changes()  # Or they would pass for ours from here on.
        self._context.set_timeout(_TUNING_TIMEOUT_MS)
        try:
            self._apply_frequency(wanted.frequency_hz)
            self._apply_gain(wanted.gain_db)
        finally:
            self._tuning = self._read_back()
            self._context.set_timeout(_STREAM_TIMEOUT_MS)
        return self._tuning

    def stream(self) -> Iterator[Samples | Gap]:
        chunk = np.empty(chunk_shape(self._tuning.chunk_samples, len(self._channels)), np.complex64)
        read_back_at = time.monotonic() + _READ_BACK_SECONDS
        while True:
            rate = RateCheck(self._tuning.rate_hz, time.monotonic())
            self._buffer = self._iio.Buffer(self._core, len(chunk))
            first = self._read(chunk)
            self._take_overflow()  # The core also overflows while nobody is listening.
            yield first
            while True:
                if (asked_at := time.monotonic()) >= read_back_at:
                    self._refuse_foreign_changes()
                    read_back_at = asked_at + _READ_BACK_SECONDS
                if self._take_overflow():
                    break
                samples = self._read(chunk)
                rate.add(len(samples), asked_at, time.monotonic())
                yield samples
            # The loss lies somewhere behind the queued buffers. Dropping them puts it right here.
            self._buffer = None
            yield Gap(None)

    def close(self) -> None:
        self._buffer = None  # First: a buffer that outlives its context crashes libiio.
        self._ports = []
        self._core = self._pluto = self._context = None

    def _apply(self, wanted: Tuning) -> None:
        """Set everything: a Pluto keeps what its last user left, and boots 18 MHz wide."""
        with _refusal_of(f"a sample rate of {format_rate(wanted.rate_hz)}"):
            self._pluto.sample_rate = round(wanted.rate_hz)
        with suppress(KeyError):  # Some FPGA images have no decimator.
            self._pluto.rx_dec8_filter_en = False
        bandwidth_hz = wanted.bandwidth_hz or wanted.rate_hz
        with _refusal_of(f"a bandwidth of {format_hz(bandwidth_hz)}"):
            self._pluto.rx_rf_bandwidth = round(bandwidth_hz)
        self._apply_frequency(wanted.frequency_hz)
        if wanted.antenna is not None:
            with _refusal_of(f"antenna {wanted.antenna!r}: its input is A_BALANCED"):
                for port in self._ports:
                    port.attrs["rf_port_select"].value = wanted.antenna
        self._apply_gain(wanted.gain_db)

    def _apply_frequency(self, frequency_hz: float | None) -> None:
        if frequency_hz is not None:
            with _refusal_of(f"{format_hz(frequency_hz)}: it tunes 325 MHz to 3.8 GHz"):
                self._pluto.rx_lo = round(frequency_hz)

    def _apply_gain(self, gain_db: float | None) -> None:
        """Through libiio, since pyadi's Pluto knows only the first receiver."""
        for port in self._ports:
            port.attrs["gain_control_mode"].value = "slow_attack" if gain_db is None else "manual"
            if gain_db is not None:
                with _refusal_of(f"a gain of {gain_db:g} dB"):
                    port.attrs["hardwaregain"].value = str(float(gain_db))

    def _read_back(self) -> Tuning:
        pluto = self._pluto
        self._gains_db = [_gain_db(port) for port in self._ports]
        # The transceiver's own rate says nothing of the FPGA's decimator behind it.
        delivered = self._core.find_channel("voltage0").attrs.get("sampling_frequency")
        return Tuning(
            rate_hz=int(delivered.value) if delivered else pluto.sample_rate,
            frequency_hz=pluto.rx_lo,
            gain_db=self._gains_db[0],
            bandwidth_hz=pluto.rx_rf_bandwidth,
            antenna=self._ports[0].attrs["rf_port_select"].value,
            channels=self._channels,
        )

    def _refuse_foreign_changes(self) -> None:
        """Fail the connection, so that the next one applies every setting again."""
        gains_db = self._gains_db
        now = self._read_back()
        changed = [
            name
            for field, name in _SETTING_NAMES.items()
            if getattr(now, field) != getattr(self._tuning, field)
        ]
        if not changed and gains_db != self._gains_db:
            changed = ["second receiver's gain"]
        if changed:
            raise OSError(f"another program changed its {' and '.join(changed)}; restoring it")

    def _read(self, chunk: Samples) -> Samples:
        """One buffer, which may be short or empty. pyadi's rx() would go through complex128."""
        self._buffer.refill()
        counts = np.frombuffer(self._buffer.read(), "<i2")
        samples = chunk[: len(counts) // (2 * len(self._channels))]
        values = samples.view(np.float32).reshape(-1)
        scale = np.float32(1 / _FULL_SCALE_COUNTS)
        np.multiply(counts[: len(values)], scale, out=values)
        return samples

    def _take_overflow(self) -> bool:
        overflowed = bool(self._core.reg_read(_STATUS_REGISTER) & _OVERFLOW_BIT)
        if overflowed:
            self._core.reg_write(_STATUS_REGISTER, _OVERFLOW_BIT)
        return overflowed
