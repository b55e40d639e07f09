"""Text from outside: read as editors save it, and shown without its control characters."""

import codecs
from pathlib import Path

from cu_receiver.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_QUOTED_CHARACTERS = 60


def printable(text: object) -> str:
    """`text` on one line, with whatever could steer a terminal or forge a log line escaped."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def quoted(value: object) -> str:
    """A value from outside, for a message: printable, in quotes, and cut if it is long."""
    text = str(value)
    ellipsis = "..." if len(text) > _MAX_QUOTED_CHARACTERS else ""
    return f"'{printable(text[:_MAX_QUOTED_CHARACTERS])}{ellipsis}'"


def read_text(path: Path | str, max_bytes: int) -> str:
    """The text of a file of at most `max_bytes`, as `decode_text` gives it."""
    data = bytearray()
    try:
        with Path(path).open("rb") as file:
            while len(data) <= max_bytes and (piece := file.read1()):
                data += piece
    except OSError as error:
        raise InputError(f"cannot read {printable(path)}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{quoted(path)} is not a file name") from error
    if len(data) > max_bytes:
        raise InputError(f"{printable(path)} is larger than the limit of {max_bytes:,} bytes")
    return decode_text(bytes(data))


def decode_text(data: bytes) -> str:
    """UTF-8, UTF-16, UTF-32 or else Windows-1252, with no byte-order mark and with \\n lines."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode(encoding or "cp1252", "replace")
    # Old Windows tools end a file with Ctrl-Z, and some pad it with NULs.
    text = text.lstrip("\N{BYTE ORDER MARK}").rstrip("\x1a\0")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of a first character that is ASCII.
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-le" if data[0] else "utf-16-be"
    return None
