"""`herdsim run`: calls `hpc.run` on every rank, and prints one line on how the run ended."""

from pathlib import Path
from typing import Any

import click

import hpc
from jobs.commands import options


@click.command()
@click.argument("case")
@options.output("RUN.h5", "The run file. Default: the case's name, or a run that is resumed.")
@options.overrides
@click.option("--resume", is_flag=True, help="Continue or extend the run in the output, if any.")
@click.option(
    "--resaved", is_flag=True, help="Let a resume take input files saved anew with the same values."
)
@options.overwrite
@options.walltime
def run(
    case: str, output: Path | None, overrides: tuple[str, ...], walltime: float | None, **flags: Any
) -> None:
    """Run CASE: a TOML file, the name of a bundled case, or a run file whose case is meant.

    \b
    Example:
      mpiexec -n 4 herdsim run herd-2d -o wide.h5 --set 'domain.size=[1024, 512]'
    """
    with hpc.pausable_command(walltime), hpc.world_communicator() as comm:
        if not output and flags["resume"] and comm.on_root(lambda: hpc.case_stored_in(case)):
            output = Path(case)
        output = output or Path(f"{Path(case).stem}.h5")
        with hpc.Interruptible(comm):
            checked = comm.on_root(lambda: hpc.load_case(case, overrides))
        result = hpc.run(checked, output, comm, progress=True, **flags)
    if comm.is_root:
        summary = f"{output}: {result.status}"
        if result.outcome:
            summary += f" at t = {result.time:.10g}, outcome {result.outcome}"
        if result.settling_time is not None:
            summary += f", settled at t = {result.settling_time:.10g}"
        elif result.regime:
            summary += f", regime {result.regime}"
        if result.spacing:
            summary += f"; chose a spacing of {result.spacing:.6g} at order {result.order}"
        click.echo(summary)
