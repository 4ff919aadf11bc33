"""`herdsim export`: the command line of `Run.export`."""

from pathlib import Path
from typing import Any

import click

from hpc import InputError
from jobs.commands import options


@click.command()
@click.argument("path", type=Path, metavar="RUN.h5")
@options.output("FILE", "A .csv, .tif, .nc or .xdmf. Default: beside the run.")
@click.option(
    "--table",
    type=click.Choice(("series", "totals", "frames", "events"), case_sensitive=False),
    help="For CSV. Default: the series, unless frames are chosen or there is none.",
)
@click.option("--time", type=float, help="Take only the frame nearest to this time.")
@options.frame_range
@click.option(
    "--stride",
    type=click.IntRange(1, 10**12),
    default=1,
    metavar="N",
    help="Keep every N-th cell each way, prey or row.",
)
@options.overwrite
def export(path: Path, output: Path | None, **choices: Any) -> None:
    """Write a run as CSV, GeoTIFF, netCDF, or XDMF for ParaView.

    \b
    Example:
      herdsim export herd-2d.h5 -o last.csv --time 300 --stride 4
    """
    from postprocess import open_run

    if (path / "summary.csv").exists():
        raise InputError(f"{path} is a sweep, whose table is summary.csv. Export one of its runs.")
    with open_run(path) as run:
        click.echo(run.export(output or path.with_suffix(".csv"), **choices))
