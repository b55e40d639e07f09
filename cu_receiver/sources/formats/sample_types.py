"""How one complex sample is stored, and the names that the field gives to each way."""

import re
from dataclasses import dataclass

import numpy as np

from cu_receiver.errors import InputError
from cu_receiver.support.arrays import Array
from cu_receiver.support.text import quoted

_NAME = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_(le|be))?")
# Other programs' words for SigMF's types: UHD, SoapySDR, GNU Radio, PortaPack, URH and numpy.
_SYNONYMS = {
    "cf32": ("fc32", "32fc", "cfile", "complex", "complex64"),
    "cf64": ("fc64", "complex128"),
    "ci32": ("cs32", "sc32"),
    "ci16": ("cs16", "sc16", "16sc", "c16", "complex32s"),
    "cu16": ("complex32u",),
    "ci8": ("cs8", "sc8", "c8", "complex16s"),
    "cu8": ("uc8", "complex16u"),
}
_SIGMF_NAMES = {word: name for name, words in _SYNONYMS.items() for word in words}


@dataclass(frozen=True)
class SampleType:
    """The type of I and of Q, in numpy's terms: `kind` is f, i or u, and `order` is < or >."""

    kind: str
    part_bytes: int
    order: str = "<"
    centred: bool = True
    """Whether an unsigned type has its zero at mid-scale, as a converter's output does."""

    @classmethod
    def of(cls, dtype: np.dtype) -> "SampleType":
        """The type whose I and Q are each a real `dtype`, or together a complex one."""
        order = dtype.str[0].replace("|", "<")
        if dtype.kind == "c":
            return cls("f", dtype.itemsize // 2, order)
        return cls(dtype.kind, dtype.itemsize, order)

    @property
    def name(self) -> str:
        order = "" if self.part_bytes == 1 else {"<": "_le", ">": "_be"}[self.order]
        return f"c{self.kind}{8 * self.part_bytes}{order}"

    def values(self, data: Array) -> Array:
        """The numbers in a byte array, as float32 in the file's units. May be a view of it."""
        if self.part_bytes == 3:
            return _from_24_bits(data, self.order)
        stored = data.view(f"{self.order}{self.kind}{self.part_bytes}")
        if self.kind == "u" and self.centred:
            # Centring before the conversion keeps the low bits of 32-bit values.
            stored = (stored ^ (1 << (8 * self.part_bytes - 1))).view(f"i{self.part_bytes}")
        with np.errstate(over="ignore", invalid="ignore"):
            return stored.astype(np.float32, copy=False)

    @property
    def is_read_exactly(self) -> bool:
        """Whether float32 holds every value, so that `stored` gives the file's own bytes."""
        return self.part_bytes <= 2 or (self.kind, self.part_bytes) == ("f", 4)

    def stored(self, values: Array) -> Array:
        """The inverse of `values`."""
        if self.kind == "u" and self.centred:
            values = values + np.float32(1 << (8 * self.part_bytes - 1))
        return values.astype(f"{self.order}{self.kind}{self.part_bytes}").view(np.uint8)


def find_sample_type(name: str) -> SampleType | None:
    """The complex type called `name`, if there is one. Little-endian unless it says otherwise."""
    word = name.strip().lower()
    match = _NAME.fullmatch(_SIGMF_NAMES.get(word, word))
    if not match or match[1] == "r":
        return None
    return SampleType(match[2][0], int(match[2][1:]) // 8, ">" if match[3] == "be" else "<")


def parse_sample_type(name: str) -> SampleType:
    if found := find_sample_type(name):
        return found
    if _NAME.fullmatch(name.strip().lower()):
        raise InputError(f"{quoted(name)} is real-valued data, and the receiver needs I and Q")
    raise InputError(
        f"{quoted(name)} is not a sample format: use cf32, cf64, ci32, ci16, ci8, cu32, cu16 "
        "or cu8, with _be after it for big-endian"
    )


def _from_24_bits(data: Array, order: str) -> Array:
    low, middle, high = data.reshape(-1, 3).T[:: 1 if order == "<" else -1]
    return np.asarray(high.view(np.int8) * np.float32(65536) + middle * np.float32(256) + low)
