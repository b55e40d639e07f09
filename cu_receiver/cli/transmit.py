"""`cu-receiver transmit`: a file in, the UAV's waveform out as a recording."""

from pathlib import Path

import click

from cu_receiver.cli.options import Parsed, read_payload, with_code_rate, with_config
from cu_receiver.config import Config, kinds
from cu_receiver.errors import InputError
from cu_receiver.link.keys import read_key
from cu_receiver.link.oversampling import interpolate, rate_ratio
from cu_receiver.link.transmitter import DEFAULT_REPAIR, MAX_REPAIR, file_blocks
from cu_receiver.sources.sigmf_writer import SigmfWriter, sigmf_paths
from cu_receiver.support.paths import refuse_overwrite
from cu_receiver.support.text import printable


@click.command()
@click.argument("payload", type=Parsed(kinds.FILE), metavar="PAYLOAD")
@click.option("--out", type=Parsed(kinds.FILE), required=True, help="The SigMF recording to write.")
@click.option("--name", help="The file's name on the air.  [default: PAYLOAD's own]")
@with_code_rate
@click.option(
    "--repair",
    type=Parsed(kinds.number("RATIO", 0, MAX_REPAIR)),
    default=DEFAULT_REPAIR,
    show_default=True,
    help="Spare frames for each one that the file needs.",
)
@click.option(
    "--sample-rate",
    "radio_rate_hz",
    type=Parsed(kinds.FREQUENCY),
    help="Write for a radio: at this rate, and 12 dB below full scale.",
)
@with_config("source.frequency_hz", "waveform", "link.key_file")
def command(
    config: Config,
    payload: Path,
    out: Path,
    name: str | None,
    code_rate: str,
    repair: float,
    radio_rate_hz: float | None,
) -> None:
    """Turn a file, or - for stdin, into the UAV's waveform. Nothing is sent over the air."""
    waveform = config.waveform
    inputs = [path for path in (payload, config.file, config.key_file) if path]
    if str(out) == "-":
        raise InputError("--out needs a file's name: a SigMF recording is two files")
    refuse_overwrite(sigmf_paths(out), inputs)
    data = read_payload(payload)
    key = read_key(config.key_file)
    name = name or payload.name

    blocks = file_blocks(name, data, waveform, key=key, code_rate=code_rate, repair=repair)
    chunks = (waveform.modulate(bits) for bits in blocks)
    rate_hz = radio_rate_hz or waveform.rate_hz
    samples = (
        interpolate(chunks, rate_ratio(waveform.rate_hz, rate_hz)) if radio_rate_hz else chunks
    )
    description = f"{printable(name)} in {waveform.modulation} frames at code rate {code_rate}"
    with SigmfWriter(out, rate_hz, config.frequency_hz, description) as writer:
        for chunk in samples:
            writer.write(chunk)

    seconds = writer.samples_written / rate_hz
    click.echo(
        f"Wrote {printable(writer.data_path)}: {len(data):,} bytes in {seconds:.2f} s,"
        f" {8 * len(data) / seconds / 1e3:,.1f} kbit/s,"
        f" {'authenticated' if key else 'not authenticated'}."
    )
