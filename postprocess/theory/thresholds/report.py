"""Runs the search for thresholds that `analyze --vary` asks for, and notes what it left open."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from postprocess.errors import Unanswerable
from postprocess.theory.domain.stability import Domain
from postprocess.theory.thresholds.branches import Branch, ParameterLine
from postprocess.theory.thresholds.curves import curves_in_plane
from postprocess.theory.thresholds.entries import Facts, branch_entry, curve_entry, threshold_entry
from postprocess.theory.thresholds.ranges import (
    SIZE,
    Range,
    checked_ranges,
    varied_system,
    with_numbers,
)
from postprocess.theory.thresholds.search import Threshold, ThresholdSearch
from postprocess.theory.uniform.system import UniformSystem


def thresholds_of(
    case: Mapping[str, Any], vary: Mapping[str, Sequence[float]]
) -> tuple[Facts, Facts]:
    """Returns the case with a number for each varied parameter, and the facts found. The thresholds
    are along the first key, at the case's own value of any second."""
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
    """The thresholds and branches as one key varies."""
    system, _ = varied_system(case, [varied])
    domain, line = _domain(case, system, [varied]), ParameterLine(system, [varied], 0, np.zeros(1))
    within = _domain_to_search(domain)
    search = ThresholdSearch(line, within)
    notes = _notes_on_domain(within, [search])
    found = sorted(
        [*search.found, *_of_modes_alone(search, line, domain, notes)], key=Threshold.sort_key
    )
    notes += system.omissions
    return {
        "thresholds": [threshold_entry(threshold, search, domain, notes) for threshold in found],
        "branches": [branch_entry(own, spectra, search.found) for own, spectra in search.spectra],
        "threshold_notes": list(dict.fromkeys([*notes, *_caveats(search)])),
    }


def _of_modes_alone(
    search: ThresholdSearch, line: ParameterLine, domain: Domain, notes: list[str]
) -> list[Threshold]:
    """Thresholds of the case's own domain, on branches where the infinite domain has none because
    waves grow there throughout. The waves that fit the domain may still set in within the range."""
    faces = [
        branch.face.present.tolist()
        for branch, spectra in search.spectra
        if any(each.stability == "unstable to waves" and not each.domain for each in spectra)
        and not any(
            each.branch is branch and isinstance(each.watched, str) for each in search.found
        )
    ]
    if not faces:
        return []
    notes.append(
        "Waves grow on a branch, but do not set in on it within this range. Any threshold with a "
        "mode is that of the case's own domain."
    )
    return [
        each
        for each in ThresholdSearch(line, domain).found
        if each.watched == "mode" and each.branch.face.present.tolist() in faces
    ]


def in_a_plane(case: Mapping[str, Any], ranges: Sequence[Range]) -> Facts:
    """The curves of thresholds as two keys vary."""
    system, _ = varied_system(case, ranges)
    within = _domain_to_search(_domain(case, system, ranges))
    curves, lines = curves_in_plane(system, ranges, within)
    notes = _notes_on_domain(within, lines)
    notes += system.omissions
    notes += [text for line in lines for text in _caveats(line, with_places=False)]
    notes += [
        f"A {curve.threshold.kind} curve could not be followed, and is given as single points."
        for curve in curves
        if len(curve.path.points) == 1
    ]
    return {"curves": list(map(curve_entry, curves)), "threshold_notes": list(dict.fromkeys(notes))}


def _domain(case: Mapping[str, Any], system: UniformSystem, ranges: Sequence[Range]) -> Domain:
    settings = {each.key: leaf for each, leaf in zip(ranges, system.settings, strict=True)}
    parameters = [key.removeprefix("parameters.") for key in settings]
    return Domain(case, system, settings.get(SIZE), parameters)


def _domain_to_search(domain: Domain) -> Domain | None:
    """The case's own, if it has open edges, a mask or a varied size. None is an infinite one."""
    return domain if domain.is_open or domain.has_mask or domain.size_varies else None


def _notes_on_domain(domain: Domain | None, searches: list[ThresholdSearch]) -> list[str]:
    """Says if the results are for the case's own domain, or refuses if there are none for it."""
    if not domain:
        return []
    spectra = [each for search in searches for _, along in search.spectra for each in along]
    omissions = " or ".join(sorted(set().union(*(search.omissions for search in searches))))
    if (domain.is_open or domain.size_varies) and all(
        np.isnan(each.rate("mode")) for each in spectra
    ):
        reason = " or ".join(sorted({each.obstacle for each in spectra})) or omissions
        raise Unanswerable(
            "no thresholds can be given for the uniform equilibria in this domain, since "
            f"{reason or 'there are none'}. A [sweep] finds thresholds by simulating. For an "
            'endless domain, remove [edges] and domain.mask, and set domain.boundary = "periodic".'
        )
    others = f" Other uniform states are left out, since {omissions}." if omissions else ""
    return [f"These are for the case's own domain, not an endless one.{others}"]


def _caveats(search: ThresholdSearch, with_places: bool = True) -> Iterator[str]:
    """Sentences on what the search could not settle."""

    def at(branch: Branch, value: float) -> str:
        return f" at {branch.line.ranges[0].key} = {value:.6g}" if with_places else ""

    for branch, spectra in search.spectra:
        along, points = branch.line.range, branch.path.points
        known = along.coordinate(
            np.array([along.low, along.high, *(o.value for o in search.found)])
        )
        for end in points[[0, -1], -1] if (points[0] != points[-1]).any() else ():
            if abs(known - end).min() > 1e-4:
                yield (
                    f"A branch ends{at(branch, along.value(end))} with no threshold: there it runs "
                    "off to infinity, or a formula has no slope."
                )
        unknown = (
            each for each in spectra if each.linear.is_smooth and each.stability == "unknown"
        )
        for reason in sorted({each.obstacle for each in unknown}):
            yield f"On part of a branch, stability and thresholds are unknown: {reason}."
    for value in search.jumps:
        place = at(search.spectra[0][0], value)
        yield f"Stability changes by a jump{place}, as at a kink in a formula."
    if search.branch_search.has_continuum:
        yield "Some equilibria form a continuum, and are left out."
    if search.branch_search.is_crowded:
        yield f"Only {len(search.branch_search.branches)} branches were followed."
