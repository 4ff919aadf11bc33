"""`herdsim plot`"""

from pathlib import Path

import click

from jobs.commands.reading import as_bad_input


@click.command()
@click.argument("path", type=Path, metavar="RUN.h5")
@click.option(
    "-o",
    "--output",
    type=Path,
    metavar="FIGURE",
    help="A .png, .pdf or .svg. Default: beside the run.",
)
@click.option(
    "--kind",
    help="herd: panels, spacetime, map. lattice-game: overview, snapshot, series, orbit. "
    "swarm: overview, snapshot, track, series. habitat: overview, map, profiles, residual.",
)
@click.option("--time", type=float, help="Show the frame nearest to this time. Default: the last.")
def plot(path: Path, output: Path | None, kind: str | None, time: float | None) -> None:
    """Draw a run. It may still be going.

    \b
    Example:
      herdsim plot herd-patterns.h5 --kind spacetime -o waves.pdf
    """
    from postprocess import open_run
    from postprocess.figures import plot_run

    with as_bad_input(), open_run(path) as run:
        output = output or path.with_name(f"{path.stem}-{kind}.png" if kind else f"{path.stem}.png")
        if output.resolve() == path.resolve():
            raise click.UsageError(f"the figure would replace the run {path}. Name it with -o.")
        plot_run(run, output, kind, time)
    click.echo(output)
