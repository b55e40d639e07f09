"""`cu-receiver plot`: one picture of what the receiver sees in a recording."""

import sys
import threading
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

from cu_receiver.channel import Role
from cu_receiver.cli.console import say
from cu_receiver.cli.options import Parsed, with_config
from cu_receiver.config import Config, kinds, open_recorded_source, receiver_settings
from cu_receiver.errors import InputError
from cu_receiver.outputs.summary import COMPILING
from cu_receiver.settings import Settings
from cu_receiver.sources.base import Gap
from cu_receiver.sources.recording import Recording
from cu_receiver.support.arrays import Samples
from cu_receiver.support.paths import refuse_overwrite
from cu_receiver.support.text import printable

if TYPE_CHECKING:
    from cu_receiver.outputs.plots.history import CloseUpBuffer, Spectrum, Timeline
    from cu_receiver.outputs.plots.overview import CloseUp

_CLOSE_UP_BLOCKS = 4096
_LEAST_BLOCKS = 256
_MAX_CLOSE_UP_SAMPLES = 1 << 23  # of the source: 64 MB


@click.command()
@click.argument("source", metavar="RECORDING")
@click.option("--out", type=Parsed(kinds.FILE), required=True, help="A .png, .svg or .pdf file.")
@click.option(
    "--at",
    "at_s",
    type=Parsed(kinds.number("SECONDS", 0, 1e7)),
    help="The time of the close-up.  [default: the middle; the start of a pipe]",
)
@with_config("source", "recording", "waveform", "receiver")
def command(config: Config, out: Path, at_s: float | None) -> None:
    """Draw a recording: spectra, paths, constellations, jammers, Doppler tracks and quality."""
    from cu_receiver.outputs.plots.canvas import check_picture_path
    from cu_receiver.outputs.plots.history import Spectrum, Timeline
    from cu_receiver.outputs.plots.overview import plot_overview

    check_picture_path(out)
    with open_recorded_source(config) as recording:
        refuse_overwrite([out], filter(None, [*recording.paths, config.file]))
        # A picture delivers no files, whatever a shared config says.
        settings = receiver_settings(replace(config, framed=False), recording)
        spectrum, timeline, buffer = (
            Spectrum(),
            Timeline(),
            _close_up_buffer(recording, settings, at_s),
        )
        say(recording.description)
        _survey(recording, settings, spectrum, timeline, buffer)
    for warning in recording.warnings:
        say(f"warning: {warning}")
    close_up = _close_up(buffer, timeline, settings, recording.rate_hz)
    title = "Standard input" if config.source == "-" else printable(Path(str(config.source)).name)
    plot_overview(out, title, settings, spectrum.power, close_up, timeline)
    click.echo(f"Wrote {printable(out)}.")


def _close_up_buffer(
    recording: Recording, settings: Settings, at_s: float | None
) -> "CloseUpBuffer":
    from cu_receiver.outputs.plots.history import CloseUpBuffer

    waveform, total = settings.waveform, recording.total_samples
    length = round(_CLOSE_UP_BLOCKS * waveform.block_samples * recording.rate_hz / waveform.rate_hz)
    length = min(length, _MAX_CLOSE_UP_SAMPLES)
    centre = (total or 0) // 2 if at_s is None else round(at_s * recording.rate_hz)
    if total is not None and centre > total:
        raise InputError(f"--at is past the recording's end, at {total / recording.rate_hz:g} s")
    return CloseUpBuffer(centre + length // 2, length)


def _survey(
    recording: Recording,
    settings: Settings,
    spectrum: "Spectrum",
    timeline: "Timeline",
    buffer: "CloseUpBuffer",
) -> None:
    """Read the recording once, since it may be a pipe."""
    from cu_receiver.receiver import Receiver, compile_apart, kernels_cached

    if not kernels_cached():
        say(COMPILING)
        compile_apart()
    receiver, total = Receiver(settings), recording.total_samples or 0
    hidden = not total or not sys.stderr.isatty()
    with click.progressbar(length=total, file=sys.stderr, hidden=hidden) as bar:
        for item in recording.read(threading.Event()):
            if isinstance(item, Gap):
                buffer.gap(item.samples)
                timeline.add(receiver.gap(item.samples))
            else:
                spectrum.add(_first_antenna(item))
                buffer.add(item)
                timeline.add(receiver.push(item))
            bar.update(buffer.position - bar.pos)
    timeline.add(receiver.finish())


def _close_up(
    buffer: "CloseUpBuffer", timeline: "Timeline", settings: Settings, rate_hz: float
) -> "CloseUp":
    from cu_receiver.frontend.chain import FrontEnd
    from cu_receiver.interference.antennas.combiner import combine
    from cu_receiver.outputs.plots.overview import CloseUp
    from cu_receiver.receiver import analysis

    waveform, held = settings.waveform, buffer.samples
    span_s = (buffer.start / rate_hz, (buffer.start + len(held)) / rate_hz)
    least_s = _LEAST_BLOCKS * waveform.block_samples / waveform.rate_hz
    if len(held) < least_s * rate_hz:
        raise InputError(f"a picture needs {least_s:.2g} s of signal with no gap, at --at or later")
    hint_hz = _uav_doppler_hz(timeline, sum(span_s) / 2 * waveform.rate_hz, settings)
    front_end = FrontEnd(waveform.rate_hz, rate_hz, settings.offset_hz, hint_hz, waveform=waveform)
    parts = front_end.push(combine(held, settings) if held.ndim > 1 else held) + front_end.finish()
    samples = np.nan_to_num(np.concatenate([part.samples for part in parts]), posinf=0, neginf=0)
    shift_hz = parts[-1].shift_hz
    seen = analysis.inspect_window(
        samples,
        Settings(
            waveform=waveform,
            los_doppler_hz=None if hint_hz is None else hint_hz - shift_hz,
            pulse=settings.pulse,
        ),
    )
    alpha, cyclic_power = analysis.cyclic_spectrum(samples, waveform)
    return CloseUp(
        span_s=span_s,
        received=_first_antenna(held),
        shift_hz=shift_hz,
        alpha=alpha,
        cyclic_power=cyclic_power,
        **vars(seen),
    )


def _first_antenna(samples: Samples) -> Samples:
    return samples if samples.ndim == 1 else samples[:, 0]


def _uav_doppler_hz(timeline: "Timeline", sample: float, settings: Settings) -> float | None:
    """The user's hint holds for the start. The receiver's own track says where the UAV is now."""
    channels = (channel for channel, _ in timeline.moments)
    nearest = min(channels, key=lambda channel: abs(channel.sample - sample), default=None)
    uavs = [one for one in nearest.emitters if one.role == Role.UAV] if nearest else []
    return uavs[0].paths[0].doppler_hz if uavs else settings.los_doppler_hz
