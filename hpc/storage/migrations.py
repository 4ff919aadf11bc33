"""Translates what earlier releases stored into today's form, so that no other code need know it.

Stored files are never rewritten for this. Each function takes something as it was read, and returns
it as this release would have stored it. A resumed run must end as it would have without the pause,
so where the numerics have changed, a migration sets the switch that keeps the earlier ones.

Readers import this module too, so it works on plain tables and imports no engine.
"""

import json
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from hpc.case.schema import Case

Table = dict[str, Any]
AnyCase = TypeVar("AnyCase", bound="Case")

_GRID_MODELS = ("herd", "reaction-diffusion")
_CLOSED_EDGE, _LEVEL_EDGE = {"flux": 0}, {"slope": 0}

# Run files

# Format 1 had no mask. Its frames are 0 outside the habitat, and a resume adds the mask.
LOST_MASK = "is of format 1, which did not keep the mask. Extend it, or run it anew, to add that"


def exact_time(time: float, clock: Any) -> float:
    """Release 0.1 took a step such as 1/3 as its decimal digits, so the times that it stored are
    a rounding error away from today's whole steps. `clock` is the engine's, or None."""
    return float(clock.nearest(time)) if clock and time > 0 else time


# Sweep folders

FORMER_JOURNAL = "results.jsonl"  # Format 1 had this one file, in place of journals/.


def former_journal_lines(lines: Iterable[bytes]) -> list[bytes]:
    """The lines of that file that count. They have no number of attempts, so of several for one
    point, the last is the latest."""
    latest = {}
    for line in lines:
        with suppress(ValueError, KeyError, TypeError):  # torn by a kill
            latest[json.loads(line)["key"]] = line
    return list(latest.values())


def missing_warnings(result: Table, case: Callable[[], "Case"]) -> str:
    """What to add to a point's result from format 1, which had no column of warnings."""
    if "warnings" in result or result["status"] != "complete":
        return ""
    return " ".join(warnings_about_result(case().resolved(), result))


# Cases

_FORMER_STEP = 0.01  # Releases before 0.3 took this where a case on a grid gave no step.


def choices_in(attributes: Mapping[str, Any]) -> Table:
    """What herdsim chose for a run. Files from before 0.3 do not have this attribute."""
    return dict(json.loads(attributes.get("choices", "{}")))


def case_as_typed(case: Table, attributes: Mapping[str, Any]) -> Table:
    """A run file's case, for a new run: without the keys that herdsim chose. Releases before 0.3
    chose only the step, and listed it in the attribute `left_open`."""
    chosen = choices_in(attributes).get("keys") or json.loads(attributes.get("left_open", "[]"))
    for key in chosen:
        table, _, name = key.partition(".")
        del case[table][name]
    return case


def case_to_continue(case: AnyCase, stored: Mapping[str, Any]) -> AnyCase:
    """The case with which a stored run goes on. `stored` is that run's resolved case.

    Where `case` leaves a choice to herdsim, the run keeps the one that it began with.
    """
    changes: Table = {}
    if case.model in _GRID_MODELS:
        changes |= _former_step(case, stored) | _former_grid(case, stored)
    if case.model == "reaction-diffusion":
        changes |= _former_overshoots(case, stored) | _former_walls(case, stored)
    if case.model == "habitat":
        changes |= _former_method(case, stored)
    return case.model_copy(update=changes) if changes else case


def _former_method(case: Any, stored: Mapping[str, Any]) -> Table:
    """Before 0.3, the full problem was solved by "lightning". Elements give the same to within the
    tolerance, but a sweep knows its points by the old name."""
    if (stored.get("solver", {}).get("method"), case.solver.method) != ("lightning", "elements"):
        return {}
    return {"solver": case.solver.model_copy(update={"method": "lightning"})}


def _former_step(case: Any, stored: Mapping[str, Any]) -> Table:
    time = case.time
    is_typed = any(getattr(time, key) for key in time.model_fields_set & {"step", "tolerance"})
    if is_typed or stored.get("time", {}).get("step") != _FORMER_STEP:
        return {}
    return {"time": time.model_copy(update={"step": _FORMER_STEP, "tolerance": None})}


def _former_grid(case: Any, stored: Mapping[str, Any]) -> Table:
    """Before 0.3, the spacing was 1 or that of `domain.like`, which now gives the `data_spacing`.
    Formulas and outlines were taken at the cells' centres, and a map in degrees could be laid cell
    by cell. `sampling = None` keeps both so."""
    if "domain" not in stored or "sampling" in stored["domain"]:
        return {}
    domain, begun = case.domain, stored["domain"]
    changes: Table = {"sampling": None}
    if "data_spacing" in begun:
        cells = {"spacing": begun["spacing"]}
    else:
        cells = {"spacing": domain.data_spacing or 1.0, "data_spacing": None}
    # A size that is new to a sweep may not fit those cells. Its grid is then chosen.
    if not domain.spacing and domain.is_divided_by(cells["spacing"]):
        changes |= cells
    return {"domain": domain.model_copy(update=changes)}


def _former_overshoots(case: Any, stored: Mapping[str, Any]) -> Table:
    """Releases before 0.3 gave every species a limit on how far it may fall below zero."""
    species = dict(case.species)
    for name, keys in stored.get("species", {}).items():
        if name in species and species[name].overshoot is None:
            species[name] = species[name].model_copy(update={"overshoot": keys.get("overshoot")})
    return {} if species == case.species else {"species": species}


def _former_walls(case: Any, stored: Mapping[str, Any]) -> Table:
    """Before 0.3, walls stopped nearly every derivative in an equation. `wall_rules = None` keeps
    them so. An edge with flux = 0 says nothing new to such a run, and is dropped."""
    has_equation = any("equation" in keys for keys in stored.get("species", {}).values())
    if "wall_rules" in stored or not has_equation:
        return {}
    open_edges = {
        side: {name: edge for name, edge in by_species.items() if edge.given != _CLOSED_EDGE}
        for side, by_species in case.edges or ()
    }
    return {"wall_rules": None, "edges": case.edges and case.edges.model_copy(update=open_edges)}


# Results


def warnings_about_result(case: Table, findings: Collection[str]) -> list[str]:
    """For a stored result of this resolved case, which has findings of these names.

    Release 0.1 had faults on grids. Its results lack the findings of the checks that came with the
    corrections. The herd model was right where its habitat was uniform and closed.
    """
    is_checked = any(name.startswith(("floor_added", "warnings")) for name in findings)
    if is_checked or case["model"] not in _GRID_MODELS or _is_uniform_closed_herd(case):
        return []
    return [
        "this result, or its first part, is from a release that could misread maps, got some "
        "edges, barriers and outcomes wrong, and missed unstable steps. Run it anew to be sure."
    ]


def _is_uniform_closed_herd(case: Table) -> bool:
    edges = (edge for side in case.get("edges", {}).values() for edge in side.values())
    return (
        case["model"] == "herd"
        and "mask" not in case["domain"]
        and all(isinstance(value, int | float) for value in case["parameters"].values())
        and all(edge in (_CLOSED_EDGE, _LEVEL_EDGE) for edge in edges)
    )


# The notes of checkpoints

NOTES_VERSION = 2  # Version 1 did not state its number.

_RENAMED_NOTES = {"judge": "detector", "other_judges": "other_detectors", "looks": "observations"}


def current_notes(notes: Table, version: int | None, case: Table) -> Table:
    """An engine's notes as its `restore` takes them. `case` is the run's resolved case.

    A check or observer that the run began without gets the notes None, and starts at the resume.
    When an engine's notes change, its function below must give them the new form.
    """
    if version == NOTES_VERSION:
        return notes
    notes = _renamed(notes)
    if case["model"] in _GRID_MODELS:
        return _grid_notes(notes, case)
    if case["model"] in ("lattice", "lattice-game"):
        return _lattice_notes(notes)
    return _swarm_notes(notes) if case["model"] == "swarm" else notes


def _renamed(notes: Any) -> Any:
    if isinstance(notes, dict):
        return {_RENAMED_NOTES.get(key, key): _renamed(value) for key, value in notes.items()}
    return list(map(_renamed, notes)) if isinstance(notes, list) else notes


def _grid_notes(notes: Table, case: Table) -> Table:
    is_herd = case["model"] == "herd"
    notes = {"doublings": 0, "regime": None, "other_detectors": []} | notes
    for detector in (notes["detector"], *notes["other_detectors"]):
        if not is_herd:  # Two windows of ten flat observations used to be enough.
            detector.setdefault("at_rest", detector["observations"] > 20)
        elif calm := detector["calm"]:  # Its window held every observation.
            calm.setdefault("observations", len(calm["window"]))
    if "controller" not in notes:
        return notes | {"checks": _fixed_step_checks(notes.get("checks"), case)}
    # Adaptive steps have gained rows of accounts, and their own interval between observations.
    accounts = notes["accounts"]
    accounts += [[0.0] * len(accounts[0])] * (7 - len(accounts))
    return {"interval": 0.0 if is_herd else 1.0} | notes


def _fixed_step_checks(checks: Table | None, case: Table) -> Table:
    if checks is None:
        unchecked = dict.fromkeys(("stability", "floor", "errors", "failure"))
        return unchecked | {"floored": 0, "warnings": warnings_about_result(case, ())}
    for account in checks["floor"]["accounts"]:
        account.pop("would_return", None)
    for name in ("limit", "unbounded") if checks["failure"] else ():
        checks["failure"].pop(name, None)
    return {"errors": None} | checks


def _lattice_notes(notes: Table) -> Table:
    """The first runs were of the four states of `lattice-game`, in whole steps with no bursts."""
    return {"bursts": False, "time": notes["steps"], "extinct_at": [None] * 4} | notes


def _swarm_notes(notes: Table) -> Table:
    """A run that did not measure the scales of its start keeps the units of 1 that it had."""
    anchor = {"is_absolute": "start" not in notes} | notes["anchor"]
    return {"start": (1.0, 0.0), "interval": 0.5, "means": None} | notes | {"anchor": anchor}
