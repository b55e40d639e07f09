"""The key that the UAV and the ground unit share."""

import codecs
import os
from pathlib import Path

from cu_receiver.errors import InputError

_CREDENTIAL = "link-key"
CREDSTORE = Path("/etc/credstore/cu-receiver.link-key")
"""Where systemd finds that credential for the service."""
_MIN_KEY_BYTES = 16
_MAX_FILE_BYTES = 4096
_ADVICE = "make one with: openssl rand -hex 32"


def read_key(path: Path | None) -> bytes | None:
    """The key in `path`, or else in the systemd credential "link-key", or else None."""
    if path is None:
        credentials = os.environ.get("CREDENTIALS_DIRECTORY")
        if not credentials or not Path(credentials, _CREDENTIAL).exists():
            return None
        path = Path(credentials, _CREDENTIAL)
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        # No path in the message: someone may have typed the key itself in its place.
        raise InputError(f"cannot read the key file: {error.strerror}") from error
    if len(content) > _MAX_FILE_BYTES:
        raise InputError(f"the key file is over {_MAX_FILE_BYTES} bytes long; {_ADVICE}")
    key = _without_editor_marks(content)
    check_key(key)
    return key


def check_key(key: bytes | None) -> None:
    if key is not None and len(key) < _MIN_KEY_BYTES:
        raise InputError(f"the key must be at least {_MIN_KEY_BYTES} bytes long; {_ADVICE}")


def _without_editor_marks(content: bytes) -> bytes:
    """A line of text is the same key however it was saved. Anything else is taken as it is."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", "replace").strip()
    return text.encode() if text.isprintable() and "\ufffd" not in text else content
