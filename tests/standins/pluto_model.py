"""The part of a Pluto's IIO tree that pyadi-iio and our driver use, and its rules."""

import errno
from xml.etree import ElementTree

PHY, DAC, ADC = "iio:device0", "iio:device1", "iio:device2"
_DEVICE_NAMES = {PHY: "ad9361-phy", DAC: "cf-ad9361-dds-core-lpc", ADC: "cf-ad9361-lpc"}
_SAMPLE_FORMATS = {DAC: "le:S16/16>>0", ADC: "le:S12/16>>0"}

# An attribute's key is the words that name it in iiod's protocol.
RATE = f"{PHY} INPUT voltage0 sampling_frequency"
BANDWIDTH = f"{PHY} INPUT voltage0 rf_bandwidth"
GAIN = f"{PHY} INPUT voltage0 hardwaregain"
GAIN_MODE = f"{PHY} INPUT voltage0 gain_control_mode"
SECOND_GAIN = f"{PHY} INPUT voltage1 hardwaregain"
PORT = f"{PHY} INPUT voltage0 rf_port_select"
FREQUENCY = f"{PHY} OUTPUT altvoltage0 frequency"
TX_GAIN = f"{PHY} OUTPUT voltage0 hardwaregain"
LOOPBACK = f"{PHY} DEBUG loopback"
CORE_RATE = f"{ADC} INPUT voltage0 sampling_frequency"
CORE_RATES = f"{CORE_RATE}_available"
REGISTER = f"{ADC} DEBUG direct_reg_access"

_AT_BOOT = {
    RATE: "30720000",
    BANDWIDTH: "18000000",
    GAIN: "71.000000 dB",
    GAIN_MODE: "slow_attack",
    PORT: "A_BALANCED",
    FREQUENCY: "2400000000",
    TX_GAIN: "-10.000000 dB",
    LOOPBACK: "0",
    REGISTER: "0x0",
    CORE_RATE: "",
    CORE_RATES: "",
    f"{PHY} OUTPUT voltage0 rf_bandwidth": "18000000",
    f"{PHY} OUTPUT altvoltage1 frequency": "2450000000",
    f"{PHY} INPUT out voltage_filter_fir_en": "0",
    f"{PHY} filter_fir_config": "",
    f"{PHY} tx_path_rates": "BBPLL:1024 DAC:128 T2:64 T1:32 TF:16 TXSAMP:4",
    f"{DAC} OUTPUT altvoltage0 raw": "1",
    **{f"{DAC} OUTPUT voltage{index} calibscale": "1.0" for index in (0, 1)},
    **{f"{ADC} INPUT voltage{index} calibscale": "1.0" for index in (0, 1)},
}
_SECOND_RECEIVER = {
    **{key.replace("voltage0", "voltage1"): _AT_BOOT[key] for key in (GAIN, GAIN_MODE, PORT)},
    **{f"{ADC} INPUT voltage{index} calibscale": "1.0" for index in (2, 3)},
}
_RANGES = {FREQUENCY: (325e6, 3.8e9), GAIN: (-3, 71), SECOND_GAIN: (-3, 71), TX_GAIN: (-89.75, 0)}
_STATUS_REGISTER = 0x80000088
_OVERFLOW_BIT = 0x4

# libiio validates the description against the grammar that comes with it.
_GRAMMAR = {
    "context": ["name"],
    "device": ["id", "name"],
    "channel": ["id", "type"],
    "scan-element": ["index", "format"],
    "attribute": ["name"],
    "debug-attribute": ["name"],
}


class PlutoModel:
    def __init__(self, receivers=1):
        self.attributes = _AT_BOOT | (_SECOND_RECEIVER if receivers == 2 else {})
        self.decimation = 1
        """The FPGA's, 1 or 8. It outlives the program that set it, and any change of rate."""
        self._status = 0
        self._register = 0

    @property
    def delivered_hz(self):
        return int(self.attributes[RATE]) / self.decimation

    def latch_overflow(self):
        self._status |= _OVERFLOW_BIT

    def read(self, key):
        if key == REGISTER:
            return hex(self._status if self._register == _STATUS_REGISTER else 0)
        if key == RATE:
            return str(int(self.attributes[key]) - 1)  # The clock dividers round down.
        if key == CORE_RATE:
            return str(int(self.read(RATE)) // self.decimation)
        if key == CORE_RATES:
            return f"{self.read(RATE)} {int(self.read(RATE)) // 8} "
        return self.attributes[key]

    def write(self, key, text):
        """Returns 0, or the negative errno with which the kernel would refuse."""
        if key in _RANGES and not _RANGES[key][0] <= float(text) <= _RANGES[key][1]:
            return -errno.EINVAL
        if key == PORT and text != _AT_BOOT[PORT]:
            return -errno.EINVAL
        mode = key.replace("hardwaregain", "gain_control_mode")
        if key in (GAIN, SECOND_GAIN) and self.attributes[mode] != "manual":
            return -errno.EOPNOTSUPP
        if key == CORE_RATE:
            if text not in (rates := self.read(CORE_RATES).split()):
                return -errno.EINVAL
            self.decimation = (1, 8)[rates.index(text)]
        if key == REGISTER:
            self._register, *value = (int(word, 0) for word in text.split())
            if value and self._register == _STATUS_REGISTER:
                self._status &= ~value[0]
        self.attributes[key] = text
        return 0


def describe(keys):
    """The context's XML."""
    context = ElementTree.Element("context", name="network")
    for device, name in _DEVICE_NAMES.items():
        ElementTree.SubElement(context, "device", id=device, name=name)
    for key in keys:
        device, *place, name = key.split()
        parent = context.find(f"device[@id='{device}']")
        if len(place) == 2:
            parent = _channel(parent, place[0].lower(), place[1])
        ElementTree.SubElement(
            parent, "debug-attribute" if len(place) == 1 else "attribute", name=name
        )
    grammar = "".join(
        f"<!ELEMENT {tag} ANY><!ATTLIST {tag} {' '.join(f'{n} CDATA #IMPLIED' for n in names)}>"
        for tag, names in _GRAMMAR.items()
    )
    head = f'<?xml version="1.0"?><!DOCTYPE context [{grammar}]>'
    return head.encode() + ElementTree.tostring(context)


def _channel(device, direction, name):
    channel = device.find(f"channel[@id='{name}'][@type='{direction}']")
    if channel is None:
        channel = ElementTree.SubElement(device, "channel", id=name, type=direction)
        if name.startswith("voltage") and (layout := _SAMPLE_FORMATS.get(device.get("id"))):
            ElementTree.SubElement(channel, "scan-element", index=name[-1], format=layout)
    return channel
