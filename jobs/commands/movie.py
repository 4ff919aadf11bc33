"""`herdsim movie`: the command line of `Run.movie`."""

from pathlib import Path
from typing import Any

import click

from jobs.commands import options


@click.command()
@click.argument("path", type=Path, metavar="RUN.h5")
@options.output("MOVIE", "An .mp4 or a .gif. Default: beside the run.")
@options.frame_range
@click.option(
    "--fps", type=options.Finite(0.1, 50), default=15, help="Frames per second. Default: 15."
)
@options.dpi(100)
@options.limits
@options.cmap
def movie(path: Path, output: Path | None, **choices: Any) -> None:
    """Animate a run. It may still be going, and may be larger than memory.

    \b
    Example:
      herdsim movie herd-2d.h5 -o waves.gif --until 200
    """
    from postprocess import open_run

    with open_run(path) as run:
        click.echo(run.movie(output or path.with_suffix(".mp4"), progress=True, **choices))
