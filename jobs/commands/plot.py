"""`herdsim plot`: the command line of `Run.plot` and `Sweep.plot`."""

from pathlib import Path

import click

from jobs.commands import options


@click.command()
@click.argument("path", type=Path, metavar="RUN.h5|DIR")
@options.output("FIGURE", "A .png, .pdf or .svg. Default: beside the run.")
@click.option("--kind", help="Such as map, spacetime or phases. A wrong one lists all that suit.")
@click.option("--time", type=float, help="Show the frame nearest to this time. Default: the last.")
@click.option("--x", metavar="KEY", help="For a sweep: the key along the horizontal axis.")
@click.option(
    "--y", metavar="KEY", help="For a sweep: the key along the vertical axis, or with a curve each."
)
@click.option(
    "--measure", metavar="COLUMN", help="For a sweep: a column of summary.csv, or an outcome."
)
@options.dpi(200)
@options.limits
@options.cmap
def plot(
    path: Path,
    output: Path | None,
    kind: str | None,
    time: float | None,
    dpi: float,
    limits: dict[str, tuple[float, float]],
    cmap: dict[str, str],
    **choices: str | None,
) -> None:
    """Draw a run or a sweep. It may still be going.

    \b
    Example:
      herdsim plot herd-patterns.h5 --kind spacetime -o waves.pdf
    """
    from postprocess import open_run, open_sweep

    suffix = f"-{kind}.png" if kind else ".png"
    if path.is_dir():
        if time is not None or limits or cmap:
            raise click.UsageError("--time, --limits and --cmap are for a run, not a sweep.")
        output = output or path / f"summary{suffix}"
        open_sweep(path).plot(kind, output=output, dpi=dpi, **choices)
    else:
        if any(choices.values()):
            raise click.UsageError("--x, --y and --measure are for a sweep, not a run.")
        with open_run(path) as run:
            output = output or path.with_name(path.stem + suffix)
            run.plot(kind, time=time, limits=limits, cmap=cmap, output=output, dpi=dpi)
    click.echo(output)
