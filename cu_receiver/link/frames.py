"""A frame as bytes: header, authentication tag, whitening and CRC."""

import hashlib
import hmac
import struct
import zlib
from dataclasses import dataclass

import numpy as np

VERSION = 1
PAYLOAD_BYTES = 1039
_BODY = struct.Struct(f">BQI{PAYLOAD_BYTES}s")
_TAG_BYTES = 16
_CRC_BYTES = 4
FRAME_BYTES = _TAG_BYTES + _BODY.size + _CRC_BYTES


@dataclass(frozen=True, kw_only=True)
class Body:
    """What a frame says."""

    version: int = VERSION
    burst_id: int
    """The time at which the burst was made, in microseconds since 1970."""
    sequence: int
    payload: bytes


def seal(body: Body, key: bytes | None) -> bytes:
    """The frame that carries `body`. Its tag is unique to it, and so also seeds the whitening."""
    plain = _BODY.pack(body.version, body.burst_id, body.sequence, body.payload)
    tag = _tag(plain, key)
    checked = tag + _whiten(plain, tag)
    return checked + _crc(checked)


def unseal(frame: bytes, key: bytes | None) -> tuple[Body, bool]:
    """The body of an intact frame, and whether `key` vouches for it."""
    tag = frame[:_TAG_BYTES]
    plain = _whiten(frame[_TAG_BYTES:-_CRC_BYTES], tag)
    version, burst_id, sequence, payload = _BODY.unpack(plain)
    body = Body(version=version, burst_id=burst_id, sequence=sequence, payload=payload)
    return body, key is not None and hmac.compare_digest(tag, _tag(plain, key))


def is_intact(frame: bytes) -> bool:
    return len(frame) == FRAME_BYTES and frame[-_CRC_BYTES:] == _crc(frame[:-_CRC_BYTES])


def _tag(plain: bytes, key: bytes | None) -> bytes:
    return hmac.digest(key or b"", plain, "sha256")[:_TAG_BYTES]


def _crc(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CRC_BYTES)


def _whiten(data: bytes, seed: bytes) -> bytes:
    mask = hashlib.shake_128(seed).digest(len(data))
    return (np.frombuffer(data, np.uint8) ^ np.frombuffer(mask, np.uint8)).tobytes()
