"""Whether frames will be authenticated, here or under the service."""

import os
from collections.abc import Iterator
from pathlib import Path

from cu_receiver.cli.doctor.finding import Finding
from cu_receiver.config import Config
from cu_receiver.errors import InputError
from cu_receiver.link.keys import CREDSTORE, read_key

_SERVICE_CONFIG_FOLDER = Path("/etc/cu-receiver")


def check_authentication(config: Config) -> Iterator[Finding]:
    if not config.decodes_frames:
        if config.require_key:
            yield Finding("FAIL", "link key", "one is required, but frames are turned off")
        return
    try:
        key = read_key(config.key_file)
    except InputError as error:
        yield Finding("FAIL", "link key", str(error))
        return
    if key:
        yield Finding("ok", "link key", "frames are authenticated")
    elif "CREDENTIALS_DIRECTORY" in os.environ:
        yield _no_key(config)
    else:
        yield _services_key(config)


def _services_key(config: Config) -> Finding:
    """Outside the service there are no credentials, so look where systemd would."""
    if config.file is None or config.file.absolute().parent != _SERVICE_CONFIG_FOLDER:
        return _no_key(config)
    try:
        CREDSTORE.stat()
        read_key(CREDSTORE)
    except FileNotFoundError:
        return _no_key(config)
    except PermissionError:
        fix = "to check it, run this with sudo, or see the service's `ready` line"
        return Finding("note", "link key", f"this user cannot see {CREDSTORE}: {fix}")
    except InputError as error:
        return Finding("FAIL", "link key", f"{CREDSTORE}: {error}")
    return Finding("ok", "link key", f"the service's frames are authenticated, by {CREDSTORE}")


def _no_key(config: Config) -> Finding:
    fix = f"give --key-file, or for the service put the key in {CREDSTORE}"
    if config.require_key:
        return Finding("FAIL", "link key", f"one is required, and there is none: {fix}")
    return Finding(
        "warn", "link key", f"frames are not authenticated, so anyone can send files: {fix}"
    )
