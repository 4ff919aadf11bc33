"""`herdsim movie`"""

from contextlib import closing
from pathlib import Path

import click

from hpc.progress import show_progress
from jobs.commands import options
from jobs.commands.refusals import as_bad_input, require_other_file


@click.command()
@click.argument("path", type=Path, metavar="RUN.h5")
@click.option(
    "-o", "--output", type=Path, metavar="MOVIE", help="An .mp4 or a .gif. Default: beside the run."
)
@options.frame_range
@click.option(
    "--fps", type=options.Finite(0.1, 50), default=15, help="Frames per second. Default: 15."
)
@options.dpi(100)
def movie(
    path: Path, output: Path | None, since: float, until: float, every: int, fps: float, dpi: float
) -> None:
    """Animate a run. It may still be going, and may be larger than memory.

    \b
    Example:
      herdsim movie herd-2d.h5 -o waves.gif --until 200
    """
    from postprocess import open_run
    from postprocess.movies import write_movie

    with as_bad_input(), open_run(path) as run:
        output = require_other_file(output or path.with_suffix(".mp4"), path)
        frames = run.frames_between(since, until)[::every]
        with closing(show_progress(True, "frame", 0, len(frames))) as shown:
            write_movie(run, output, frames, fps, dpi, shown.update)
    click.echo(output)
