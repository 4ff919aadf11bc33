"""`herdsim reproduce`: runs `jobs.reproduce_papers`, and prints how many claims agree."""

from pathlib import Path

import click

import hpc
from jobs.commands import options
from jobs.reproduce import SECTIONS
from jobs.reproduce.api import reproduce_papers


@click.command()
@click.argument(
    "names", nargs=-1, type=click.Choice(SECTIONS, case_sensitive=False), metavar="[PAPER]..."
)
@options.output("DIR", "Default: papers.", default="papers")
@click.option("--quick", is_flag=True, help="Use smaller sizes and fewer seeds, and say which.")
@click.option(
    "--resume", is_flag=True, expose_value=False, help="Changes nothing: it always resumes."
)
@options.walltime
def reproduce(names: tuple[str, ...], output: Path, quick: bool, walltime: float | None) -> None:
    """Reproduce the papers, and write DIR/report.html and DIR/claims.csv.

    PAPER is herd, lattice-game, swarm or habitat; by default, all four. It may also be classics,
    for results of other studies. Runs that DIR holds already are kept.

    \b
    Example:
      mpiexec -n 2 herdsim reproduce -o papers --quick
    """
    with hpc.pausable_command(walltime), hpc.world_communicator() as comm:
        papers = reproduce_papers(names, output, comm, quick=quick)
    if comm.is_root:
        for paper in papers:
            click.echo(
                f"{paper['name']}: {paper['agreeing']} of {len(paper['claims'])} claims agree"
            )
            for line in paper["reduced"]:
                click.echo(f"  reduced: {line}")
        click.echo(output / "report.html")
