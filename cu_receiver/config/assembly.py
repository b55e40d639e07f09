"""Turns a `Config` into the source, the settings and the outputs that it describes."""

from dataclasses import fields

from cu_receiver.config.schema import Config
from cu_receiver.errors import InputError
from cu_receiver.link.keys import read_key
from cu_receiver.outputs.files import OutputFiles
from cu_receiver.settings import Detector, Estimator, Settings
from cu_receiver.sources.base import Source
from cu_receiver.sources.radio import RadioSettings, is_radio, open_radio
from cu_receiver.sources.recording import Recording
from cu_receiver.support.paths import refuse_overwrite


def radio_settings(config: Config) -> RadioSettings:
    """A radio runs at the waveform's rate unless it is given another."""
    names = [each.name for each in fields(RadioSettings) if each.name != "rate_hz"]
    given = {name: value for name in names if (value := getattr(config, name)) is not None}
    return RadioSettings(rate_hz=config.sample_rate_hz or config.waveform_rate_hz, **given)


def open_source(config: Config) -> Source:
    """The radio or the recording that `config` names."""
    if config.source is None or not is_radio(config.source):
        return open_recorded_source(config)
    if config.format or config.swap_iq:
        raise InputError("--format and --swap-iq are for recordings; a radio has --inverted")
    return open_radio(config.source, radio_settings(config))


def open_recorded_source(config: Config) -> Recording:
    """The recording that `config` names, for the commands that take no radio."""
    if config.source is None:
        raise InputError("no source: name one, or set 'name' in the config's [source]")
    if is_radio(config.source):
        raise InputError(f"{config.source} is a radio: use `run`, or `record` it first")
    return Recording(
        config.source,
        format=config.format,
        rate_hz=config.sample_rate_hz,
        frequency_hz=config.frequency_hz,
        swap_iq=config.swap_iq,
        channels=config.channels,
        default_rate_hz=config.waveform_rate_hz,
    )


def receiver_settings(config: Config, source: Source) -> Settings:
    """The core's settings. Until a radio knows its true rate, they hold the one asked for."""
    framed = config.decodes_frames
    key = read_key(config.key_file) if framed else None
    if config.require_key and not framed:
        raise InputError("--require-key needs frames, which --no-framed turns off")
    if config.require_key and key is None:
        raise InputError(
            "a key is required, and there is none: give --key-file, or the systemd credential"
            " link-key (/etc/credstore/cu-receiver.link-key)"
        )
    antennas = len(source.channels)  # The source has already picked them.
    return Settings(
        waveform=config.waveform,
        source_rate_hz=source.rate_hz or config.sample_rate_hz,
        offset_hz=config.offset_hz + source.offset_hz,
        los_doppler_hz=config.los_doppler_hz,
        detector=Detector(config.detector),
        estimator=Estimator(config.estimator),
        cccm_window_s=config.cccm_window_s,
        pulse=config.pulse,
        noise_floor_db=config.noise_floor_db,
        framed=framed,
        files_dir=config.files_dir if framed else None,
        key=key,
        channels=tuple(range(antennas)) if antennas > 1 else None,
    )


def open_outputs(config: Config, source: Source) -> OutputFiles:
    """The bits and diagnostics files, unless one of them is an input."""
    inputs = [*source.paths, config.file, config.key_file, config.curve_key_file]
    refuse_overwrite([config.bits, config.diagnostics], filter(None, inputs))
    return OutputFiles(config.bits, config.diagnostics)
