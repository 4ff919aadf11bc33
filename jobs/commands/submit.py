"""`herdsim submit`: the command line of `jobs.submit`."""

from pathlib import Path
from typing import Any

import click

from jobs.commands import options
from jobs.slurm.api import submit as submit_job

_AT_LEAST_ONE = click.IntRange(min=1)


@click.command()
@click.argument("case")
@options.output("PATH", "The run file or folder. Default: the case's name.")
@options.overrides
@options.points
@click.option("--resume", is_flag=True, help="Continue an output that exists.")
@click.option("--nodes", type=_AT_LEAST_ONE, default=1, help="Default: 1.")
@click.option("--tasks-per-node", type=_AT_LEAST_ONE, help="Default: the profile's, or 1.")
@click.option(
    "--time",
    default="01:00:00",
    metavar="HH:MM:SS",
    callback=options.seconds,
    help="The limit of each job. Default: an hour.",
)
@click.option(
    "--notice",
    type=click.IntRange(10, 65535),
    default=120,
    metavar="SECONDS",
    help="Save this long before the limit. Default: 120.",
)
@click.option(
    "--max-restarts", type=click.IntRange(min=0), default=10, metavar="N", help="Default: 10."
)
@click.option("--account", help="Default: the profile's.")
@click.option("--partition", help="Default: the profile's.")
@click.option(
    "--profile",
    type=Path,
    metavar="SITE.toml",
    help="Default: $HERDSIM_PROFILE, or ~/.config/herdsim/site.toml.",
)
@click.option("--array", type=_AT_LEAST_ONE, metavar="N", help="Share a sweep out over N jobs.")
@options.ranks_per_run
@options.summary_only
@click.option(
    "--scaling",
    metavar="1,2,4",
    callback=options.rank_counts,
    help="Submit a scaling study on these rank counts.",
)
@options.weak
@click.option("--skip-inputs", is_flag=True, help="Do not check maps and start files first.")
@click.option("--dry-run", is_flag=True, help="Print the script instead of submitting it.")
def submit(case: str, output: Path | None, overrides: tuple[str, ...], **job: Any) -> None:
    """Run CASE as a SLURM job that requeues itself until it is done. A case with [sweep] is swept.

    \b
    Example:
      herdsim submit herd-2d --nodes 2 --tasks-per-node 64 --time 12:00:00 --dry-run
    """
    overrides = options.with_points(overrides, job.pop("points"))
    click.echo(submit_job(case, output, overrides=overrides, **job), nl=False)
