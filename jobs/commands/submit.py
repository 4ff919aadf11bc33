"""`herdsim submit`"""

import os
import re
from pathlib import Path
from typing import Any

import click

import hpc
from hpc import InputError
from jobs.commands import options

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
    "limit",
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
    envvar="HERDSIM_PROFILE",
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
@click.option("--dry-run", is_flag=True, help="Print the script instead of submitting it.")
def submit(
    case: str, output: Path | None, overrides: tuple[str, ...], dry_run: bool, **job: Any
) -> None:
    """Run CASE as a SLURM job that requeues itself until it is done. A case with [sweep] is swept.

    \b
    Example:
      herdsim submit herd-2d --nodes 2 --tasks-per-node 64 --time 12:00:00 --dry-run
    """
    from jobs.slurm import load_profile, render, sbatch

    overrides = options.with_points(overrides, job["points"])
    profile, draft = load_profile(job["profile"]), hpc.read_draft(case, overrides)
    for key in ("account", "partition", "tasks_per_node"):
        job[key] = job[key] or getattr(profile, key)
    if job["scaling"]:
        kind = "scaling"
    elif draft.has_sweep:
        kind = "array" if job["array"] else "sweep"
    else:
        kind = "run"
    flags = _flags_for(kind, job)
    if kind in ("sweep", "array"):
        hpc.sweep_points(draft)
    else:
        draft.validated()
    name = Path(case).stem
    output = (output or Path(name + {"run": ".h5", "scaling": "-scaling"}.get(kind, ""))).absolute()
    # The script always resumes, so this is the one chance to protect an earlier result.
    if os.path.exists(output) and not (
        job["resume"] or (output.is_dir() and not any(output.iterdir()))
    ):
        raise InputError(
            f"the output {output} exists. Continue it with --resume, or choose another with -o."
        )

    source = hpc.find_case(case)
    arguments = [source.absolute() if source == Path(case) else case, "-o", output, *flags]
    sets = [part for text in overrides for part in ("--set", text)]
    variables: dict[str, Any] = {"arguments": arguments + sets}
    if kind != "scaling":
        variables["most_restarts"] = job["max_restarts"]
    if kind == "array":
        variables["parts"] = job["array"]
    script = render(kind, profile, _directives(kind, name, job), variables)
    click.echo(script if dry_run else sbatch(script), nl=False)


def _directives(kind: str, name: str, job: dict[str, Any]) -> dict[str, Any]:
    minutes = -(-job["limit"] // 60)
    directives = {
        "job-name": re.sub(r"[^\w.-]+", "_", name, flags=re.ASCII)[:60],
        **{key: job[key] for key in ("account", "partition", "nodes")},
        "ntasks-per-node": job["tasks_per_node"],
        "time": f"{minutes // 60:02}:{minutes % 60:02}:00",
        "output": "%x-%A_%a.log" if kind == "array" else "%x-%j.log",
    }
    if kind == "scaling":
        return directives | {"exclusive": True}
    directives |= {"signal": f"B:USR1@{job['notice']}", "requeue": True, "open-mode": "append"}
    return directives | {"array": f"0-{job['array'] - 1}" if kind == "array" else None}


def _flags_for(kind: str, job: dict[str, Any]) -> list[str]:
    """What the job's own command needs to be told. Refuses flags that do not go together."""
    tasks, sweeping = job["nodes"] * job["tasks_per_node"], kind in ("sweep", "array")
    if not sweeping and (job["array"] or job["summary_only"] or job["ranks_per_run"] > 1):
        raise InputError(
            "--array, --ranks-per-run and --summary-only are for a case with a [sweep] table."
        )
    if kind == "scaling":
        if max(job["scaling"]) > tasks:
            raise InputError(
                f"--scaling needs {max(job['scaling'])} tasks, and the job has {tasks}. Raise "
                "--nodes or --tasks-per-node."
            )
        counts = ",".join(map(str, job["scaling"]))
        return ["--ranks", counts, "--resume", *["--weak"] * job["weak"]]
    if job["weak"]:
        raise InputError("--weak is for --scaling.")
    if job["limit"] < job["notice"] + 60:  # SLURM may signal a minute early.
        raise InputError(
            f"--time must be a minute longer than --notice {job['notice']}, or the job would "
            "pause at once."
        )
    if tasks % job["ranks_per_run"]:
        raise InputError(
            f"--ranks-per-run {job['ranks_per_run']} does not divide the job's {tasks} tasks."
        )
    flags = ["--ranks-per-run", str(job["ranks_per_run"])]
    return flags + ["--summary-only"] * job["summary_only"] if sweeping else []
