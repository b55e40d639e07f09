"""Any SoapySDR device, through the library's own Python bindings."""

import importlib
import importlib.machinery
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from importlib.util import module_from_spec
from typing import Any

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.sources.base import Gap, chunk_shape
from cu_receiver.sources.drivers.base import CHUNK_SECONDS, Tuning
from cu_receiver.sources.drivers.timestamps import GapFinder
from cu_receiver.support.arrays import Samples

_APT = "sudo apt install --no-install-recommends"
_PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"
# The bindings are not on the Python package index. Distributions and source builds put them here.
_SYSTEM_FOLDERS = [
    "/usr/lib/python3/dist-packages",
    f"/usr/lib64/{_PYTHON}/site-packages",
    f"/usr/lib/{_PYTHON}/site-packages",
    f"/usr/local/lib/{_PYTHON}/dist-packages",
    f"/usr/local/lib/{_PYTHON}/site-packages",
]
# Debian's soapysdr-module-* package for each driver.
_PACKAGES = {
    "airspy": "airspy", "bladerf": "bladerf", "hackrf": "hackrf", "lime": "lms7",
    "remote": "remote", "rtlsdr": "rtlsdr", "uhd": "uhd",
}  # fmt: skip
# These drivers search the network unless one of these keys says where the radio is.
_LOCATING_KEYS = {"uhd": ("addr", "resource"), "remote": ("remote",)}
_USB_USRPS = ("b200", "b100", "usrp1")
_READ_TIMEOUT_US = 100_000
# A filter this many times wider than the sample rate only lets other transmitters in.
_WIDE_OPEN = 2
_START_DELAY_NS = 100_000_000  # Time for the command to arrive, and well short of a stall.

_Channel = tuple[int, int]  # the direction and the number, as every call of the library takes them


def parse_arguments(text: str) -> dict[str, str]:
    """Device arguments, refused if SoapySDR would answer them by searching the network."""
    pairs = (item.partition("=") for item in text.split(","))
    arguments = {key.strip(): value.strip() for key, _, value in pairs if key.strip()}
    driver = arguments.get("driver")
    if not driver:
        raise InputError(
            "a soapy: address without driver= would search the network: "
            "name the radio, as in soapy:driver=uhd,type=b200"
        )
    if driver == "plutosdr":
        raise InputError(
            "SoapySDR's Pluto driver searches the network even when it is given a host, and "
            "reports no overflow: use pluto:ip:HOST instead"
        )
    keys = _LOCATING_KEYS.get(driver, ())
    on_usb = arguments.get("type") in _USB_USRPS and driver == "uhd"
    if keys and not on_usb and not any(arguments.get(key) for key in keys):
        hint = ", or type=b200 for a B2xx" if driver == "uhd" else ""
        raise InputError(f"driver={driver} would search the network: add {keys[0]}=HOST{hint}")
    return arguments


def load_bindings() -> Any:
    """The SoapySDR module, from this environment or else from the distribution's packages."""
    with suppress(ImportError):
        return importlib.import_module("SoapySDR")
    # Only these two are taken: with the whole folder on the path, numba would find its scipy.
    for name in ("_SoapySDR", "SoapySDR"):
        spec = importlib.machinery.PathFinder.find_spec(name, _SYSTEM_FOLDERS)
        if spec is None or spec.loader is None:
            raise InputError(
                f"SoapySDR's bindings for {_PYTHON} are missing: run `{_APT} python3-soapysdr`, "
                "and make the venv with the distribution's python3"
            )
        try:
            module = module_from_spec(spec)
            spec.loader.exec_module(module)
        except ImportError as error:
            raise InputError(
                f"SoapySDR does not load ({error}): run `{_APT} --reinstall python3-soapysdr`"
            ) from error
        sys.modules[name] = module
    return module


def _require_module(soapy: Any, driver: str) -> None:
    """A missing module must not pass for a radio that is merely late."""
    soapy.loadModules()
    if any(driver in dict(soapy.getLoaderResult(path)) for path in soapy.listModules()):
        return
    if driver in _PACKAGES:
        fix = f"run `{_APT} soapysdr-module-{_PACKAGES[driver]}`"
    else:
        fix = "check the name, or find its package with `apt search soapysdr-module`"
    raise InputError(f"SoapySDR has no module for driver {driver!r}: {fix}")


class SoapyDriver:
    def __init__(self, address: str) -> None:
        arguments = parse_arguments(address)
        self._arguments = ",".join(f"{key}={value}" for key, value in arguments.items())
        self._soapy = load_bindings()
        self._soapy.setLogLevel(self._soapy.SOAPY_SDR_WARNING)  # No banner at every reopening.
        _require_module(self._soapy, arguments["driver"])
        self.library = f"SoapySDR {self._soapy.getLibVersion()}"
        self._cleanup = ExitStack()

    def open(self, wanted: Tuning) -> Tuning:
        soapy = self._soapy
        self._device = device = soapy.Device(self._arguments)
        # The same arguments give the same device again, dead or not, until it is fully closed.
        self._cleanup.callback(device.close)
        self._channels = channels = wanted.channels
        # Some drivers do not count their channels, and all have a first one.
        if channels[-1] >= (count := max(1, device.getNumChannels(soapy.SOAPY_SDR_RX))):
            raise InputError(f"the radio has no channel {channels[-1]}: it has {count}, from 0")
        for channel in self._receivers:
            self._apply(channel, wanted)
        remarks = self._choose_gain() if wanted.gain_db is None else ()
        self._tuning = replace(self._read_back(), remarks=remarks)
        self._stream = device.setupStream(soapy.SOAPY_SDR_RX, soapy.SOAPY_SDR_CF32, list(channels))
        self._cleanup.callback(device.closeStream, self._stream)
        return self._tuning

    def retune(self, wanted: Tuning) -> Tuning:
        # With no gain asked for, it is to be as it was when the radio was opened.
        gain_db = self._tuning.gain_db if wanted.gain_db is None else wanted.gain_db
        for channel in self._receivers:
            if wanted.frequency_hz is not None:
                self._device.setFrequency(*channel, wanted.frequency_hz)
            if gain_db is None:
                self._device.setGainMode(*channel, True)
            else:
                self._set_gain(channel, gain_db)
        remarks = self._tuning.remarks if wanted.gain_db is None else ()
        return replace(self._read_back(), remarks=remarks)

    def stream(self) -> Iterator[Samples | Gap]:
        if status := self._device.activateStream(self._stream, *self._start()):
            raise OSError(f"the stream does not start: {self._soapy.errToStr(status)}")
        self._cleanup.callback(self._device.deactivateStream, self._stream)
        # The library fills a plain vector for each channel, so each column is one.
        shape = chunk_shape(self._tuning.chunk_samples, len(self._channels))
        buffer = np.empty(shape, np.complex64, order="F")
        gaps = GapFinder(self._tuning.rate_hz)
        while True:
            yield from self._fill(buffer, gaps)

    def close(self) -> None:
        with suppress(RuntimeError):  # A radio that is gone fails some steps; the rest still run.
            self._cleanup.close()

    @property
    def _receivers(self) -> list[_Channel]:
        return [(self._soapy.SOAPY_SDR_RX, number) for number in self._channels]

    def _start(self) -> tuple[int, ...]:
        """The start's flags and time. UHD starts two channels only by its clock (SoapyUHD 46)."""
        if len(self._channels) == 1 or not self._device.hasHardwareTime():
            return ()
        return self._soapy.SOAPY_SDR_HAS_TIME, self._device.getHardwareTime() + _START_DELAY_NS

    def _apply(self, channel: _Channel, wanted: Tuning) -> None:
        device = self._device
        device.setSampleRate(*channel, wanted.rate_hz)
        if wanted.antenna is not None:
            antennas = device.listAntennas(*channel)
            if wanted.antenna not in antennas:
                raise InputError(f"the radio has no antenna {wanted.antenna!r}, only {antennas}")
            device.setAntenna(*channel, wanted.antenna)
        if wanted.frequency_hz is not None:
            device.setFrequency(*channel, wanted.frequency_hz)
        if wanted.bandwidth_hz is not None:
            device.setBandwidth(*channel, wanted.bandwidth_hz)
        elif device.getBandwidth(*channel) > _WIDE_OPEN * wanted.rate_hz:
            with suppress(RuntimeError):  # Nobody asked for it, so a refusal is no failure.
                device.setBandwidth(*channel, wanted.rate_hz)
        if wanted.gain_db is not None:
            self._set_gain(channel, wanted.gain_db)

    def _set_gain(self, channel: _Channel, gain_db: float) -> None:
        device = self._device
        if device.hasGainMode(*channel):
            device.setGainMode(*channel, False)
        device.setGain(*channel, gain_db)

    def _choose_gain(self) -> tuple[str, ...]:
        """UHD opens a B2xx at 0 dB with no AGC, where it is deaf. Returns what to tell the user."""
        device, channel = self._device, self._receivers[0]
        limits = device.getGainRange(*channel)
        lowest_db, highest_db = limits.minimum(), limits.maximum()
        if device.getGainMode(*channel) or not device.getGain(*channel) <= lowest_db < highest_db:
            return ()
        gain_db = round((lowest_db + highest_db) / 2)
        for each in self._receivers:
            device.setGain(*each, gain_db)
        return (f"no --gain was given, so it is set to {gain_db} dB, the middle of its range",)

    def _read_back(self) -> Tuning:
        first, *others = map(self._read_channel, self._receivers)
        for other in others:
            if (other.rate_hz, other.frequency_hz) != (first.rate_hz, first.frequency_hz):
                raise InputError("the radio's channels differ in rate or frequency: use only one")
        return first

    def _read_channel(self, channel: _Channel) -> Tuning:
        device = self._device
        return Tuning(
            rate_hz=device.getSampleRate(*channel),
            frequency_hz=device.getFrequency(*channel),
            gain_db=None if device.getGainMode(*channel) else device.getGain(*channel),
            bandwidth_hz=device.getBandwidth(*channel) or None,
            antenna=device.getAntenna(*channel) or None,
            channels=self._channels,
        )

    def _fill(self, buffer: Samples, gaps: GapFinder) -> Iterator[Samples | Gap]:
        """Gather a chunk in place from reads of any size, and split it where samples were lost."""
        start = end = 0
        deadline = time.monotonic() + 2 * CHUNK_SECONDS
        while end < len(buffer):
            try:
                count, time_ns = self._read(buffer[end:], gaps)
            except Exception:
                yield buffer[start:end]  # What came before the failure is good.
                raise
            if count and (gap := gaps.before(count, time_ns)):
                yield buffer[start:end]
                yield gap
                start = end
            end += count
            if not count or time.monotonic() > deadline:
                break
        yield buffer[start:end]

    def _read(self, space: Samples, gaps: GapFinder) -> tuple[int, int | None]:
        """How many samples one read gave, and the first one's time if the radio knows it."""
        soapy = self._soapy
        vectors = [space] if space.ndim == 1 else list(space.T)
        result = self._device.readStream(self._stream, vectors, len(space), 0, _READ_TIMEOUT_US)
        if result.ret >= 0:
            return result.ret, result.timeNs if result.flags & soapy.SOAPY_SDR_HAS_TIME else None
        if result.ret in (soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_CORRUPTION):
            gaps.note_overflow()
        elif result.ret != soapy.SOAPY_SDR_TIMEOUT:
            raise OSError(f"the stream failed: {soapy.errToStr(result.ret)}")
        return 0, None
