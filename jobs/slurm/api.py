"""`jobs.submit`: checks a case, writes the SLURM script that runs it, and hands that to sbatch.

A job may wait for hours in the queue, so whatever it would refuse is refused here. There are four
kinds of job, each with a template: a run, a sweep, an array of jobs that share a sweep, and a
scaling study. The first three have SLURM signal them before their time limit. They then pause,
requeue themselves, and resume.
"""

import hashlib
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import hpc
from hpc import InputError, option, worded
from jobs.slurm.input_checks import check_run, check_sweep

Name = str | os.PathLike[str]


def submit(
    case: Any,
    output: Name | None = None,
    *,
    overrides: Mapping[str, Any] | Iterable[str] = (),
    resume: bool = False,
    nodes: int = 1,
    tasks_per_node: int | None = None,
    time: float = 3600,
    notice: int = 120,
    max_restarts: int = 10,
    account: str | None = None,
    partition: str | None = None,
    profile: Name | None = None,
    array: int | None = None,
    ranks_per_run: int = 1,
    summary_only: bool = False,
    scaling: Sequence[int] | None = None,
    weak: bool = False,
    skip_inputs: bool = False,
    dry_run: bool = False,
) -> str:
    """As `herdsim submit`, with times in seconds. Returns what sbatch says, or with `dry_run` the
    script. A case that is no file and no bundled name is saved as one for the job to read."""
    from jobs.slurm.scripts import load_profile, render, sbatch

    chosen = profile or os.environ.get("HERDSIM_PROFILE")
    site = load_profile(Path(os.path.expanduser(chosen)) if chosen else None)
    job: dict[str, Any] = {
        "account": account or site.account,
        "partition": partition or site.partition,
        "tasks_per_node": tasks_per_node or site.tasks_per_node,
        "nodes": nodes,
        "limit": int(hpc.seconds("time", time)),
        "notice": notice,
        "array": array,
        "ranks_per_run": ranks_per_run,
        "summary_only": summary_only,
        "scaling": scaling is not None and sorted({hpc.count("scaling", each) for each in scaling}),
        "weak": weak,
    }
    for name in ("nodes", "tasks_per_node", "notice", "array", "ranks_per_run"):
        job[name] = None if job[name] is None else hpc.count(name, job[name])
    typed = overrides if isinstance(overrides, Mapping | str) else list(overrides)
    draft = hpc.read_draft(case, typed)
    kind = "run"  # which is also the name of the script's template
    if job["scaling"]:
        kind = "scaling"
    elif draft.has_sweep:
        kind = "array" if array else "sweep"
    flags = _flags_for(kind, job)
    single = None if kind in ("sweep", "array") else draft.validated()
    is_named = isinstance(case, str | os.PathLike)
    if not (is_named or output):
        raise InputError("a case with no name needs an output.")
    name = Path(case if is_named else output or "").stem
    usual = name + {"run": ".h5", "scaling": "-scaling"}.get(kind, "")
    if is_named and resume and kind == "run" and hpc.case_stored_in(case):
        usual = os.fspath(case)
    path = Path(os.path.expanduser(output or usual)).absolute()
    # The script always resumes, so this is the one chance to protect an earlier result.
    if os.path.exists(path) and not (resume or (path.is_dir() and not any(path.iterdir()))):
        raise InputError(
            f"the output {path} exists. Continue it with {option('resume', True)}, or choose "
            f"another{worded(' with -o', '')}."
        )
    if single is None:
        folder = hpc.SweepFolder(path, draft, resume=True, summary_only=summary_only)
        if kind == "array":
            folder.points[0].combinations.require_one_job(option("array"))
        if not skip_inputs:
            check_sweep(folder.missing.values())
    elif not skip_inputs:
        check_run(single, path)

    # The job's command names the case as it was typed, if a command line can say the same.
    if is_named and isinstance(typed, list):
        source = hpc.find_case(case)
        arguments = [source.absolute() if source == Path(case) else case, "-o", path, *flags]
        arguments += [part for text in typed for part in ("--set", text)]
    else:
        arguments = [_saved(draft, path.stem), "-o", path, *flags]
    variables: dict[str, Any] = {"arguments": arguments}
    if kind != "scaling":
        variables["most_restarts"] = hpc.count("max_restarts", max_restarts, 0)
    if kind == "array":
        variables["parts"] = job["array"]
    script = render(kind, site, _directives(kind, name, job), variables)
    return script if dry_run else sbatch(script)


def _saved(draft: "hpc.Draft", name: str) -> Path:
    """Save a draft as a TOML file for the job to read. Its name has a hash of its text, so that no
    other job's case is replaced."""
    import tomli_w

    def plain(value: Any, is_path: bool = False) -> Any:
        if isinstance(value, dict):
            given = ((key, each) for key, each in value.items() if each is not None)
            return {key: plain(each, key in ("file", "like", "vertices")) for key, each in given}
        if isinstance(value, list | tuple | range):
            return [plain(each, is_path) for each in value]
        if is_path and isinstance(value, str | Path):
            return str(draft.folder / os.path.expanduser(value))
        return value

    try:
        text = tomli_w.dumps(plain(draft.table))
    except TypeError:
        raise InputError(
            "a job reads its case from a file, which cannot hold arrays. Save them as maps; or "
            "begin the run here with a walltime, and submit its run file with resume=True."
        ) from None
    path = Path(f"{name}-{hashlib.sha256(text.encode()).hexdigest()[:8]}.toml").absolute()
    hpc.replace_text(path, text)
    return path


def _directives(kind: str, name: str, job: dict[str, Any]) -> dict[str, Any]:
    """The #SBATCH options, by name."""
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
    """The flags for the job's own herdsim command. Refuses options that do not go together."""
    tasks, sweeping = job["nodes"] * job["tasks_per_node"], kind in ("sweep", "array")
    if not sweeping and (job["array"] or job["summary_only"] or job["ranks_per_run"] > 1):
        raise InputError(
            f"{option('array')}, {option('ranks_per_run')} and {option('summary_only')} are for a "
            "case with a [sweep] table."
        )
    if kind == "scaling":
        if max(job["scaling"]) > tasks:
            raise InputError(
                f"{option('scaling')} needs {max(job['scaling'])} tasks, and the job has {tasks}. "
                f"Raise {option('nodes')} or {option('tasks_per_node')}."
            )
        counts = ",".join(map(str, job["scaling"]))
        return ["--ranks", counts, "--resume", *(["--weak"] if job["weak"] else [])]
    if job["weak"]:
        raise InputError(f"{option('weak')} is for {option('scaling')}.")
    if job["limit"] < job["notice"] + 60:  # SLURM may signal a minute early.
        raise InputError(
            f"{option('time')} must be a minute longer than {option('notice', job['notice'])}, or "
            "the job would pause at once."
        )
    if tasks % job["ranks_per_run"]:
        raise InputError(
            f"{option('ranks_per_run', job['ranks_per_run'])} does not divide the job's {tasks} "
            "tasks."
        )
    flags = ["--ranks-per-run", str(job["ranks_per_run"])] if sweeping else []
    return [*flags, "--summary-only"] if job["summary_only"] else flags
