"""A file as RaptorQ symbols (RFC 6330), one to a frame."""

import hashlib
import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import raptorq

MAX_FILE_BYTES = 64 << 20
MAX_NAME_BYTES = 255
SYMBOL_BYTES = 1024
SYMBOL_IDS = 1 << 16
# Segments are coded apart, so that a decode needs tens of megabytes and milliseconds at most.
_MAX_SEGMENT_SYMBOLS = 4096

_MANIFEST = struct.Struct(f">32s{MAX_NAME_BYTES + 1}p")
MANIFEST_BYTES = _MANIFEST.size
_PAYLOAD = struct.Struct(f">8sIBH{SYMBOL_BYTES}s")
# The library's packets start with the source block's number, always 0 here, and the symbol's id.
_PACKET_HEADER_BYTES = 4


class TransferError(Exception):
    """Trouble with one file. Its arguments are the file's name and what happened to it."""


@dataclass(frozen=True)
class Transfer:
    """What every frame says about its file. The coded object is the manifest, then the file."""

    id: bytes
    size_bytes: int

    @property
    def segment_symbols(self) -> list[int]:
        """The number of source symbols in each segment."""
        symbols = math.ceil((MANIFEST_BYTES + self.size_bytes) / SYMBOL_BYTES)
        segments = math.ceil(symbols / _MAX_SEGMENT_SYMBOLS)
        return [symbols // segments + (i < symbols % segments) for i in range(segments)]


@dataclass(frozen=True)
class Manifest:
    sha256: bytes
    name: bytes

    def pack(self) -> bytes:
        return _MANIFEST.pack(self.sha256, self.name)

    @classmethod
    def unpack(cls, head: bytes) -> Self:
        return cls(*_MANIFEST.unpack_from(head))

    def transfer(self, size_bytes: int) -> Transfer:
        """The id is a hash, so it vouches for the name, the size and the file's own hash."""
        digest = hashlib.sha256(size_bytes.to_bytes(4) + self.pack()).digest()
        return Transfer(digest[:8], size_bytes)


@dataclass(frozen=True)
class Symbol:
    transfer: Transfer
    segment: int
    id: int
    data: bytes

    def pack(self) -> bytes:
        transfer = self.transfer
        return _PAYLOAD.pack(transfer.id, transfer.size_bytes, self.segment, self.id, self.data)

    @classmethod
    def unpack(cls, payload: bytes) -> Self:
        """Parse a frame's payload. What passes is safe to hand to the RaptorQ library."""
        transfer_id, size_bytes, segment, symbol_id, data = _PAYLOAD.unpack(payload)
        transfer = Transfer(transfer_id, size_bytes)
        if size_bytes > MAX_FILE_BYTES:
            raise TransferError(transfer_id.hex(), f"refused: over {MAX_FILE_BYTES >> 20} MiB")
        if segment >= len(transfer.segment_symbols):
            raise TransferError(transfer_id.hex(), "a frame names a segment past the end")
        return cls(transfer, segment, symbol_id, data)


def encode_segment(source: bytes, symbol_ids: list[int]) -> list[bytes]:
    """The chosen symbols of a segment that is a whole number of symbols long."""
    repair_symbols = max(0, max(symbol_ids) + 1 - len(source) // SYMBOL_BYTES)
    encoder = raptorq.Encoder.with_defaults(source, SYMBOL_BYTES)
    packets = encoder.get_encoded_packets(repair_symbols)
    return [packets[symbol_id][_PACKET_HEADER_BYTES:] for symbol_id in symbol_ids]


def decode_segment(source_symbols: int, symbols: Iterable[tuple[int, bytes]]) -> bytes | None:
    """A segment from (id, data) pairs, or None if they do not yet determine it."""
    decoder = raptorq.Decoder.with_defaults(source_symbols * SYMBOL_BYTES, SYMBOL_BYTES)
    for symbol_id, data in symbols:
        if source := decoder.decode(symbol_id.to_bytes(_PACKET_HEADER_BYTES) + data):
            return bytes(source)
    return None
