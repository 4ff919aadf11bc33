"""`herdsim sweep`: calls `hpc.run_sweep` on every rank, and says where the results are."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import click

import hpc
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
@click.option(
    "--workers",
    type=click.IntRange(min=1),
    default=1,
    metavar="N",
    help="Share the runs among N processes on this machine, with no MPI. Default: 1.",
)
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
            with hpc.Interruptible(comm):
                draft = comm.on_root(lambda: hpc.read_draft(case, overrides))
            result = hpc.run_sweep(draft, folder, comm, progress=True, **flags)
    if comm.is_root:
        _report(folder, flags["part"], result.statuses)


def _report(folder: Path, part: tuple[int, int], counts: Counter[str]) -> None:
    listed = ", ".join(f"{count} {status}" for status, count in counts.items())
    click.echo(f"{folder / 'summary.csv'}: {listed}")
    if (folder / "borders.csv").exists():
        click.echo(f"{folder / 'borders.csv'}: the borders. `herdsim info {folder}` shows them.")
    if counts["pending"]:
        click.echo(
            f"Part {part[0]}/{part[1]} has ended, but the sweep has not: {counts['pending']} "
            f"run(s) of other parts are pending. `herdsim info {folder}` shows their progress."
        )
