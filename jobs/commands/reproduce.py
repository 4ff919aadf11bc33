"""`herdsim reproduce`"""

from contextlib import closing
from pathlib import Path

import click

import hpc
from hpc import Paused
from jobs.commands import options
from jobs.reproduce import PAPERS


@click.command()
@click.argument(
    "names", nargs=-1, type=click.Choice(PAPERS, case_sensitive=False), metavar="[PAPER]..."
)
@options.output("DIR", "Default: papers.", default="papers")
@click.option("--quick", is_flag=True, help="Use smaller sizes and fewer seeds, and say which.")
@click.option(
    "--resume", is_flag=True, expose_value=False, help="Changes nothing: it always resumes."
)
@options.walltime
def reproduce(names: tuple[str, ...], output: Path, quick: bool, walltime: float | None) -> None:
    """Reproduce the papers, and write DIR/report.html and DIR/claims.csv.

    PAPER is herd, lattice-game, swarm or habitat; by default, all four. Runs that DIR holds already
    are kept.

    \b
    Example:
      mpiexec -n 2 herdsim reproduce -o papers --quick
    """
    with hpc.pausable_command(walltime):
        from jobs.reproduce.folder import take_folder
        from jobs.reproduce.paper import Paper
        from jobs.reproduce.simulating import simulate

        folder = output.absolute()
        papers = [Paper.named(name) for name in PAPERS if name in (names or PAPERS)]
        lock = hpc.OutputLock(folder / ".reproduce", output)
        with hpc.world_communicator() as comm, closing(lock):
            comm.on_root(lambda: take_folder(folder, quick, lock))
            try:
                for paper in papers:
                    simulate(comm, paper, folder / paper.name, quick)
            except Paused:
                raise Paused(f"paused in {paper.name}. Continue with the same command.") from None
            with comm.sharing_errors():
                for paper in papers[comm.rank :: comm.size]:
                    from jobs.reproduce.findings import write_findings

                    write_findings(paper, folder / paper.name, quick)
            lines = comm.on_root(lambda: _report(folder, quick))
    if comm.is_root:
        click.echo("\n".join([*lines, str(output / "report.html")]))


def _report(folder: Path, quick: bool) -> list[str]:
    from jobs.reproduce.report import write_report

    lines = []
    for paper in write_report(folder, quick):
        lines.append(f"{paper['name']}: {paper['agreeing']} of {len(paper['claims'])} claims agree")
        lines += [f"  reduced: {line}" for line in paper["reduced"]]
    return lines
