"""`cu-receiver simulate`: a jammed recording, with its truth beside it."""

import shlex
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cu_receiver.cli.options import Parsed, read_payload, with_code_rate
from cu_receiver.config import kinds
from cu_receiver.errors import InputError
from cu_receiver.support.text import printable
from cu_receiver.waveform import Modulation, Waveform

if TYPE_CHECKING:
    from cu_receiver.simulation import Truth

_BYTES_A_SAMPLE = 8


def _list_scenes(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        from cu_receiver.simulation import SCENES

        click.echo("\n".join(SCENES))
        context.exit()


@click.command()
@click.argument("name", metavar="[SCENE]", default="cold-start")
@click.option("--out", type=Parsed(kinds.FILE), required=True, help="The SigMF recording to write.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Which draw.  [default: 0]")
@click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="FIELD=VALUE",
    help="Change the scene, as in --set sjr_db=-20. May be repeated.",
)
@click.option(
    "--modulation",
    type=Parsed(kinds.choice(Modulation)),
    help="The UAV's constellation.  [default: the scene's]",
)
@click.option(
    "--file",
    "payload",
    type=Parsed(kinds.FILE),
    help="The UAV sends this file in frames. The scene grows to hold it.",
)
@with_code_rate
@click.option("--key-file", type=Parsed(kinds.FILE), help="Authenticate the file with this key.")
@click.option(
    "--list",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_list_scenes,
    help="Name the scenes and exit.",
)
def command(
    name: str,
    out: Path,
    seed: int,
    overrides: tuple[str, ...],
    modulation: str | None,
    payload: Path | None,
    code_rate: str,
    key_file: Path | None,
) -> None:
    """Write a simulated recording of SCENE (cold-start unless given), and its truth."""
    from cu_receiver.link.keys import read_key
    from cu_receiver.simulation import draw
    from cu_receiver.simulation.overrides import named_scene
    from cu_receiver.simulation.payload import draw_with_file
    from cu_receiver.simulation.saving import save, truth_paths
    from cu_receiver.sources.sigmf_writer import sigmf_paths
    from cu_receiver.support.paths import refuse_overwrite

    if modulation:
        overrides += (f"modulation={modulation}",)
    scene = named_scene(name, overrides)
    if str(out) == "-":
        raise InputError("--out needs a file's name: the recording and its truth are four files")
    if key_file and not payload:
        raise InputError("--key-file authenticates a file: add --file")
    refuse_overwrite([*sigmf_paths(out), *truth_paths(out)], filter(None, (payload, key_file)))
    if payload:
        data = read_payload(payload)
        key = read_key(key_file) if key_file else None
        truth = draw_with_file(scene, seed, payload.name, data, key=key, code_rate=code_rate)
    else:
        truth = draw(scene, seed)

    data_path, total = sigmf_paths(out)[0], truth.scene.total_samples
    _require_room(data_path, total * scene.antennas * _BYTES_A_SAMPLE)
    with click.progressbar(length=total, file=sys.stderr, hidden=not sys.stderr.isatty()) as bar:
        save(truth, out, bar.update)
    click.echo(
        f"Wrote {truth.scene.seconds:.2f} s to {printable(data_path)},"
        f" and the truth to {printable(truth_paths(out)[0])}."
    )
    decode = _decode_command(truth, data_path, payload is not None, key_file)
    click.echo(f"Decode it with: {printable(decode)}")


def _require_room(path: Path, size_bytes: int) -> None:
    replaced_bytes = path.stat().st_size if path.is_file() else 0
    if size_bytes > (free_bytes := shutil.disk_usage(path.parent).free + replaced_bytes):
        raise InputError(
            f"the recording needs {size_bytes / 1e6:,.0f} MB: {free_bytes / 1e6:,.0f} MB is free"
        )


def _decode_command(truth: "Truth", path: Path, framed: bool, key_file: Path | None) -> str:
    waveform, usual = truth.scene.waveform, Waveform()
    flags = {
        "--los-doppler": f"{truth.hint_hz:.1f}",
        "--offset": truth.scene.offset_hz,
        "--subcarriers": waveform.subcarriers != usual.subcarriers and waveform.subcarriers,
        "--prefix": waveform.prefix != usual.prefix and str(waveform.prefix),
        "--waveform-rate": waveform.rate_hz != usual.rate_hz and waveform.rate_hz,
        "--unused": ",".join(map(str, waveform.unused)),
        "--modulation": waveform.modulation != usual.modulation and waveform.modulation,
        "--files-dir": framed and "received",
        "--key-file": key_file,
    }
    words = [str(word) for flag, value in flags.items() if value for word in (flag, value)]
    return shlex.join(["cu-receiver", "decode", str(path), *words])
