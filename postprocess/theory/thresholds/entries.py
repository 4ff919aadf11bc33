"""A threshold, a branch and a curve, as `analyze` gives them."""

from collections import ChainMap
from math import ceil
from typing import Any

import numpy as np

from postprocess.errors import Unanswerable
from postprocess.theory.domain.modes import listed
from postprocess.theory.domain.stability import Domain
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.linear.peaks import Wave
from postprocess.theory.thresholds.branches import Branch
from postprocess.theory.thresholds.criticality import direction
from postprocess.theory.thresholds.curves import Curve
from postprocess.theory.thresholds.first_modes import first_modes
from postprocess.theory.thresholds.search import Spectrum, Threshold, ThresholdSearch

_BESIDE = 5  # steps of a branch, to each side of a threshold, at which waves are shown too

Facts = dict[str, Any]


def threshold_entry(
    onset: Threshold, onsets: ThresholdSearch, domain: Domain, notes: list[str]
) -> Facts:
    linear, wave, branch = onset.spectrum.linear, onset.wave, onset.branch
    rises = branch.path.tangents[round(onset.place), -1] > 0
    facts: Facts = {"kind": onset.kind, "value": onset.value, "equilibrium": _named(linear)}
    facts |= _describe(onset, wave) | {"changes_stability": onset.spectrum.is_at_most_neutral}
    if onset.kind != "fold":
        facts["grows"] = "above" if rises == onset.grows_onward else "below"
    if onset.watched == "mode":
        return facts | ({"mode": listed(wave.mode)} if wave.mode else {})
    if onset.kind == "hopf" or 0 < abs(wave.vector) < np.inf:
        facts["direction"] = direction(linear, wave)
    if isinstance(onset.watched, str) and np.isfinite(wave.vector):
        spectra = next(each for own, each in onsets.spectra if own is branch)
        try:
            facts["modes"] = first_modes(onset, spectra, domain)
            facts["first_mode"] = next((each["mode"] for each in facts["modes"]), None)
        except Unanswerable as reason:
            notes.append(f"The domain's own modes are not given, since {reason}.")
    return facts | (
        {"dispersion": _dispersion(onset)}
        if linear.system.axes and linear.is_smooth_in_space
        else {}
    )


def _describe(onset: Threshold, wave: Wave) -> Facts:
    facts: Facts = {}
    if isinstance(onset.watched, str) and not np.isnan(wave.vector):
        facts["wavenumber"] = abs(wave.vector)
        if not onset.spectrum.linear.is_isotropic:
            facts["angle"] = round(float(np.angle(wave.vector, deg=True)), 4) % 180
    return facts | ({"frequency": abs(wave.root.imag)} if wave.oscillates else {})


def _named(linear: Linearisation) -> dict[str, float]:
    return dict(zip(linear.system.names, linear.state, strict=True))


def _dispersion(onset: Threshold) -> Facts:
    """At the threshold, and to each side."""
    branch, vector = onset.branch, abs(onset.wave.vector)
    wavenumbers = np.linspace(
        0, 2 * vector if 0 < vector < np.inf else onset.spectrum.linear.scales.short / 2, 61
    )
    places = (onset.place + np.array([-_BESIDE, _BESIDE])).clip(0, len(branch.path.points) - 1)
    linears = {branch.value_at(place): branch.linearisation_at(place) for place in places}
    linears[onset.value] = onset.spectrum.linear
    values = sorted(value for value, linear in linears.items() if linear.is_smooth_in_space)
    rates = [linears[value].growth_rate(wavenumbers) for value in values]
    return {"wavenumbers": wavenumbers, "values": values, "growth_rates": rates}


def branch_entry(branch: Branch, spectra: list[Spectrum], onsets: list[Threshold]) -> Facts:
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


def curve_entry(curve: Curve) -> Facts:
    spectra, points = curve.spectra(), curve.path.points
    described = [_describe(curve.onset, curve.waves[point.tobytes()]) for point in points]
    return {
        "kind": curve.onset.kind,
        "values": np.transpose(curve.face.values(points.T)),
        "equilibria": [_named(each.linear) for each in spectra],
        "changes_stability": [each.is_at_most_neutral for each in spectra],
    } | {name: [each.get(name) for each in described] for name in ChainMap(*described)}
