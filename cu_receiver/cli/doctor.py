"""`cu-receiver doctor`: whether this machine, config and radio can run the link."""

import contextlib
import grp
import math
import os
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import click
import numpy as np

from cu_receiver.cli.options import RECEIVING, with_config
from cu_receiver.config import Config, open_source, receiver_settings
from cu_receiver.errors import InputError
from cu_receiver.link.keys import CREDSTORE, read_key
from cu_receiver.outputs.summary import COMPILING
from cu_receiver.settings import Detector, Settings
from cu_receiver.sources.base import Gap, Waiting
from cu_receiver.sources.drivers import firmware, pluto, soapy
from cu_receiver.sources.radio import OPENING, Radio
from cu_receiver.support.arrays import Samples
from cu_receiver.support.decibels import decibels
from cu_receiver.support.text import printable
from cu_receiver.support.units import format_rate
from cu_receiver.waveform import MAX_RATE_HZ

_COLOURS = {"ok": "green", "note": "blue", "warn": "yellow", "FAIL": "red"}
_SERVICE_CONFIG_FOLDER = Path("/etc/cu-receiver")
_LISTEN_SECONDS = 0.5
_CLIPPING_LEVEL = 0.99  # of full scale
_MAX_CLIPPED_FRACTION = 1e-4
_FAINT_DB = -60.0  # Two counts of a 12-bit converter.
_SCENE_SECONDS = 2.0
_SCENE_MAX_SAMPLES = 5e6
_WANTED_SPEED = 2.0  # times real time: searching and the link layer need the rest


@dataclass(frozen=True)
class Finding:
    verdict: Literal["ok", "note", "warn", "FAIL"]
    subject: str
    text: str


@click.command()
@click.argument("source", required=False)
@with_config(*RECEIVING, "radio")
def command(config: Config) -> int:
    """Check the libraries, permissions, radio and CPU, and say what to fix.

    Only the radio that is named is opened: none is searched for. Exits 1 if a check fails.
    """
    failed = False
    for finding in _examine(config):
        verdict = click.style(f"{finding.verdict:4}", fg=_COLOURS[finding.verdict])
        click.echo(f"{verdict}  {finding.subject:11}  {printable(finding.text)}")
        failed |= finding.verdict == "FAIL"
    return int(failed)


def _examine(config: Config) -> Iterator[Finding]:
    yield from _libraries()
    yield from _firmware(config)
    yield from _permissions(config)
    yield from _authentication(config)
    settings = Settings(
        waveform=config.waveform,
        source_rate_hz=config.sample_rate_hz,
        offset_hz=config.offset_hz + (config.tune_offset_hz or 0.0),
        detector=Detector(config.detector),
        channels=config.channels,
    )
    try:
        if config.source is None:
            yield Finding("note", "source", "none is named: give one, or --config, to try a radio")
        else:
            with contextlib.closing(open_source(config)) as source:
                if isinstance(source, Radio):
                    yield from _radio(source)
                else:
                    yield Finding("ok", "source", source.description)
                # The key has a finding of its own.
                unframed = replace(config, framed=False, require_key=False)
                settings = receiver_settings(unframed, source)
    except InputError as error:
        yield Finding("FAIL", "source", str(error))
    try:
        yield from _headroom(settings)
    except InputError as error:
        yield Finding("FAIL", "settings", str(error))


def _libraries() -> Iterator[Finding]:
    """A missing one is only a note here. If the source needs it, that check fails."""
    for scheme, load in (("soapy:", soapy.load_bindings), ("pluto:", pluto.load_libraries)):
        try:
            load()
        except InputError as error:
            yield Finding("note", "libraries", f"no {scheme} sources: {error}")
        else:
            yield Finding("ok", "libraries", f"those for {scheme} sources load")


def _firmware(config: Config) -> Iterator[Finding]:
    address = (config.source or "").replace(" ", "")
    if not (address.startswith("soapy:") and "type=b200" in address):
        return
    if path := firmware.find_firmware():
        yield Finding("ok", "firmware", str(path))
    else:
        fix = f"run `{firmware.DOWNLOAD}`"
        yield Finding("FAIL", "firmware", f"{firmware.FIRMWARE} is not where UHD looks: {fix}")


def _authentication(config: Config) -> Iterator[Finding]:
    implied = config.files_dir or config.key_file or config.require_key
    if not (implied if config.framed is None else config.framed):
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


def _permissions(config: Config) -> Iterator[Finding]:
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


def _radio(radio: Radio) -> Iterator[Finding]:
    """One attempt, and half a second of listening."""
    chunks: list[Samples] = []
    gaps = heard = 0
    for item in radio.read(threading.Event()):
        if isinstance(item, Gap):
            gaps += 1
        elif not isinstance(item, Waiting):
            chunks.append(item.copy())
            heard += len(item)
            if heard >= _LISTEN_SECONDS * (radio.rate_hz or math.inf):
                break
        elif item != OPENING:
            fix = "check its power, cable and address, and stop whatever else is using it"
            yield Finding("FAIL", "radio", f"{item.reason}; {fix}")
            return
    yield Finding("ok", "radio", radio.description)
    yield from (Finding("warn", "radio", warning) for warning in radio.warnings)
    if gaps:
        yield Finding("warn", "radio", f"overflows: {gaps}; lower the rate, or try another port")
    samples = np.concatenate(chunks)
    if len(radio.channels) == 1:
        yield _level(samples)
        return
    for number, column in zip(radio.channels, samples.T, strict=True):
        yield replace(_level(column.copy()), subject=f"level {number}")
    if radio.gain_db is None:
        fix = "each step of either receiver's AGC moves the null: give --gain"
        yield Finding("warn", "antennas", fix)


def _level(samples: Samples) -> Finding:
    power = float(np.mean(np.abs(samples) ** 2))
    if not power > 0:
        return Finding("FAIL", "level", "the samples are all zero or not numbers: check the radio")
    level_db = decibels(power)
    text = f"{level_db:.0f} dB of full scale"
    clipped = np.mean(np.abs(samples.view(np.float32)) >= _CLIPPING_LEVEL)
    if clipped > _MAX_CLIPPED_FRACTION:
        return Finding("warn", "level", f"{text}, and {clipped:.2%} is clipped: lower the gain")
    if level_db < _FAINT_DB:
        return Finding("warn", "level", f"{text}: raise the gain, and check the antenna")
    return Finding("ok", "level", text)


def _headroom(settings: Settings) -> Iterator[Finding]:
    """Time the receiver on a jammed scene of the configured waveform, rate and offset."""
    from cu_receiver import jit
    from cu_receiver.frontend.chain import check_band
    from cu_receiver.receiver import Receiver, kernels_cached, warm_up
    from cu_receiver.simulation import Scene, simulate

    rate_hz = settings.source_rate_hz or settings.waveform.rate_hz
    check_band(settings.waveform.rate_hz, rate_hz, settings.offset_hz)
    if not kernels_cached():
        yield Finding("note", "cpu", COMPILING)
    scene = Scene(
        seconds=min(_SCENE_SECONDS, _SCENE_MAX_SAMPLES / rate_hz),
        waveform=settings.waveform,
        source_rate_hz=min(max(rate_hz, settings.waveform.rate_hz), MAX_RATE_HZ),
        offset_hz=settings.offset_hz,
        rayleigh=False,
        antennas=len(settings.channels or (0,)),
    )
    simulation = simulate(scene, seed=0)
    told = simulation.truth.settings(detector=settings.detector)
    warm_up()
    if trouble := jit.cache_trouble():
        fix = "set NUMBA_CACHE_DIR to a folder that can be written"
        yield Finding("warn", "cpu", f"every start compiles the kernels ({trouble}): {fix}")
    receiver = Receiver(told)
    started = time.process_time()
    for piece in simulation.pieces:
        if not isinstance(piece, Gap):
            receiver.push(piece)
    receiver.finish()
    yield _judge_speed(scene.seconds / (time.process_time() - started), rate_hz)


def _judge_speed(speed: float, rate_hz: float) -> Finding:
    text = f"{speed:.1f} times real time on one core, jammed, from {format_rate(rate_hz)}"
    if speed >= _WANTED_SPEED:
        return Finding("ok", "cpu", text)
    fix = "use --detector auto, a lower --sample-rate or a faster machine"
    return Finding("warn" if speed >= 1 else "FAIL", "cpu", f"{text}: {fix}")
