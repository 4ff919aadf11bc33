"""`herdsim run`"""

from pathlib import Path

import click

from hpc.pausing import PauseRequest, ignore_signals
from jobs.commands import options


@click.command()
@click.argument("case")
@click.option(
    "-o", "--output", type=Path, metavar="RUN.h5", help="The run file. Default: the case's name."
)
@options.overrides
@click.option("--resume", is_flag=True, help="Continue or extend the run in the output, if any.")
@options.overwrite
@options.walltime
def run(
    case: str,
    output: Path | None,
    overrides: tuple[str, ...],
    resume: bool,
    overwrite: bool,
    walltime: float | None,
) -> None:
    """Run CASE, a TOML file or the name of a bundled case.

    \b
    Example:
      mpiexec -n 4 herdsim run herd-2d -o wide.h5 --set 'domain.size=[1024, 512]'
    """
    ignore_signals()
    with PauseRequest(walltime):
        import hpc
        from hpc.parallel.launch import world_team

        output = output or Path(f"{Path(case).stem}.h5")
        with world_team() as team:
            checked = team.on_leader(lambda: hpc.load_case(case, overrides))
            result = hpc.run(
                checked, output, team.comm, resume=resume, overwrite=overwrite, progress=True
            )
    if team.leads:
        summary = f"{output}: {result.status}"
        if result.outcome:
            summary += f" at t = {result.time:.10g}, outcome {result.outcome}"
        if result.settling_time is not None:
            summary += f", settled at t = {result.settling_time:.10g}"
        click.echo(summary)
