"""Does the runs of a paper that its folder lacks. All ranks call `simulate` together."""

import sys
from itertools import takewhile
from pathlib import Path

import tomli_w

import hpc
from hpc import Diverged, HerdsimError, InputError, ReportingFailure
from jobs.reproduce.paper import Experiment, Paper


def simulate(world: hpc.Communicator, paper: Paper, folder: Path, quick: bool) -> None:
    """Every run and sweep is resumed, so one that is complete costs nothing."""
    drafts = world.on_root(
        lambda: {each.name: paper.draft(each, quick) for each in paper.experiments}
    )
    world.on_root(lambda: _write_cases(paper, folder / "cases", quick))
    # Sweeps come first, since they let one rank fill the cache of compiled code.
    for experiment in paper.experiments:
        if drafts[experiment.name].has_sweep:
            _announce(world, paper, experiment)
            draft, path = drafts[experiment.name], folder / experiment.name
            counts = hpc.run_sweep(
                draft, path, world, resume=True, summary_only=experiment.summary_only, progress=True
            ).statuses
            if unfinished := counts.total() - counts["complete"]:
                raise HerdsimError(
                    f"{unfinished} run(s) did not complete. The message column of "
                    f"{path / 'summary.csv'} says why."
                )
    # Single runs are dealt out to the ranks, each of which does its own alone.
    single = [each for each in paper.experiments if not drafts[each.name].has_sweep]
    with world.sharing_errors():
        for experiment in single[world.rank :: world.size]:
            _announce(world, paper, experiment)
            case, path = drafts[experiment.name].validated(), folder / f"{experiment.name}.h5"
            try:
                hpc.run(case, path, hpc.Communicator(), resume=True)
            except (InputError, Diverged) as error:
                raise type(error)(f"in {path}: {error}") from None


def _announce(world: hpc.Communicator, paper: Paper, experiment: Experiment) -> None:
    if world.is_root:
        print(f"{paper.name}: {experiment.name}", file=sys.stderr, flush=True)


def _write_cases(paper: Paper, folder: Path, quick: bool) -> None:
    """Save the cases as they are run, for users to copy. One that is there may have been edited,
    and stays."""
    with ReportingFailure(folder):
        folder.mkdir(parents=True, exist_ok=True)
    for experiment in paper.experiments:
        source = paper.case_file(experiment)
        text = source.read_text("utf-8")
        if quick and experiment.quick:
            heading = takewhile(lambda line: line.startswith("#"), text.splitlines())
            tables = tomli_w.dumps(paper.draft(experiment, quick).table)
            text = "\n".join([*heading, f"# --quick: {experiment.reduced}", tables])
        if not (folder / source.name).exists():
            hpc.replace_text(folder / source.name, text)
