"""`herdsim movie`"""

from contextlib import closing
from pathlib import Path

import click

import hpc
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
def movie(
    path: Path,
    output: Path | None,
    since: float,
    until: float,
    every: int,
    fps: float,
    dpi: float,
    limits: dict[str, tuple[float, float]],
) -> None:
    """Animate a run. It may still be going, and may be larger than memory.

    \b
    Example:
      herdsim movie herd-2d.h5 -o waves.gif --until 200
    """
    from postprocess import open_run
    from postprocess.movies import write_movie

    with open_run(path) as run:
        output = options.require_other_file(output or path.with_suffix(".mp4"), path)
        frames = run.frames_between(since, until)[::every]
        with closing(hpc.show_progress(True, "frame", 0, len(frames))) as shown:
            write_movie(run, output, frames, fps, dpi, shown.update, limits)
    click.echo(output)
