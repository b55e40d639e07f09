"""Checks of the machine: its libraries, a radio's firmware, and permissions."""

import contextlib
import grp
import os
from collections.abc import Iterator
from pathlib import Path

from cu_receiver.cli.doctor.finding import Finding
from cu_receiver.config import Config
from cu_receiver.errors import InputError
from cu_receiver.sources.drivers import firmware, pluto, soapy


def check_libraries() -> Iterator[Finding]:
    """A missing one is only a note here. If the source needs it, that check fails."""
    for scheme, load in (("soapy:", soapy.load_bindings), ("pluto:", pluto.load_libraries)):
        try:
            load()
        except InputError as error:
            yield Finding("note", "libraries", f"no {scheme} sources: {error}")
        else:
            yield Finding("ok", "libraries", f"those for {scheme} sources load")


def check_firmware(config: Config) -> Iterator[Finding]:
    address = (config.source or "").replace(" ", "")
    if not (address.startswith("soapy:") and "type=b200" in address):
        return
    if path := firmware.find_firmware():
        yield Finding("ok", "firmware", str(path))
    else:
        fix = f"run `{firmware.DOWNLOAD}`"
        yield Finding("FAIL", "firmware", f"{firmware.FIRMWARE} is not where UHD looks: {fix}")


def check_permissions(config: Config) -> Iterator[Finding]:
    files = [path for path in (config.bits, config.diagnostics) if path and str(path) != "-"]
    for path in filter(None, [config.files_dir, config.snapshots_dir, *files]):
        yield _writable(path)
    for path in filter(None, [config.key_file, config.curve_key_file]):
        yield _secret(path)
    on_usb = any(mark in (config.source or "") for mark in ("pluto:usb:", "type=b200"))
    if on_usb and not _may_open_usb():
        yield Finding(
            "warn",
            "permissions",
            "a USB radio needs deploy/60-cu-receiver.rules and the group plugdev: "
            "run `sudo usermod -aG plugdev $USER` and log in again",
        )


def _writable(path: Path) -> Finding:
    nearest = next(each for each in (path, *path.absolute().parents) if os.access(each, os.F_OK))
    if os.access(nearest, os.W_OK) and (nearest == path or nearest.is_dir()):
        return Finding("ok", "permissions", f"{path} can be written")
    fix = "choose another path, or run this as the user that will run the receiver"
    return Finding("FAIL", "permissions", f"{path} cannot be written, for {nearest}: {fix}")


def _secret(path: Path) -> Finding:
    if not os.access(path, os.R_OK):
        # No path in the message: someone may have typed the key itself in its place.
        return Finding("FAIL", "permissions", "a key file cannot be read: check its path and owner")
    if path.stat().st_mode & 0o007:
        return Finding("warn", "permissions", f"anyone can read the key: run `chmod o= {path}`")
    return Finding("ok", "permissions", f"{path} is private")


def _may_open_usb() -> bool:
    with contextlib.suppress(KeyError):
        if grp.getgrnam("plugdev").gr_gid in os.getgroups():
            return True
    return os.geteuid() == 0
