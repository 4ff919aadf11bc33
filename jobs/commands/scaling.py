"""`herdsim scaling`: runs `jobs.study_scaling`, and prints the speed-ups."""

from pathlib import Path
from typing import Any

import click

import hpc
from jobs.commands import options
from jobs.scaling.api import study_scaling


@click.command()
@click.argument("case")
@click.option(
    "--ranks",
    "counts",
    required=True,
    metavar="1,2,4",
    callback=options.rank_counts,
    help="The rank counts to time.",
)
@options.weak
@options.output("DIR", "Default: the case's name and -scaling.")
@options.overrides
@click.option(
    "--repeats",
    type=click.IntRange(min=1),
    default=3,
    metavar="N",
    help="Timings of each. Default: 3.",
)
@click.option("--launcher", metavar="COMMAND", help="It is given -n RANKS. Default: mpiexec.")
@click.option("--resume", is_flag=True, help="Add only the timings that the folder lacks.")
def scaling(
    case: str, counts: list[int], output: Path | None, overrides: tuple[str, ...], **choices: Any
) -> None:
    """Time CASE on several rank counts, and project to more. Start it without mpiexec.

    \b
    Example:
      herdsim scaling herd-2d --ranks 1,2,4 --set time.end=20
    """
    folder = output or Path(f"{Path(case).stem}-scaling")
    table = study_scaling(hpc.read_draft(case, overrides), counts, folder, **choices)
    click.echo("ranks  speed-up  efficiency")
    for row in table:
        remark = "oversubscribed" if row.get("oversubscribed") else ""
        if row["kind"] == "projection":
            remark = "projection"
        click.echo(
            f"{row['ranks']:5}  {row['speedup']:8.2f}  {row['efficiency']:10.2f}  {remark}".rstrip()
        )
