"""What `analyze` says of a case in which keys vary."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from postprocess.errors import Unanswerable
from postprocess.models.reaction_diffusion.roots import UNRESOLVED
from postprocess.thresholds.branches import Branch, Line
from postprocess.thresholds.curves import curves_in_plane
from postprocess.thresholds.entries import Facts, branch_entry, curve_entry, threshold_entry
from postprocess.thresholds.modes import Domain
from postprocess.thresholds.onsets import Onset, Onsets
from postprocess.thresholds.ranges import Range, checked_ranges, varied_system, with_numbers


def thresholds_of(
    case: Mapping[str, Any], vary: Mapping[str, Sequence[float]]
) -> tuple[Facts, Facts]:
    """The case with a number for each varied parameter, and what is found. The thresholds are along
    the first key, at the case's own value of any second."""
    ranges = checked_ranges(case, vary)
    case = with_numbers(case, ranges)
    facts: Facts = {"varied": {each.key: (each.low, each.high) for each in ranges}}
    facts |= along_a_range(case, ranges[0])
    if ranges[1:]:
        plane = in_a_plane(case, ranges)
        notes = dict.fromkeys([*facts.pop("threshold_notes"), *plane["threshold_notes"]])
        facts |= plane | {"threshold_notes": list(notes)}
    return case, facts


def along_a_range(case: Mapping[str, Any], varied: Range) -> Facts:
    system, _ = varied_system(case, [varied])
    domain, line = Domain(case, system, [varied]), Line(system, [varied], 0, np.zeros(1))
    (_, [onsets]), notes = _in_domain(domain, lambda within: (None, [Onsets(line, within)]))
    found = sorted(
        [*onsets.found, *_unannounced(onsets, line, domain, notes)], key=lambda o: o.value
    )
    notes += system.left_out
    return {
        "thresholds": [threshold_entry(onset, onsets, domain, notes) for onset in found],
        "branches": [branch_entry(own, spectra, onsets.found) for own, spectra in onsets.spectra],
        "threshold_notes": list(dict.fromkeys([*notes, *_doubts(onsets)])),
    }


def _unannounced(onsets: Onsets, line: Line, domain: Domain, notes: list[str]) -> list[Onset]:
    """Where waves grow on an endless domain from a branch's very beginning, those of the case's own
    domain may still set in later."""
    faces = [
        branch.face.present.tolist()
        for branch, spectra in onsets.spectra
        if any(each.stability == "unstable to waves" and not each.domain for each in spectra)
        and not any(
            each.branch is branch and isinstance(each.watched, str) for each in onsets.found
        )
    ]
    if not faces:
        return []
    notes.append(
        "Waves grow on a branch, but do not set in on it within this range. Any threshold with a "
        "mode is that of the case's own domain."
    )
    own = [] if domain.obstacle or domain.is_held else Onsets(line, domain).found
    return [
        each
        for each in own
        if each.watched == "mode" and each.branch.face.present.tolist() in faces
    ]


def in_a_plane(case: Mapping[str, Any], ranges: Sequence[Range]) -> Facts:
    system, _ = varied_system(case, ranges)
    search = partial(curves_in_plane, system, ranges)
    (curves, lines), notes = _in_domain(Domain(case, system, ranges), search)
    notes += system.left_out
    notes += [text for line in lines for text in _doubts(line, with_places=False)]
    notes += [
        f"A {curve.onset.kind} curve could not be followed, and is given as single points."
        for curve in curves
        if len(curve.path.points) == 1
    ]
    return {"curves": list(map(curve_entry, curves)), "threshold_notes": list(dict.fromkeys(notes))}


def _in_domain(
    domain: Domain, search: Callable[[Domain | None], tuple[Any, list[Onsets]]]
) -> tuple[Any, list[str]]:
    """On the case's own domain if that is in question, and else on an endless one. With notes."""
    if not (domain.is_held or domain.size_varies):
        return search(None), []
    obstacle = domain.obstacle
    if not obstacle:
        found = search(domain)
        obstacle = "; ".join(sorted(set().union(*(line.obstacles for line in found[1]))))
        if any(line.spectra for line in found[1]):
            left_out = f" Equilibria are left out where {obstacle}." * bool(obstacle)
            return found, [f"These are for the case's own domain, not an endless one.{left_out}"]
    obstacle = obstacle or "no state is uniform"
    if domain.size_varies:
        raise Unanswerable(f"the domain has no simple modes, since {obstacle}.")
    return search(None), [f"These are for an endless domain, and ignore [edges], since {obstacle}."]


def _doubts(onsets: Onsets, with_places: bool = True) -> Iterator[str]:
    def at(branch: Branch, value: float) -> str:
        return f" at {branch.line.ranges[0].key} = {value:.6g}" * with_places

    for branch, spectra in onsets.spectra:
        along, points = branch.line.ranges[branch.line.along], branch.path.points
        known = along.coordinate(
            np.array([along.low, along.high, *(o.value for o in onsets.found)])
        )
        for end in points[[0, -1], -1] if (points[0] != points[-1]).any() else ():
            if abs(known - end).min() > 1e-4:
                yield (
                    f"A branch ends{at(branch, along.value(end))} with no threshold: there it runs "
                    "off to infinity, or a formula has no slope."
                )
        if any(each.linear.is_smooth and each.stability == "unknown" for each in spectra):
            yield f"Stability is unknown on part of a branch: {UNRESOLVED}."
    for value in onsets.jumps:
        place = at(onsets.spectra[0][0], value)
        yield f"Stability changes by a jump{place}, as at a kink in a formula."
    if onsets.search.has_continuum:
        yield "Some equilibria form a continuum, and are left out."
    if onsets.search.is_crowded:
        yield f"Only {len(onsets.search.branches)} branches were followed."
