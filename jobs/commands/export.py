"""`herdsim export`"""

import os
from math import inf
from pathlib import Path

import click

from hpc import InputError
from jobs.commands import options


@click.command()
@click.argument("path", type=Path, metavar="RUN.h5")
@options.output("FILE", "A .csv or an .xdmf. Default: beside the run.")
@click.option(
    "--table",
    type=click.Choice(("series", "frames", "events"), case_sensitive=False),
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
def export(
    path: Path,
    output: Path | None,
    table: str | None,
    time: float | None,
    since: float,
    until: float,
    every: int,
    stride: int,
    overwrite: bool,
) -> None:
    """Write a run as CSV, or as XDMF for ParaView.

    \b
    Example:
      herdsim export herd-2d.h5 -o last.csv --time 300 --stride 4
    """
    from postprocess import open_run
    from postprocess.export.tables import write_csv
    from postprocess.export.xdmf import companion_of, write_xdmf
    from postprocess.output_files import require_suffix

    ranged = (since, until, every) != (-inf, inf, 1)
    if time is not None and ranged:
        raise click.UsageError("--time chooses one frame. Leave out --since, --until and --every.")
    if (path / "summary.csv").exists():
        raise InputError(f"{path} is a sweep, whose table is summary.csv. Export one of its runs.")
    with open_run(path) as run:
        output = output or path.with_suffix(".csv")
        as_csv = require_suffix(output, "export", (".csv", ".xdmf", ".xmf")) == ".csv"
        of_frames = ranged or time is not None or not as_csv
        if of_frames and table not in (None, "frames"):
            raise click.UsageError(f"--table {table} is for CSV, with no choice of frames.")
        for target in (output,) if as_csv else (output, companion_of(output)):
            if os.path.lexists(options.require_other_file(target, path)) and not overwrite:
                raise InputError(
                    f"{target} exists. Replace it with --overwrite, or choose another name with -o."
                )
        frames = run.frames_between(since, until)[::every] if time is None else [run.frame_at(time)]
        if as_csv:
            table = table or ("frames" if of_frames or run.steady else "series")
            write_csv(run, output, table, frames, stride)
        else:
            write_xdmf(run, output, frames, stride)
    click.echo(output)
