"""Carries out a convergence study: a ladder of finer steps, one of finer grids, and the report that
`herdsim converge` prints."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import hpc
from hpc import InputError
from postprocess.convergence.ladders import (
    CHAOTIC,
    FACTORS,
    Ladder,
    refined,
    space_ladder,
    time_ladder,
)
from postprocess.convergence.suggestion import suggest
from postprocess.convergence.trials import Trials

_CANCELLED = 1e-6  # of a field's size: a late mean below this is measured against it


def study_convergence(
    comm: hpc.Communicator,
    case: hpc.Case,
    target: float | None,
    beside: Path,
    progress: bool | None,
) -> dict[str, Any]:
    """As `postprocess.converge`. All ranks call this. The runs' files are kept in a temporary
    folder within `beside`."""
    comm.on_root(case.roughness)  # It refuses a case that cannot be refined.
    if not case.time.end:
        raise InputError("time.end is 0, so there is no result to refine.")
    folder = Path(comm.on_root(lambda: _scratch_folder(beside)))
    try:
        trials = Trials(comm, case, folder, progress)
        given = trials.as_given.case
        roughness = comm.on_root(lambda: hpc.load_case(given).roughness())  # on its chosen grid
        _require_resolved(trials)
        ladders = {
            "time": time_ladder(trials),
            "space": space_ladder(trials, given["domain"]["order"]),
        }
        facts = _facts(trials, {name: ladders[name] for name in ("space", "time")})
        facts["caveats"] = list(_caveats(trials, ladders, roughness.has_moved_jumps))
        if target:
            found = suggest(trials, target, *roughness)
            facts |= {"target": target, "suggested": found and found.keys}
            facts["suggested_error"] = found.error if found and found.is_tested else None
        return facts | {"case": given}
    finally:
        if comm.is_root:
            shutil.rmtree(folder, ignore_errors=True)


def _scratch_folder(beside: Path) -> str:
    try:
        return tempfile.mkdtemp(dir=beside.absolute(), prefix=".converge-")
    except OSError as error:
        raise InputError(f"cannot write in {beside}: {error.strerror}.") from None


def _require_resolved(trials: Trials) -> None:
    """Grids that are all far too coarse can agree closely, as when a front sticks on each."""
    if "spacing_needed" not in trials.as_given.info:
        return
    adaptive = {} if "tolerance" in trials.as_given.case["time"] else {"time.tolerance": 1e-4}
    finest = trials.run(refined(trials, FACTORS[-1]) | adaptive)
    if needed := finest.info.get("spacing_needed"):
        raise InputError(
            f"even a grid {FACTORS[-1]} times as fine as the case's does not resolve it, so all "
            "that would be compared may share one mistake. Study it with domain.spacing = "
            f"{needed:.12g}, or with none."
        )


def _caveats(trials: Trials, ladders: dict[str, Ladder], has_moved_jumps: bool) -> Iterator[str]:
    """Sentences on why the estimated errors may mislead."""
    given = trials.as_given
    for way, what in (("space", "grids"), ("time", "steps")):
        if not ladders[way].order:
            text = (
                f"Finer {what} do not bring the last frames steadily together, so that error is "
                "only rough."
            )
            if ladders[way].error > CHAOTIC:
                text += (
                    " The run is far from resolved, or chaotic; then only its means can converge."
                )
            yield text
    if has_moved_jumps:
        yield (
            "A cue, or what is taken at the centres, jumps inside some cells. Each grid moves "
            "that jump to its nearest face, so the error from spacing may be several times "
            "larger. Put jumps on faces, or smooth them with tanh."
        )
    for name in (name for name in given.vanished if name in ladders["space"].rungs[-1].vanished):
        yield f"{name} has all but died out, so only the other fields count toward a target."
    if given.info["settling_time"] is not None:
        yield "The run settles, so its end says little of the way there. For that, end it earlier."


def _facts(trials: Trials, ladders: dict[str, Ladder]) -> dict[str, Any]:
    """The errors from spacing and from steps: of each field's last frame, and of each series' mean
    over the second half of the run. The latter's error in time includes that of sampling it."""
    given, resampled = trials.as_given, trials.sampled_more_often()

    def each_way(measure: Callable[[Ladder], float]) -> dict[str, float]:
        return {f"{way}_error": float(f"{measure(each):.3g}") for way, each in ladders.items()}

    def of_field(name: str) -> dict[str, float]:
        return each_way(lambda ladder: ladder.extrapolated(ladder.by_field[name]))

    def of_series(name: str) -> dict[str, float]:
        mean = given.late_means[name]
        scale = max(abs(mean), _CANCELLED * given.sizes[name]) or 1.0

        def error(ladder: Ladder) -> float:
            sampling = abs(resampled.late_means[name] - mean) if ladder is ladders["time"] else 0
            return (ladder.of_late_mean(name) + sampling) / scale

        return {"late_mean": mean} | each_way(error)

    rungs = [rung for ladder in ladders.values() for rung in ladder.rungs]
    return each_way(lambda ladder: ladder.error) | {
        **{f"{way}_order": each.order and round(each.order, 1) for way, each in ladders.items()},
        "fields": {name: of_field(name) for name in given.late_means},
        "series": {name: of_series(name) for name in given.late_means},
        "outcome": given.info["outcome"],
        "outcome_holds": all(rung.info["outcome"] == given.info["outcome"] for rung in rungs),
        "warnings": given.info.get("warnings", []),
        "runs": [
            {"finer_in": way, "factor": factor, "error": float(f"{error:.3g}")} | rung.row()
            for way, ladder in ladders.items()
            for factor, rung, error in zip(FACTORS, ladder.rungs, ladder.errors, strict=True)
        ],
    }
