"""`herdsim sweep`"""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import click

import hpc
from hpc import HerdsimError
from jobs.commands import options


def _part(_context: click.Context, _option: click.Parameter, text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)
    if not match or int(match[1]) >= int(match[2]):
        raise click.BadParameter(f"{text!r} is not K/N with K from 0 to N - 1, such as 0/8.")
    return int(match[1]), int(match[2])


@click.command()
@click.argument("case")
@options.output("DIR", "The sweep's folder. Default: the case's name.")
@options.overrides
@options.points
@click.option("--resume", is_flag=True, help="Do only the runs that the folder lacks.")
@options.ranks_per_run
@options.summary_only
@click.option(
    "--part",
    default="0/1",
    metavar="K/N",
    callback=_part,
    help="Do every N-th run from the K-th on, as one job of an array.",
)
@options.walltime
def sweep(
    case: str, output: Path | None, overrides: tuple[str, ...], walltime: float | None, **flags: Any
) -> None:
    """Run every combination in the [sweep] table of CASE, or each row of --points, and write
    DIR/summary.csv.

    \b
    Example:
      mpiexec -n 4 herdsim sweep herd-table --set 'sweep.parameters.D=[1, 2]'
    """
    overrides = options.with_points(overrides, flags.pop("points"))
    with hpc.pausable_command(walltime):
        folder = output or Path(Path(case).stem)
        with hpc.world_communicator() as comm:
            draft = comm.on_root(lambda: hpc.read_draft(case, overrides))
            tally = hpc.run_sweep(comm, draft, folder.absolute(), progress=True, **flags)
    counts = tally.statuses
    if comm.is_root:
        _report(folder, flags["part"], counts, tally.warned)
    if counts["failed"]:
        raise HerdsimError(
            f"{counts['failed']} run(s) could not be made. The summary's message column says why."
        )


def _report(folder: Path, part: tuple[int, int], counts: Counter[str], warned: int) -> None:
    listed = ", ".join(f"{count} {status}" for status, count in counts.items())
    click.echo(f"{folder / 'summary.csv'}: {listed}")
    if counts["pending"]:
        click.echo(
            f"Part {part[0]}/{part[1]} has ended, but the sweep has not: {counts['pending']} "
            f"run(s) of other parts are pending. `herdsim info {folder}` shows their progress."
        )
    diverged = "diverged, and their numbers must not be used. The summary's message column says why"
    had_warnings = "had warnings. The summary's warnings column has them"
    for count, text in ((counts["diverged"], diverged), (warned, had_warnings)):
        if count:
            click.echo(f"herdsim: {count} of {counts.total()} runs {text}.", err=True)
