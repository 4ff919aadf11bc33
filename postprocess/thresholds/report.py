"""What `analyze` says of a case in which keys vary."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from postprocess.errors import Unanswerable
from postprocess.models.reaction_diffusion.linearised import Linearised
from postprocess.models.reaction_diffusion.roots import UNRESOLVED
from postprocess.thresholds.branches import Branch, Line
from postprocess.thresholds.curves import Curve, curves_in_plane
from postprocess.thresholds.direction import direction
from postprocess.thresholds.first_modes import first_modes
from postprocess.thresholds.modes import Domain
from postprocess.thresholds.onsets import Onset, Onsets, Spectrum
from postprocess.thresholds.peaks import Wave
from postprocess.thresholds.ranges import Range, checked_ranges, varied_system, with_numbers

_BESIDE = 5  # steps of a branch, to each side of a threshold, at which waves are shown too

Facts = dict[str, Any]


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
        "thresholds": [_threshold(onset, onsets, domain, notes) for onset in found],
        "branches": [_branch(own, spectra, onsets.found) for own, spectra in onsets.spectra],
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
    return {"curves": list(map(_curve, curves)), "threshold_notes": list(dict.fromkeys(notes))}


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


def _threshold(onset: Onset, onsets: Onsets, domain: Domain, notes: list[str]) -> Facts:
    linear, wave, branch = onset.spectrum.linear, onset.wave, onset.branch
    rises = branch.path.tangents[round(onset.place), -1] > 0
    facts: Facts = {"kind": onset.kind, "value": onset.value, "equilibrium": _named(linear)}
    facts |= _describe(onset, wave) | {"changes_stability": onset.spectrum.is_at_most_neutral}
    if onset.kind != "fold":
        facts["grows"] = "above" if rises == onset.grows_onward else "below"
    if onset.watched == "mode":
        facts["mode"] = domain.modes_near(linear, wave.vector, 1)[0].listed()
        return facts
    if onset.kind == "hopf" or 0 < abs(wave.vector) < np.inf:
        facts["direction"] = direction(linear, wave)
    if isinstance(onset.watched, str) and np.isfinite(wave.vector):
        if obstacle := domain.obstacle_at(linear):
            notes.append(f"The case's domain has no simple modes, since {obstacle}.")
        else:
            spectra = next(each for own, each in onsets.spectra if own is branch)
            facts["modes"] = first_modes(onset, spectra, domain)
            facts["first_mode"] = next((each["mode"] for each in facts["modes"]), None)
    return facts | (
        {"dispersion": _dispersion(onset)} if linear.system.axes and linear.has_waves else {}
    )


def _describe(onset: Onset, wave: Wave) -> Facts:
    facts: Facts = {}
    if isinstance(onset.watched, str):
        facts["wavenumber"] = abs(wave.vector)
        if len(onset.spectrum.linear.directions(90)) > 1:
            facts["angle"] = round(float(np.angle(wave.vector, deg=True)), 4) % 180
    return facts | ({"frequency": abs(wave.root.imag)} if wave.oscillates else {})


def _named(linear: Linearised) -> dict[str, float]:
    return dict(zip(linear.system.names, linear.state, strict=True))


def _dispersion(onset: Onset) -> Facts:
    """At the threshold, and to each side."""
    branch, vector = onset.branch, abs(onset.wave.vector)
    wavenumbers = np.linspace(
        0, 2 * vector if 0 < vector < np.inf else onset.spectrum.linear.reach()[0] / 2, 61
    )
    places = (onset.place + np.array([-_BESIDE, _BESIDE])).clip(0, len(branch.path.points) - 1)
    linears = {branch.value_at(place): branch.linearised_at(place) for place in places}
    linears[onset.value] = onset.spectrum.linear
    values = sorted(value for value, linear in linears.items() if linear.has_waves)
    rates = [linears[value].growth(wavenumbers) for value in values]
    return {"wavenumbers": wavenumbers, "values": values, "growth_rates": rates}


def _branch(branch: Branch, spectra: list[Spectrum], onsets: list[Onset]) -> Facts:
    """With its thresholds among its points, each as stable as the point after it."""
    by_place: dict[float, Spectrum] = dict(enumerate(spectra))
    by_place |= {each.place: each.spectrum for each in onsets if each.branch is branch}
    linears = [by_place[place].linear for place in sorted(by_place)]
    states = np.transpose([linear.state for linear in linears])
    return {
        "values": [next(iter(linear.system.settings.values())) for linear in linears],
        "states": dict(zip(branch.line.system.names, states, strict=True)),
        "stability": [spectra[ceil(place)].stability for place in sorted(by_place)],
    }


def _curve(curve: Curve) -> Facts:
    spectra, points = curve.spectra(), curve.path.points
    described = [_describe(curve.onset, curve.waves[point.tobytes()]) for point in points]
    return {
        "kind": curve.onset.kind,
        "values": np.transpose(curve.face.values(points.T)),
        "equilibria": [_named(each.linear) for each in spectra],
        "changes_stability": [each.is_at_most_neutral for each in spectra],
    } | {name: [each.get(name) for each in described] for name in described[0]}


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
