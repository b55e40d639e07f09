"""`cu-receiver demo`: the whole receiver at work, with no file and no radio."""

import click

from cu_receiver.cli.options import Parsed
from cu_receiver.cli.web import listen_option, require_server_library
from cu_receiver.config import kinds


@click.command(context_settings={"show_default": True})
@click.option(
    "--sjr",
    "sjr_db",
    type=Parsed(kinds.number("DB", -60, 60)),
    default=-10.0,
    help="The UAV's power over the OFDM jammer's.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Which channel to draw.")
@click.option("--web", is_flag=True, help="Play a story in a loop, and serve the live page of it.")
@listen_option
def command(sjr_db: float, seed: int, web: bool, listen: tuple[str, int]) -> int:
    """Run a simulated jammed scene through the daemon, then deliver files through jammers.

    Exits 1 if a file does not arrive.
    """
    if web:
        require_server_library()
        from cu_receiver.cli.story import play

        play(sjr_db, seed, listen)
        return 0

    from cu_receiver.cli.showcase import show

    return 0 if show(sjr_db, seed) else 1
