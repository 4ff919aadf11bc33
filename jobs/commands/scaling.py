"""`herdsim scaling`"""

import os
import shlex
from pathlib import Path

import click

import hpc
from hpc import InputError
from jobs.commands import options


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
    case: str,
    counts: list[int],
    weak: bool,
    output: Path | None,
    overrides: tuple[str, ...],
    repeats: int,
    launcher: str | None,
    resume: bool,
) -> None:
    """Time CASE on several rank counts, and project to more. Start it without mpiexec.

    \b
    Example:
      herdsim scaling herd-2d --ranks 1,2,4 --set time.end=20
    """
    from jobs.scaling import study
    from postprocess.figures.scaling import plot_scaling

    if hpc.detect_launch().size > 1:
        raise InputError("herdsim scaling starts its own ranks. Run it without a launcher.")
    try:
        command = [os.path.expanduser(word) for word in shlex.split(launcher or "")]
    except ValueError as error:
        raise InputError(f"--launcher {launcher}: {error}.") from None
    command = command or study.default_launcher()
    checked, folder = hpc.load_case(case, overrides), output or Path(f"{Path(case).stem}-scaling")
    table = study.summarise(
        checked, study.time_case(checked, counts, weak, repeats, command, folder, resume), weak
    )
    hpc.replace_text(folder / "scaling.csv", hpc.as_csv(table))
    plot_scaling(checked.resolved(), table, weak, folder / "scaling.png")

    click.echo("ranks  speed-up  efficiency")
    for row in table:
        is_projection = row["kind"] == "projection"
        remark = "projection" if is_projection else "oversubscribed" * row["oversubscribed"]
        click.echo(
            f"{row['ranks']:5}  {row['speedup']:8.2f}  {row['efficiency']:10.2f}  {remark}".rstrip()
        )
