"""`cu-receiver doctor`: whether this machine, config and radio can run the link."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import click

from cu_receiver.cli.doctor.authentication import check_authentication
from cu_receiver.cli.doctor.finding import Finding
from cu_receiver.cli.doctor.installation import check_firmware, check_libraries, check_permissions
from cu_receiver.cli.doctor.radio import check_radio
from cu_receiver.cli.doctor.speed import check_speed
from cu_receiver.cli.options import RECEIVING, with_config
from cu_receiver.config import Config, open_source, receiver_settings
from cu_receiver.errors import InputError
from cu_receiver.settings import Detector, Settings
from cu_receiver.sources.radio import Radio
from cu_receiver.support.text import printable

_COLOURS = {"ok": "green", "note": "blue", "warn": "yellow", "FAIL": "red"}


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
    yield from check_libraries()
    yield from check_firmware(config)
    yield from check_permissions(config)
    yield from check_authentication(config)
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
                    yield from check_radio(source)
                else:
                    yield Finding("ok", "source", source.description)
                # The key has a finding of its own.
                unframed = replace(config, framed=False, require_key=False)
                settings = receiver_settings(unframed, source)
    except InputError as error:
        yield Finding("FAIL", "source", str(error))
    try:
        yield from check_speed(settings)
    except InputError as error:
        yield Finding("FAIL", "settings", str(error))
