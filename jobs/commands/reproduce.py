"""`herdsim reproduce`"""

from contextlib import closing
from pathlib import Path

import click

from hpc.errors import Paused
from hpc.pausing import PauseRequest, ignore_signals
from jobs.commands import options
from jobs.commands.refusals import as_bad_input
from jobs.reproduce import PAPERS


@click.command()
@click.argument(
    "names", nargs=-1, type=click.Choice(PAPERS, case_sensitive=False), metavar="[PAPER]..."
)
@click.option("-o", "--output", type=Path, default="papers", metavar="DIR", help="Default: papers.")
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
    ignore_signals()
    with PauseRequest(walltime):
        from hpc.parallel.launch import world_team
        from hpc.storage.lock import OutputLock
        from jobs.reproduce.folder import take_folder
        from jobs.reproduce.paper import Paper
        from jobs.reproduce.simulating import simulate

        folder = output.absolute()
        papers = [Paper.named(name) for name in PAPERS if name in (names or PAPERS)]
        with world_team() as team, closing(OutputLock(folder / ".reproduce", output)) as lock:
            team.on_leader(lambda: take_folder(folder, quick, lock))
            try:
                for paper in papers:
                    simulate(team, paper, folder / paper.name, quick)
            except Paused:
                raise Paused(f"paused in {paper.name}. Continue with the same command.") from None
            with team.together(), as_bad_input():
                for paper in papers[team.rank :: team.size]:
                    from jobs.reproduce.findings import write_findings

                    write_findings(paper, folder / paper.name, quick)
            lines = team.on_leader(lambda: _report(folder, quick))
    if team.leads:
        click.echo("\n".join([*lines, str(output / "report.html")]))


def _report(folder: Path, quick: bool) -> list[str]:
    from jobs.reproduce.report import write_report

    lines = []
    for paper in write_report(folder, quick):
        lines.append(f"{paper['name']}: {paper['agreeing']} of {len(paper['claims'])} claims agree")
        lines += [f"  reduced: {line}" for line in paper["reduced"]]
    return lines
